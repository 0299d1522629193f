"""Takes runs out of a pool and puts them back, on the host.

A suspended run is a row of the pool with no replica in a lane. Its noise depends only on slots and
times, so it continues exactly as it would have, in any pool.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from jams.common.types import Suspended
from jams.engine.kernels import slotsets
from jams.engine.request.plan import Plan
from jams.engine.schedule import level_index
from jams.engine.schedule.lanes import IDLE
from jams.engine.schedule.pool import VACANT, Pool, Row
from jams.engine.schedule.turns import Work


def suspended(work: Work) -> dict[int, Suspended]:
    """The runs in progress, by number. The replicas in the lanes go back to their slots."""
    pool, queue, lanes = jax.tree.map(np.array, (work.pool._replace(index=None), *work[1:3]))
    waiting = np.arange((int(queue.tail) - int(queue.head)) % 2**32) + int(queue.head)
    rows, slots = np.divmod(queue.jobs[queue.position(waiting)], pool.run.replicas.time.shape[1])
    busy = lanes.place != IDLE
    rows, slots = np.append(rows, lanes.row[busy]), np.append(slots, lanes.slot[busy])
    word, place = np.divmod(slots, slotsets.WORD)
    np.bitwise_or.at(pool.waiting, (rows, word), np.uint32(1) << place.astype(np.uint32))

    if lanes.tries is not None:
        pool.run.replicas.tries[lanes.row[busy], lanes.slot[busy]] = lanes.tries[busy]
    for name in ("point", "time", "max_level", "previous"):
        both = (jax.tree.leaves(getattr(x, name)) for x in (pool.run.replicas, lanes.replica))
        for in_slots, in_lanes in zip(*both, strict=True):
            in_slots[lanes.row[busy], lanes.slot[busy]] = in_lanes[busy]
    np.add.at(pool.steps[1], lanes.row[busy], (lanes.replica.time - lanes.began)[busy])
    pool = pool._replace(
        n_waiting=np.bitwise_count(pool.waiting).sum(axis=1, dtype=np.int32),
        n_in_flight=0 * pool.n_in_flight,
        window=0 * pool.window + 1,
    )
    return by_number(pool)


def by_number(pool: Pool) -> dict[int, Suspended]:
    return {
        int(pool.number[i]): jax.tree.map(lambda x, i=i: x[i], pool)
        for i in np.flatnonzero(pool.number != VACANT)
    }


def suspended_like(pool: Pool) -> Row:
    """The shapes of a suspended run."""
    pool = pool._replace(index=None)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), pool)


def without_spare_slots(plan: Plan) -> Plan:
    return dataclasses.replace(plan, capacity=int(plan.n_rep)) if plan.equal_weights else plan


def resized(row: Suspended, like: Row) -> Suspended:
    """A suspended run with more spare slots, or fewer."""

    def one(path: Any, x: np.ndarray, wanted: Any) -> np.ndarray:
        empty = np.inf if getattr(path[-1], "name", "") == "max_level" else 0
        new = np.full(wanted.shape, empty, x.dtype)
        both = tuple(map(slice, np.minimum(x.shape, new.shape).astype(int)))
        new[both] = x[both]
        return new

    return jax.tree.map_with_path(one, row._replace(index=None), like)._replace(index=row.index)


def resumed(plan: Plan, pool: Any, waiting: list[Suspended], n_open: int) -> Pool:
    """Move runs from `waiting` into the pool, until `n_open` are in progress."""
    pool = jax.tree.map(np.array, pool)
    vacant = np.flatnonzero(pool.number == VACANT)
    for i in vacant[: min(len(waiting), max(n_open - len(pool.number) + len(vacant), 0))]:
        row = resized(waiting.pop(0), suspended_like(pool))
        row = row._replace(index=level_index.index_of(plan, row.run))
        for into, value in zip(jax.tree.leaves(pool), jax.tree.leaves(row), strict=True):
            into[i] = value
    return pool
