"""Many runs in one pool. When a run is finished, the next one takes its row."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jams.common.types import Carry, Integer, Tree
from jams.compiler import fused, remembered
from jams.engine.algorithm.estimates import result_like
from jams.engine.algorithm.run import OVER, Run
from jams.engine.kernels.arrays import anywhere, put, take, zeros
from jams.engine.kernels.loops import Rows, for_each
from jams.engine.kernels.noise import Words
from jams.engine.request.plan import Plan
from jams.engine.schedule import lanes
from jams.engine.schedule.pool import (
    DRY_RUN,
    STEP_BITS,
    TRUSTED,
    VACANT,
    Pool,
    Setup,
    opened,
    result_of,
)
from jams.engine.schedule.protocol import Order, Outlook, Report
from jams.engine.schedule.sizes import Sizes
from jams.engine.schedule.turns import Counts, Work, new_work, turn
from jams.result import Result


def run_all(
    plan: Plan,
    sizes: Sizes,
    base: Words,
    n_runs: int,
    look: Callable[[Carry, Run], Carry] | None = None,
    seen: Carry = None,
    first: Integer = 0,
) -> tuple[Result, Carry]:
    """Runs from `first` on in one loop, and `seen = look(seen, runs)` after every few turns."""
    setup = Setup(plan, sizes._replace(pool=min(sizes.pool, n_runs)))
    order = Order(base, None, n_runs, sizes.n_open, first)

    def cycle(carry: tuple[Work, Report, Carry]) -> tuple[Work, Report, Carry]:
        work, report = _cycle(setup, order, *carry[:2])
        return work, report, carry[2] if look is None else look(carry[2], work.pool.run)

    def loop() -> tuple[Result, Carry]:
        start = (*_begin(setup, order, _no_work(setup), n_runs), seen)
        end = lax.while_loop(lambda carry: anywhere(carry[1].n_finished < n_runs), cycle, start)
        return end[1].results, end[2]

    return fused(loop)


def advance(
    plan: Plan, sizes: Sizes, work: Work, order: Order, effort: Array, more: Bool[Array, ""]
) -> tuple[Work, Report]:
    """Work until the runs are done or `effort` is spent, or there is room for `more` of them."""
    setup = Setup(plan, sizes)
    assert order.numbers is not None
    size = len(order.numbers) + sizes.pool

    def going(carry: tuple[Work, Report]) -> Array:
        report, spent = carry[1], Counts(*carry[0].counts).effort
        busy = jnp.where(more, report.n_open >= order.n_open, report.n_open > 0)
        return (spent < effort) & (busy | (report.n_started < order.n_runs))

    def loop() -> tuple[Work, Report]:
        start = _begin(setup, order, work, size)
        return lax.while_loop(going, lambda carry: _cycle(setup, order, *carry), start)

    return fused(loop)


@remembered
def no_work(plan: Plan, sizes: Sizes) -> Work:
    """The shapes that `advance` takes. Fill them with zeros, and pass them to `vacated`."""
    with jax.disable_jit(False):
        return jax.eval_shape(lambda: _no_work(Setup(plan, sizes)))


def vacated(zeroed: Work) -> Work:
    """From arrays of zeros, a pool with no run and lanes with no replica."""
    pool, in_lanes = zeroed.pool, zeroed.lanes
    run = pool.run._replace(phase=pool.run.phase + OVER)
    return zeroed._replace(
        pool=pool._replace(run=run, number=pool.number + VACANT),
        lanes=in_lanes._replace(place=0 * in_lanes.place + lanes.IDLE),
    )


def outlook(pool: Pool, moving: lanes.Lanes | None = None) -> Outlook:
    run, busy = pool.run, np.asarray(pool.number) != VACANT

    def of_busy(x: Array) -> np.ndarray:
        return np.asarray(x)[busy]

    n_working = np.bitwise_count(of_busy(run.working)).sum(axis=-1)
    n_empty = run.replicas.time.shape[-1] - n_working
    n_in_b = np.sum(of_busy(run.replicas.max_level) == np.inf, axis=-1) - n_empty
    n_steps = np.sum(of_busy(pool.steps[0]) * 2.0**STEP_BITS + of_busy(pool.steps[1]))
    if moving is not None:
        taken = np.asarray(moving.replica.time) - np.asarray(moving.began)
        n_steps += taken[np.asarray(moving.place) != lanes.IDLE].sum(dtype=float)
    in_b = n_in_b / np.maximum(n_working, 1)
    return Outlook(of_busy(run.level), of_busy(run.log_weight.value), in_b, np.array([n_steps]))


def _no_work(setup: Setup) -> Work:
    word, number = jnp.uint32(0), jnp.int32(0)
    row = jax.eval_shape(lambda: opened(setup, Words(word, word), number, number))
    return vacated(new_work(setup, zeros(row, setup.sizes.pool)))


def no_report(setup: Setup, order: Order, pool: Pool, size: int | None = None) -> Report:
    zero, size = jnp.int32(0), size or setup.sizes.pool
    results = zeros(result_like(setup.plan), size)
    numbers = None if order.numbers is None else jnp.zeros(size, jnp.int32)
    return Report(numbers, results, zero, zero, jnp.sum(pool.number != VACANT, dtype=jnp.int32))


def _begin(setup: Setup, order: Order, work: Work, size: int) -> tuple[Work, Report]:
    counts = work.counts * np.array([1, 1, 0, 0], work.counts.dtype)
    in_lanes = lanes.with_valid_states(setup, order.base, work.lanes)
    return work._replace(lanes=in_lanes, counts=counts), no_report(setup, order, work.pool, size)


def _cycle(setup: Setup, order: Order, work: Work, report: Report) -> tuple[Work, Report]:
    """Start runs in the vacant rows, make a few turns, and report the runs that are over."""
    n_turns = setup.sizes.turns
    pool, report = start_runs(setup, order, work.pool, report)
    pool = pool._replace(stall=setup.new_kernel(pool.stall))
    work, one = work._replace(pool=pool), lambda _, work: turn(setup, work)
    work = one(0, work) if n_turns == 1 else lax.fori_loop(0, n_turns, one, work)
    pool, report = finish_runs(setup, order, work.pool, report)
    return work._replace(pool=pool), report


def start_runs(setup: Setup, order: Order, pool: Pool, report: Report) -> tuple[Pool, Report]:
    """Start new runs in the vacant rows, as far as the order allows.

    A run that is over and still has its row has passed a dry run; see `watch_for_stall`. If there
    is such a one, it starts again in this call, and new runs wait for the next.
    """
    vacant = pool.number == VACANT
    again = (pool.run.phase == OVER) & ~vacant
    anew = ~again.any()

    def each(rows: Rows, pool: Pool) -> Pool:
        place = report.n_started + rows.rank
        number = order.first + place if order.numbers is None else take(order.numbers, place)
        number = jnp.where(anew, number, rows.take(pool.number))
        stall = jnp.where(anew, jnp.int32(0), TRUSTED)
        new = rows.map(lambda _, number: opened(setup, order.base, number, stall), None, number)
        return rows.put(pool, new)

    room = jnp.minimum(order.n_runs - report.n_started, order.n_open - report.n_open)
    wanted, most = jnp.where(anew, vacant, again), jnp.where(anew, room, len(again))
    pool, n = for_each(wanted, each, pool, most)
    n = jnp.where(anew, n, 0)
    return pool, report._replace(n_started=report.n_started + n, n_open=report.n_open + n)


def finish_runs(setup: Setup, order: Order, pool: Pool, report: Report) -> tuple[Pool, Report]:
    """Write the results of the runs that are over, and vacate their rows."""

    def each(rows: Rows, found: tuple[Tree, Result]) -> tuple[Tree, Result]:
        number, result = rows.take(pool.number), rows.map(lambda row: result_of(setup, row), pool)
        if report.numbers is None:
            return put(found, (number - order.first,), (None, result), rows.where)
        return put(found, (report.n_finished + rows.rank,), (number, result), rows.where)

    restarts = (pool.stall == DRY_RUN) & ~pool.run.failed
    over = (pool.run.phase == OVER) & (pool.number != VACANT) & ~restarts
    (numbers, results), n = for_each(over, each, (report.numbers, report.results))
    report = report._replace(n_finished=report.n_finished + n, n_open=report.n_open - n)
    pool = pool._replace(number=jnp.where(over, VACANT, pool.number))
    return pool, report._replace(numbers=numbers, results=results)
