"""Where to learn: states that the replicas of AMS pass through."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jams.engine import noise, scheduler
from jams.engine.arrays import choose, take, zeros
from jams.engine.compiling import compiled
from jams.engine.estimates import estimate
from jams.engine.plan import Plan
from jams.engine.pool import OVER, Pool, fresh
from jams.engine.prepare import prepare
from jams.problem import State
from jams.result import Result

Rows = Int[Array, "samples runs"]


class Visit(NamedTuple):
    """A replica's state, and where its run stood at the time."""

    state: State
    bar: Float[Array, "..."]
    log_weight: Float[Array, "..."]


def visit(pool: Pool, rows: Rows) -> Visit:
    bar, log_weight = jnp.broadcast_arrays(pool.runs.level, pool.runs.log_weight.value, rows)[:2]
    return Visit(take(pool.slots.point.state, rows), bar, log_weight)


@compiled
def explore(
    plan: Plan,
    key: PRNGKeyArray,
    n_runs: int,
    n_samples: int,
    look: Callable[[Pool, Rows], Any] = visit,
) -> tuple[Result, Any]:
    """Make some runs, and `look` at `n_samples` random replicas of each, at random turns.

    Most turns retire a replica, so each factor of the probability gets about as many samples.
    """
    setup = prepare(plan, n_runs, n_runs)
    run_key, sample_key = jax.random.split(key)
    run = jnp.arange(n_runs, dtype=jnp.int32)

    def turns(carry: tuple[Pool, Array, Array, Any]) -> tuple[Pool, Array, Array, Any]:
        pool, block, n_looks, kept = carry
        draws = noise.threefry(noise.words_of(sample_key), n_looks, jnp.arange(n_samples * n_runs))
        slot, chance = (word.reshape(n_samples, n_runs) for word in draws)
        rows = (slot % plan.n_rep).astype(jnp.int32) * n_runs + run[None]
        replace = (chance % (n_looks + 1) == 0) & (pool.runs.phase != OVER)[None]
        kept = choose(replace, look(pool, rows), kept)
        return *setup.fused(lambda: scheduler.take_turns(setup, pool, block)), n_looks + 1, kept

    pool = fresh(setup, noise.words_of(run_key), run)
    nothing = zeros(jax.eval_shape(look, pool, jnp.zeros((n_samples, n_runs), jnp.int32)))
    pool, _, _, kept = lax.while_loop(
        lambda carry: jnp.any(carry[0].runs.phase != OVER),
        turns,
        (pool, jnp.int32(scheduler.FIRST_BLOCK), jnp.uint32(0), nothing),
    )
    return estimate(setup, pool), jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), kept)
