"""Dispatching: which replicas enter the queue for the lanes.

A run is due when none of its replicas is in flight. If some still wait to move to its threshold, it
queues the next few of them. If none does, it first gets a new threshold from the level rule.
"""

import functools
from typing import Any, cast

import jax.numpy as jnp
from jaxtyping import Array

from jams.common.types import Where
from jams.engine.algorithm import levels
from jams.engine.algorithm.run import REDRAWING
from jams.engine.kernels.arrays import put, take
from jams.engine.kernels.loops import Rows, for_each
from jams.engine.schedule import level_index
from jams.engine.schedule.lanes import Queue
from jams.engine.schedule.pool import DRY_RUN, Pool, Row, Setup, bookkeeping, patience


@bookkeeping
def dispatch(setup: Setup, pool: Pool, queue: Queue) -> tuple[Pool, Queue]:
    """Queue some waiting replicas of each run that has none in flight."""
    plan, rule = setup.plan, cast(Any, setup.plan.level_rule)

    def compute_level(row: Row) -> tuple[Row, None]:
        run = levels.compute_level(plan, row.run)
        return row._replace(run=run).wait_for(levels.to_move(run)), None

    def each(rows: Rows, both: tuple[Pool, Queue]) -> tuple[Pool, Queue]:
        pool, queue = both

        def one(row: Row) -> tuple[Row, tuple[Array, Array]]:
            if plan.climbs:
                # While replicas still wait to move, the threshold must stay where it is. Asking for
                # the 0th lowest level leaves it there, and saves a separate loop over those runs.
                read = functools.partial(take, both[0].index.levels, rows.index)
                wanted = jnp.where(row.n_waiting == 0, rule.k, 0)
                run, index = level_index.compute_level(plan, wanted, row.run, row.index, read)
                row = row._replace(run=run, index=index).wait_for(levels.to_move(run))
            return _next_window(setup, row)

        def push(
            jobs: Array, where: Where, i: Array, slot: Array, row: Array, first: Array
        ) -> Array:
            return put(jobs, (queue.position(first + i),), row * plan.capacity + slot, where)

        pool, (slot, n) = rows.update(one, pool)
        first, tail = rows.claim(queue.tail, n)
        jobs = rows.for_first(n, slot, push, queue.jobs, rows.index, first)
        return pool, queue._replace(jobs=jobs, tail=tail)

    due = (pool.run.phase <= REDRAWING) & (pool.n_in_flight == 0)
    if not plan.climbs:
        arrived = due & (pool.n_waiting == 0)
        pool, _ = for_each(arrived, lambda rows, pool: rows.update(compute_level, pool)[0], pool)
        due &= (pool.run.phase <= REDRAWING) & (pool.n_waiting > 0)
    return for_each(due, each, (pool, queue))[0]


def _next_window(setup: Setup, row: Row) -> tuple[Row, tuple[Array, Array]]:
    """Take the next slots that wait to move. Also returns those slots and their number.

    That number, the run's window, starts at 1 and grows. So if its paths never end, a single path
    finds that out, and not all of them at once.
    """
    size = setup.sizes.window
    row, slot, n = row.pop(row.window, size)
    row = row._replace(n_in_flight=n, window=jnp.minimum(8 * row.window, size))
    return watch_for_stall(setup, row.with_steps_carried(), n), (slot, n)


def watch_for_stall(setup: Setup, row: Row, n_moved: Array) -> Row:
    """Make a dry run of one whose replicas keep climbing, while none ever ends.

    That happens if the level grows without bound on paths that miss both A and B. The replicas
    would overtake each other a step at a time, and need `n_rep * max_path_length` turns to fail.
    In a dry run the threshold is +inf, so they go straight to their ends. If one fails, it would
    have failed anyway. If none does, the run starts again with the same noise and is marked
    `TRUSTED`, so its result is the one that it would have had.
    """
    run = row.run
    counting = (row.stall >= 0) & (run.threshold < jnp.inf)
    stalled = counting & (row.stall > patience(setup.plan)) & (n_moved > 0)
    return row._replace(
        run=run._replace(threshold=jnp.where(stalled, jnp.inf, run.threshold)),
        stall=jnp.where(stalled, DRY_RUN, jnp.where(counting, row.stall + n_moved, row.stall)),
        window=jnp.where(stalled, 1, row.window),
    )
