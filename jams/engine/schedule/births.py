"""Splitting and resampling for the runs that stand at a level.

Arrays have fixed shapes, so a run makes at most `Sizes.max_births` children in a turn. If it needs
more, it stays in the phase `RESAMPLING`, and makes the rest in the following turns.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jams.common.types import IfNeeded, Integer, Tree, Where
from jams.compiler import once
from jams.engine.algorithm import records
from jams.engine.algorithm.resampling import Births, resample
from jams.engine.algorithm.run import PROPAGATING, REDRAWING, RESAMPLING, SETTLED, Run
from jams.engine.algorithm.splitting import split
from jams.engine.kernels import slotsets
from jams.engine.kernels.arrays import put, take
from jams.engine.kernels.loops import Rows, for_each
from jams.engine.schedule import level_index
from jams.engine.schedule.pool import Pool, Row, Setup, bookkeeping


@bookkeeping
def branch(setup: Setup, pool: Pool, until: ArrayLike) -> Pool:
    """Split each run that stands at a level, and copy parents into its retired slots."""

    def each(rows: Rows, pool: Pool) -> Pool:
        pool, (births, n, first_label) = rows.update(functools.partial(_some_births, setup), pool)
        pool, give_birth = note_iteration(rows, pool), functools.partial(copy, setup)
        return rows.for_first(n, births, give_birth, pool, rows.index, first_label)

    return for_each(is_due(pool.run, until), each, pool)[0]


def is_due(run: Run, until: ArrayLike) -> Array:
    """A run is held at its level once it has had `until` iterations."""
    return ((run.phase == SETTLED) & (run.iteration < until)) | (run.phase == RESAMPLING)


def _some_births(setup: Setup, row: Row) -> tuple[Row, tuple[Births, Array, IfNeeded]]:
    """Choose the parents of this turn's children. Also returns their number and first label.

    A run that was split in an earlier turn only goes on with the slots that still wait for a child.
    """
    plan, size, settled = setup.plan, setup.sizes.max_births, row.run.phase == SETTLED
    run = split(plan, row.run)
    new = row._replace(run=run).wait_for(run.children)
    row = jax.tree.map(lambda a, b: a if a is b else jnp.where(settled, a, b), new, row)

    row, slot, n = row.pop(size, size)
    run, births = resample(plan, row.run, slot, n)
    done = (row.n_waiting == 0) & (run.phase == RESAMPLING)
    if plan.redraw_crossing:
        row = row.wait_for(jnp.where(done, run.children, row.waiting))
    phase = jnp.where(done, REDRAWING if plan.redraw_crossing else PROPAGATING, run.phase)
    row = row._replace(run=run._replace(phase=phase), stall=jnp.minimum(row.stall, 0))
    if (first_label := run.records.n_replicas) is not None:
        row = row.with_records(n_replicas=first_label + n)
    return row, (births, n, first_label)


def note_iteration(rows: Rows, pool: Pool) -> Pool:
    """Add the level and the number retired to the history, if one is recorded."""

    def entry(row: Row) -> tuple[Array, tuple[Array, Array]]:
        return row.run.iteration - 1, (row.run.level, slotsets.count(row.run.low))

    if (history := pool.run.records.iterations) is None:
        return pool
    iteration, values = rows.map(entry, pool)
    index = (rows.index, records.entry(history, 1, iteration))
    return pool.with_records(iterations=put(history, index, values, rows.where))


def copy(
    setup: Setup,
    pool: Pool,
    where: Where,
    i: Integer,
    birth: Births,
    row: Array,
    first_label: IfNeeded,
) -> Pool:
    """Put a copy of the parent into the child's slot, whose replica had ended."""
    run, (slot, parent) = pool.run, birth
    (parent_word, parent_bit), (word, bit) = map(slotsets.word_and_bit, (parent, slot))

    def read() -> tuple[Tree, Array]:
        live = take(run.live, row, parent_word) & parent_bit != 0
        return take((run.replicas, run.records.paths), row, parent), live

    (child, path), live = once(read)
    if setup.plan.redraw_crossing:
        # The parent's crossing step may have ended its path. The child draws that step again.
        live |= child.time > 0
    if (births := run.records.births) is not None:
        label, origin = first_label + i, (child.label, child.time, take(run.threshold, row))
        births = put(births, (row, records.entry(births, 1, label)), origin, where)
        child = child._replace(label=label)
    replicas, paths = put((run.replicas, run.records.paths), (row, slot), (child, path), where)
    live = put(run.live, (row, word), jnp.where(live, bit, 0), where, "add")
    index = level_index.note(pool.index, row, slot, child.max_level, None)
    pool = pool._replace(run=run._replace(replicas=replicas, live=live), index=index)
    return pool.with_records(paths=paths, births=births)
