"""The resampling step: copy parents into the retired slots, and extend paths.

A survivor stands at its first state strictly above the level, so its child is
a copy of one slot. The paper then completes the child's path at once. Here a
path is extended only when the bar reaches it. By the Markov property the law is
the same, and so is the number of steps, but no path has to be stored.

Both jobs read one slot into a lane and write one slot back, so they share a
turn: a run's lanes copy while it is branching, and step while it is sweeping.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jams.engine import chain, estimates, floors, noise, records, slotsets
from jams.engine.arrays import choose, put, take
from jams.engine.noise import Purpose, Words
from jams.engine.pool import BRANCHING, OVER, SWEEPING, Pool, Runs, Setup, Slots
from jams.engine.redraw import redraw_crossings
from jams.engine.slotsets import PerLane
from jams.engine.splitting import parent_of
from jams.result import Status


def resample(setup: Setup, pool: Pool, block: Array | int) -> tuple[Pool, Bool[Array, " lanes"]]:
    """Do each run's next jobs. Also returns the lanes for which `block` steps were too few."""
    slots, sets, runs = pool
    slot, source = _next_jobs(setup, pool, block)
    shape, run = slot.shape, lax.broadcasted_iota(jnp.int32, slot.shape, 1)
    row, source_row = ((s * pool.size + run).ravel() for s in (slot, source))

    def per_lane(x: Array) -> Array:
        return jnp.broadcast_to(x, shape).ravel()

    copying, stepping = ((row >= 0) & per_lane(runs.phase == p) for p in (BRANCHING, SWEEPING))
    start = take(slots, source_row)
    live = slotsets.contains(sets.live, source).ravel()
    bar = per_lane(runs.bar)

    def address(purpose: Purpose) -> Words:
        return jax.tree.map(jnp.ravel, noise.address(runs.key, purpose, runs.iteration, slot))

    # Children take the places of the retired, whose values are counted first.
    if setup.plan.equal_weights:
        runs = estimates.retire(setup, runs, take(slots.point, row), copying)
    if start.label is not None:
        born, parent, time = (x.reshape(shape) for x in (copying, start.label, start.time))
        logs, label = records.note_births(runs.logs, born, parent, time, runs.bar)
        runs = runs._replace(logs=logs)
        start = start._replace(label=jnp.where(copying, label.ravel(), start.label))
    failure = jnp.zeros_like(row)
    if setup.plan.redraw_crossing:
        key = address(Purpose.REDRAW)
        start, live, tries, failure = redraw_crossings(setup, key, start, live, bar, copying)
        # In two halves, so that the sums neither overflow nor round.
        runs = _count_steps(_count_steps(runs, tries & 0xFFFF), tries >> 16, 2**16)

    end, place = _extend(setup, start, address(Purpose.STEP), bar, stepping, block)
    ended = stepping & (place != chain.BETWEEN)
    too_long = stepping & ~ended & (end.time >= setup.plan.max_path_length)
    failure = jnp.where(too_long, Status.PATH_TOO_LONG.value, failure)
    broken = stepping & chain.is_broken(end.max_level, place)
    failure = jnp.where(broken, Status.NOT_FINITE.value, failure)
    good = (copying | stepping) & (failure == 0)
    finished = good & (copying | ended | (end.max_level > bar))

    slots = put(slots, row, good, end._replace(max_level=chain.rank(end.max_level, place)))
    sets = sets._replace(
        live=slotsets.toggle(sets.live, slot, (good & (ended | copying & live)).reshape(shape)),
        todo=slotsets.toggle(sets.todo, slot, finished.reshape(shape)),
        floors=floors.renew(sets.floors, slots.max_level, slot),
    )
    runs = _fail(_count_steps(runs, end.time - start.time), failure.reshape(shape)[0])
    return Pool(slots, sets, runs), good & ~finished


def _next_jobs(setup: Setup, pool: Pool, block: Array | int) -> tuple[PerLane, PerLane]:
    """For each lane, the slot that it writes (-1 if it is idle) and the slot that it reads."""
    todo, phase = pool.sets.todo, pool.runs.phase[None]
    rank = lax.broadcasted_iota(jnp.int32, (setup.tuning.lanes, pool.size), 0)

    def slots() -> PerLane:
        if setup.plan.indexed:
            return slotsets.first(todo)
        return jnp.where(rank < slotsets.count(todo)[None], slotsets.member(todo, rank), -1)

    def sources() -> PerLane:
        return jnp.where(phase == BRANCHING, parent_of(setup.plan, pool, slot), slot)

    # The condition always holds. Where `block` is not a constant, which is on a
    # CPU, it keeps XLA from repeating each search inside every gather.
    slot = lax.cond(block > 0, slots, lambda: rank)
    return slot, lax.cond(block > 0, sources, lambda: rank)


def _extend(
    setup: Setup, start: Slots, key: Words, bar: Array, stepping: Array, block: Array | int
) -> tuple[Slots, Int[Array, " lanes"]]:
    """Masked steps. A lane stops at its path's end or at its first state above the bar."""
    draw, move = jax.vmap(setup.chain.draw), jax.vmap(setup.chain.move)
    level, locate = jax.vmap(setup.chain.level), jax.vmap(setup.chain.place)
    lane = jnp.arange(len(bar), dtype=jnp.int32)

    # Each step's noise is drawn a step ahead. Carried by the loop, it is
    # computed once; otherwise XLA repeats the hash in every kernel that uses it.
    def step(_: Array, carry: tuple[Slots, Array, Any]) -> tuple[Slots, Array, Any]:
        old, place, drawn = carry
        go = (place == chain.BETWEEN) & (old.max_level <= bar)
        go &= old.time < setup.plan.max_path_length
        point = choose(go, move(old.point, drawn), old.point)
        time = old.time + go.astype(jnp.int32)
        new = old._replace(
            point=point,
            time=time,
            max_level=jnp.where(go, jnp.maximum(old.max_level, level(point)), old.max_level),
            previous=old.previous and choose(go, old.point, old.previous),
            path=records.note_states(old.path, lane, time, go, point.state),
        )
        return new, jnp.where(go, locate(point), place), draw(key, time)

    place = jnp.where(stepping, jnp.int32(chain.BETWEEN), jnp.int32(chain.IN_A))
    return lax.fori_loop(0, block, step, (start, place, draw(key, start.time)))[:2]


def _count_steps(runs: Runs, steps: Int[Array, " lanes"], unit: int = 1) -> Runs:
    total = steps.reshape(-1, len(runs.number)).sum(axis=0, dtype=jnp.int32)
    return runs._replace(steps=runs.steps.add(total.astype(float) * unit))


def _fail(runs: Runs, failure: Int[Array, " runs"]) -> Runs:
    """Only a run's first lane may fail it, so that its status does not depend on the lanes.

    A replica that fails in another lane is not written back. It fails again when it is first.
    """
    return runs._replace(
        outcome=jnp.where(failure > 0, failure, runs.outcome),
        phase=jnp.where(failure > 0, OVER, runs.phase),
    )
