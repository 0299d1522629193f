"""Where to learn: states that the replicas of AMS pass through."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jams.common.types import Carry, Tree
from jams.engine import (
    Plan,
    Run,
    Sizes,
    batches,
    choose,
    compiled,
    lane_sizes,
    noise,
    take,
    verified,
    zeros,
)
from jams.problem import State
from jams.result import Result

Slots = Int[Array, "samples runs"]

_TURNS = 8  # Between two looks.


class Visit(NamedTuple):
    """A replica's state, and where its run stood at the time."""

    state: State
    bar: Float[Array, "..."]
    log_weight: Float[Array, "..."]


def visit(runs: Run, slot: Slots) -> Visit:
    bar, log_weight = jnp.broadcast_arrays(runs.level, runs.log_weight.value, slot)[:2]
    return Visit(in_slots(runs.replicas.point.state, slot), bar, log_weight)


def in_slots(field: Tree, slot: Slots) -> Tree:
    return take(field, jnp.arange(slot.shape[1], dtype=jnp.int32)[None], slot)


def explore(
    plan: Plan,
    key: PRNGKeyArray,
    n_runs: int,
    n_samples: int,
    look: Callable[[Run, Slots], Tree] = visit,
) -> tuple[Result, Tree]:
    """Make some runs, and `look` at `n_samples` random replicas of each, at random turns.

    A run's iterations take about equally many turns, so each factor of the probability
    gets about as many samples.
    """
    plan = verified(plan)
    sizes = lane_sizes(plan, n_runs, n_runs)._replace(pool=n_runs)
    return _explore(plan, sizes, key, n_samples, look)


@compiled
def _explore(
    plan: Plan, sizes: Sizes, key: PRNGKeyArray, n_samples: int, look: Callable[[Run, Slots], Tree]
) -> tuple[Result, Tree]:
    n_runs = sizes.pool
    run_key, sample_key = map(noise.words_of, jax.random.split(key))

    def keep_some(seen: Carry, runs: Run) -> Carry:
        n_looks, kept = seen
        draws = noise.hashed(sample_key, n_looks, jnp.arange(n_samples * n_runs))
        slot, chance = (word.reshape(n_samples, n_runs) for word in draws)
        replace = (chance % (n_looks + 1) == 0) & ((n_looks == 0) | ~runs.over)[None]
        return n_looks + 1, choose(
            replace, look(runs, (slot % plan.n_rep.astype(jnp.uint32)).astype(jnp.int32)), kept
        )

    slot = jnp.zeros((n_samples, n_runs), jnp.int32)
    nothing = zeros(jax.eval_shape(look, batches.no_work(plan, sizes).pool.run, slot))
    result, (_, kept) = batches.run_all(
        plan, sizes._replace(turns=_TURNS), run_key, n_runs, keep_some, (jnp.uint32(0), nothing)
    )
    return result, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), kept)
