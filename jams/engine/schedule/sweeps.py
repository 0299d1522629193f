"""Levels for the runs that have nothing left to move, and waves of replicas for the queue."""

import functools
from typing import Any, cast

import jax.numpy as jnp
from jaxtyping import Array

from jams._arguments import INT32_MAX
from jams.engine.algorithm import levels
from jams.engine.algorithm.run import REDRAWING
from jams.engine.kernels.arrays import put, take
from jams.engine.kernels.loops import Rows, for_each
from jams.engine.schedule import climbing
from jams.engine.schedule.lanes import Queue
from jams.engine.schedule.pool import ON_TRIAL, STEP_BITS, Pool, Setup


def send_waves(setup: Setup, pool: Pool, queue: Queue) -> tuple[Pool, Queue]:
    """Queue some waiting replicas of each run that has none away."""
    plan, rule = setup.plan, cast(Any, setup.plan.level_rule)

    def compute_level(row: Pool) -> tuple[Pool, None]:
        run = levels.compute_level(plan, row.run)
        return row._replace(run=run).wait_for(levels.to_move(run)), None

    def each(rows: Rows, both: tuple[Pool, Queue]) -> tuple[Pool, Queue]:
        pool, queue = both

        def one(row: Pool) -> tuple[Pool, tuple[Array, Array]]:
            if plan.climbs:
                # In the middle of a sweep the bar must stay, so the 0th lowest level is asked for.
                read = functools.partial(take, both[0].index.levels, rows.index)
                wanted = jnp.where(row.n_waiting == 0, rule.k, 0)
                run, index = climbing.compute_level(plan, wanted, row.run, row.index, read)
                row = row._replace(run=run, index=index).wait_for(levels.to_move(run))
            return _wave(setup, row)

        def push(jobs: Any, where: Any, i: Array, slot: Array, row: Array, first: Array) -> Any:
            return put(jobs, (queue.position(first + i),), (row, slot), where)

        pool, (slot, n) = rows.update(one, pool)
        first, tail = rows.claim(queue.tail, n)
        jobs = rows.for_first(n, slot, push, queue.jobs, rows.index, first)
        return pool, queue._replace(jobs=jobs, tail=tail)

    due = (pool.run.phase <= REDRAWING) & (pool.n_away == 0)
    if not plan.climbs:
        swept = due & (pool.n_waiting == 0)
        pool, _ = for_each(swept, lambda rows, pool: rows.update(compute_level, pool)[0], pool)
        due &= (pool.run.phase <= REDRAWING) & (pool.n_waiting > 0)
    return for_each(due, each, (pool, queue))[0]


def _wave(setup: Setup, row: Pool) -> tuple[Pool, tuple[Array, Array]]:
    """A run's first waves are small, so a chain whose paths never end is found out cheaply."""
    size, (high, low) = setup.sizes.wave, row.steps
    row, slot, n = row.pop(row.wave, size)
    steps = high + (low >> STEP_BITS), low & (2**STEP_BITS - 1)
    row = row._replace(n_away=n, wave=jnp.minimum(8 * row.wave, size), steps=steps)
    return _watch_for_stall(setup, row), (slot, n)


def _watch_for_stall(setup: Setup, row: Pool) -> Pool:
    """Put a run on trial if its replicas keep climbing and none ever ends.

    They would take turns, a step each, and need `n_rep * max_path_length` turns to fail. On
    trial they run straight to their ends. If one fails, it would have failed anyway. If none
    does, the run starts again as trusted, with the same noise, so the trial leaves no trace.
    """
    run, patience = row.run, min(200 * setup.plan.capacity + 2000, INT32_MAX // 2)
    counting = (row.stall >= 0) & (run.bar < jnp.inf)
    stalled = counting & (row.stall > patience) & (row.n_away > 0)
    return row._replace(
        run=run._replace(bar=jnp.where(stalled, jnp.inf, run.bar)),
        stall=jnp.where(stalled, ON_TRIAL, jnp.where(counting, row.stall + row.n_away, row.stall)),
        wave=jnp.where(stalled, 1, row.wave),
    )
