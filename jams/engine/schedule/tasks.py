"""The schedule for steps that workers take: a pool without lanes, which the host drives.

A slot's state is a `Handle` for an object that the host keeps, so making a child only copies a
number. A row's `waiting` slots are those that have to move. The host sends each to a worker as a
*segment*, which lasts until the replica ends or passes the threshold, and passes the outcome back
to the pool.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jams import rules
from jams.common.arguments import INT32_MAX
from jams.compiler import fused
from jams.engine.algorithm import levels
from jams.engine.algorithm.run import PROPAGATING, REDRAWING, RESAMPLING, SETTLED, Replica
from jams.engine.kernels import noise, slotsets
from jams.engine.kernels.arrays import put
from jams.engine.kernels.loops import Rows, for_each
from jams.engine.request.chain import Point
from jams.engine.request.plan import Lowest, Plan
from jams.engine.schedule import batches, births, lanes
from jams.engine.schedule.compilation import bound
from jams.engine.schedule.lanes import IDLE, Lanes
from jams.engine.schedule.pool import NO_FAILURE, VACANT, Pool, Row, Setup
from jams.engine.schedule.sizes import Sizes, lane_sizes
from jams.result import Record

ARRIVALS = 256  # The most outcomes in one exchange.
NOWHERE = 0  # The handle of a path that has ended. Those below it stand for starts to be made.


class Handle(NamedTuple):
    """All that the algorithm needs to know of a state."""

    id: Int[Array, ""]
    preference: Float[Array, ""]
    values: Float[Array, " values"]  # Those of the observables in one row, once the path has ended.


class Arrivals(NamedTuple):
    """The outcomes of segments, packed into two arrays so that the compiled call is fast."""

    whole: Int[Array, "arrivals 8"]  # Row, slot, id, place, time, steps, whether done, and 1.
    real: Float[Array, "arrivals values+3"]  # Maximum, preference, the one before, values.


class Moves(NamedTuple):
    """What the host reads after an exchange."""

    rows: np.ndarray
    slots: np.ndarray
    ids: np.ndarray
    addresses: np.ndarray  # The addresses of their noise, as 64 bits.
    times: np.ndarray
    max_levels: np.ndarray
    bars: np.ndarray
    redraws: np.ndarray


def for_tasks(plan: Plan) -> Plan:
    """The plan without recorded paths, which the host keeps, and without `level_index.py`.

    Here the threshold may rise while replicas are still with the workers, and that index assumes
    that it does not.
    """
    record = Record(genealogy=plan.record.genealogy, history=plan.record.history)
    return dataclasses.replace(plan, climbs=False, record=record)


def sizes_of(plan: Plan, n_open: int) -> Sizes:
    batch = min(plan.capacity, 128)
    sizes = lane_sizes(plan, n_open, n_open)
    return sizes._replace(
        lanes=8, group=8, window=batch, max_births=batch, divided=True, fused=True
    )


def empty(plan: Plan, sizes: Sizes) -> Pool:
    zeroed = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), batches.no_work(plan, sizes))
    return batches.vacated(zeroed).pool


def exchange(plan: Plan, sizes: Sizes, key: PRNGKeyArray) -> Callable[..., Any]:
    """`(pool, arrivals, numbers) -> (pool, report)`. It starts the runs with numbers from 0 up."""
    return bound(_exchange, plan, sizes, jax.random.key_data(key))


def moves(pool: Pool, away: np.ndarray) -> Moves:
    """The segments that are due, besides those that are `away`."""
    run, phase = pool.run, np.asarray(pool.run.phase)
    bits = np.unpackbits(np.asarray(pool.waiting).view(np.uint8), axis=1, bitorder="little")
    due = bits[:, : away.shape[1]].view(bool) & ~away & (phase <= REDRAWING)[:, None]
    at = rows, slots = np.divmod(np.flatnonzero(due), away.shape[1])
    redraws, replicas = phase[rows] == REDRAWING, run.replicas
    first, second, iteration, bars = (
        np.asarray(x)[rows] for x in (*run.key, run.iteration, run.threshold)
    )
    purpose = np.where(redraws, noise.Purpose.REDRAW, noise.Purpose.STEP)
    addresses = noise.host_address(first, second, purpose, iteration, slots)
    own = (replicas.point.state.id, replicas.time, replicas.max_level)
    ids, times, max_levels = (np.asarray(x)[at] for x in own)
    return Moves(rows, slots, ids, addresses, times, max_levels, bars, redraws)


def _exchange(
    plan: Plan, sizes: Sizes, key: Array, pool: Pool, arrivals: Arrivals, numbers: Array
) -> tuple[Pool, batches.Report]:
    setup, n_new = Setup(plan, sizes), jnp.sum(numbers >= 0, dtype=jnp.int32)
    order = batches.Order(noise.words_of_data(key), numbers, n_new, sizes.pool)

    def unsettled(pool: Pool) -> Array:
        phase = pool.run.phase
        return jnp.any((phase == SETTLED) | (phase == RESAMPLING))

    def advanced(carry: tuple[Pool, Array, Array]) -> tuple[Pool, Array, Array]:
        pool = births.branch(setup, carry[0], INT32_MAX)
        pool = pool._replace(stall=setup.new_kernel(pool.stall))
        pool = _with_levels(setup, pool, carry[1])
        return pool, jnp.zeros_like(carry[1]), unsettled(pool)

    def whole() -> tuple[Pool, batches.Report]:
        new, report = batches.start_runs(setup, order, pool, batches.no_report(setup, order, pool))
        unborn = jax.vmap(slotsets.of)(new.run.replicas.point.state.id < NOWHERE) & new.run.working
        new, arrived = _with_arrivals(setup, new._replace(waiting=new.waiting | unborn), arrivals)
        new = lax.while_loop(lambda carry: carry[2], advanced, (new, arrived, jnp.bool(True)))[0]
        return batches.finish_runs(
            setup, order, new._replace(stall=setup.new_kernel(new.stall)), report
        )

    return fused(whole)


def _with_arrivals(setup: Setup, pool: Pool, arrivals: Arrivals) -> tuple[Pool, Array]:
    """They are written back as if lanes had brought them. Also returns which runs got some."""
    row, slot, id_, place, time, n_steps, done, used = arrivals.whole.T
    level, preference, earlier = arrivals.real[:, :3].T
    state = Handle(id_, preference, arrivals.real[:, 3:])
    point = Point(state, dict.fromkeys(setup.plan.chain.observables))
    before = point._replace(state=state._replace(preference=earlier))
    replica = Replica(point, time, level, before if setup.plan.redraw_crossing else None)
    no_threshold, tries = jnp.full_like(level, jnp.nan), 0 * time if replica.previous else None
    place, key = jnp.where(used > 0, place, IDLE), noise.Words(row, row)
    pool = lanes.unload(
        setup, pool, Lanes(row, slot, key, no_threshold, replica, place, time - n_steps, tries)
    )[0]

    def note(rows: Rows, both: tuple[Array, Array]) -> tuple[Array, Array]:
        at, own, is_done = rows.take((row, slot, done))
        word, bit = slotsets.word_and_bit(own)
        waiting = put(both[0], (at, word), jnp.where(is_done > 0, -bit, 0), rows.where, "add")
        return waiting, put(both[1], (at,), jnp.ones_like(at), rows.where)

    (waiting, arrived), _ = for_each(used > 0, note, (pool.waiting, jnp.zeros_like(pool.number)))
    return pool.with_steps_carried()._replace(
        run=pool.run.end((pool.failure != NO_FAILURE) & (pool.number != VACANT), pool.failure & 15),
        waiting=waiting,
        n_in_flight=0 * pool.n_in_flight,
    ), arrived > 0


def _with_levels(setup: Setup, pool: Pool, arrived: Array) -> Pool:
    """In classical AMS the threshold rises at each arrival, so no worker waits for a slow one.

    A replica that is with a worker counts with its old maximum. The threshold is then still a lower
    bound on the level, and every replica ends at the state where it would have ended anyway.
    """
    plan = setup.plan

    def compute_level(row: Row) -> tuple[Row, None]:
        run = levels.compute_level(plan, row.run)
        return row._replace(run=run).wait_for(levels.to_move(run)), None

    due = ~jnp.any(pool.waiting != 0, axis=1) & (pool.run.phase <= REDRAWING)
    if type(plan.level_rule) in (Lowest, rules.KthLowest) and not plan.redraw_crossing:
        due |= arrived & (pool.run.phase == PROPAGATING)
    return for_each(due, lambda rows, pool: rows.update(compute_level, pool)[0], pool)[0]
