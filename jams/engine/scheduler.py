"""One loop that drives a pool of runs.

Runs differ in length and so do paths, so nested loops under `vmap` would wait
for the slowest at every depth. Here each *turn* gives every run whatever it
needs next: a new bar, a splitting step, a copy or a block of steps. A run that
is over hands its place to the next one in the queue.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jams._numerics import total
from jams.engine import levels
from jams.engine.arrays import anywhere, count_before, put, take, zeros
from jams.engine.estimates import estimate
from jams.engine.levels import compute_level
from jams.engine.noise import Words
from jams.engine.pool import OVER, SETTLED, VACANT, Pool, Setup, fresh, merge
from jams.engine.resampling import resample
from jams.engine.splitting import split
from jams.result import Result

FIRST_BLOCK, _SHORTEST_BLOCK, _LONGEST_BLOCK = 8, 2, 128


class Work(NamedTuple):
    """A pool and its place in the queue, whose entries from `next` up to `stop` are waiting."""

    pool: Pool
    next: Int[Array, ""]
    stop: Int[Array, ""]
    block: Int[Array, ""]

    @property
    def in_progress(self) -> Bool[Array, ""]:
        return jnp.any(self.pool.runs.number != VACANT) | (self.next < self.stop)


def run_all(setup: Setup, base: Words, n_runs: int) -> Result:
    def cycle(carry: tuple[Work, Result]) -> tuple[Work, Result]:
        work, results = carry
        work, index, finished = refill(setup, base, work)
        return advance(setup, work)[0], put(results, index, index != VACANT, finished)

    work = no_work(setup)._replace(stop=jnp.int32(n_runs))
    carry = (work, blank_results(setup, work.pool, n_runs))
    return lax.while_loop(lambda carry: anywhere(carry[0].in_progress), cycle, carry)[1]


def take_turns(
    setup: Setup, pool: Pool, block: Array, *, splitting: bool = True
) -> tuple[Pool, Int[Array, ""]]:
    """A few turns. Returns the pool, and the length of the next blocks of steps."""
    tuning = setup.tuning

    def turn(_: Array, carry: tuple[Pool, Array]) -> tuple[Pool, Array]:
        """The three steps of the paper, each for the runs that are due for it."""
        pool = _decide(compute_level, setup, carry[0])
        pool = _decide(split, setup, pool) if splitting else pool
        return resample(setup, pool, setup.plan.platform.block or block)

    none = jnp.zeros(tuning.lanes * tuning.pool, bool)
    pool, unfinished = lax.fori_loop(0, tuning.turns, turn, (pool, none))

    # Long blocks waste lanes and short ones waste bookkeeping. The sum is least when the
    # share of lanes that need another block equals the share of a turn spent on steps.
    best = block / (block + tuning.overhead)
    share = total(unfinished.reshape(tuning.lanes, -1).astype(best.dtype)) / tuning.lanes
    longer = anywhere(total(jnp.where(pool.runs.phase < SETTLED, share - best, 0.0)) > 0)
    change = jnp.where(longer, 1, -1) * (1 + block // 16)
    return pool, jnp.clip(block + change, _SHORTEST_BLOCK, _LONGEST_BLOCK)


def _decide(step: Callable[[Setup, Pool], Pool], setup: Setup, pool: Pool) -> Pool:
    """Take a step of the paper. In a fused turn it writes no slot, and is computed `once`."""
    if not setup.tuning.fused:
        return step(setup, pool)
    return Pool(pool.slots, *setup.once(lambda: step(setup, pool)[1:]))


def advance(setup: Setup, work: Work, budget: Any = None) -> tuple[Work, Any]:
    """Take turns until a refill is worth its pass over the pool, or the budget is spent.

    The budget is in steps of one lane, and a turn's bookkeeping counts as its overhead.
    """

    def keep_going(carry: tuple[Pool, Array, Any]) -> Array:
        pool, _, budget = carry
        n_over = jnp.sum(pool.runs.phase == OVER)
        refill_due = (work.next < work.stop) & (16 * n_over >= pool.size)
        going = anywhere(n_over < pool.size) & ~anywhere(refill_due)
        return going if budget is None else going & (budget > 0)

    def turns(carry: tuple[Pool, Array, Any]) -> tuple[Pool, Array, Any]:
        pool, block, budget = carry
        pool, block = take_turns(setup, pool, block)
        spent = setup.tuning.turns * (block + setup.tuning.overhead)
        return pool, block, None if budget is None else budget - spent

    start = (work.pool, work.block, budget)
    pool, block, budget = setup.fused(lambda: lax.while_loop(keep_going, turns, start))
    return work._replace(pool=pool, block=block), budget


def settle(setup: Setup, pool: Pool) -> Pool:
    """Take turns without splitting, until each run has found its level or is over."""

    def unsettled(carry: tuple[Pool, Array]) -> Array:
        return anywhere(carry[0].runs.phase < SETTLED)

    def turns(carry: tuple[Pool, Array]) -> tuple[Pool, Array]:
        return take_turns(setup, *carry, splitting=False)

    return setup.fused(lambda: lax.while_loop(unsettled, turns, (pool, jnp.int32(FIRST_BLOCK)))[0])


def refill(
    setup: Setup, base: Words, work: Work, queue: Array | None = None
) -> tuple[Work, Int[Array, " runs"], Result]:
    """Replace the runs that are over. Returns their indices (VACANT elsewhere) and results.

    `queue` lists the indices of the runs to start. By default they count from 0.
    """
    runs = work.pool.runs
    over = runs.phase == OVER
    again = over & (runs.stall == levels.ON_TRIAL) & ~runs.failed
    free = over & ~again
    ahead = count_before(free)
    starts = free & (ahead < work.stop - work.next)
    index = work.next + ahead if queue is None else take(queue, work.next + ahead)
    index = jnp.where(again, runs.number, jnp.where(starts, index, VACANT))
    new = fresh(setup, base, index)
    stall = jnp.where(again, levels.TRUSTED, new.runs.stall)
    new = new._replace(runs=new.runs._replace(stall=stall))
    started = work.next + starts.sum(dtype=jnp.int32)
    return (
        work._replace(pool=merge(over, new, work.pool), next=started),
        jnp.where(free, runs.number, VACANT),
        estimate(setup, work.pool),
    )


def no_work(setup: Setup) -> Work:
    def shapes() -> Work:
        zero = jnp.zeros((), jnp.int32)
        base = Words(*jnp.zeros(2, jnp.uint32))
        return Work(fresh(setup, base, jnp.zeros(setup.tuning.pool, jnp.int32)), zero, zero, zero)

    return vacated(zeros(jax.eval_shape(shapes)))


def vacated(zeroed: Work) -> Work:
    runs = zeroed.pool.runs
    runs = runs._replace(number=runs.number + VACANT, phase=runs.phase + OVER)
    return zeroed._replace(pool=zeroed.pool._replace(runs=runs), block=zeroed.block + FIRST_BLOCK)


def blank_results(setup: Setup, pool: Pool, n_runs: int) -> Result:
    shapes = jax.eval_shape(lambda pool: estimate(setup, pool), pool)
    return jax.tree.map(lambda x: jnp.zeros((n_runs, *x.shape[1:]), x.dtype), shapes)
