"""The resampling step: copy parents into the retired slots, and extend paths.

A survivor stands at its first state strictly above the level, so its child is
a copy of one slot. The paper then completes the child's path at once. Here a
path is extended only when the bar reaches it. By the Markov property the law is
the same, and so is the number of steps, but no path has to be stored.

Both jobs read one slot into a lane and write one slot back, so they share a
turn: a run's lanes copy while it is branching, and step while it is sweeping.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jams.engine import chain, estimates, floors, noise, records, slotsets
from jams.engine.arrays import put, take
from jams.engine.blocks import take_steps
from jams.engine.noise import Purpose, Words
from jams.engine.pool import BRANCHING, OVER, SWEEPING, Pool, Runs, Setup, Slots
from jams.engine.redraw import redraw_crossings
from jams.engine.slotsets import PerLane
from jams.engine.splitting import parent_of
from jams.result import Status


class Jobs(NamedTuple):
    """What each lane does in a turn. Flat arrays have lane l of run r at `l * n_runs + r`."""

    slot: PerLane  # The slot that it writes; -1 if it is idle.
    source: PerLane  # The slot that it reads: the parent's, or the same.
    copying: Bool[Array, " lanes"]
    stepping: Bool[Array, " lanes"]

    def row(self, slot: PerLane) -> Int[Array, " lanes"]:
        return slotsets.flat_index(slot).ravel()

    def per_lane(self, per_run: Array) -> Array:
        return jnp.broadcast_to(per_run, self.slot.shape).ravel()

    def by_run(self, per_lane: Array) -> Array:
        return per_lane.reshape(self.slot.shape)

    def key(self, runs: Runs, purpose: Purpose) -> Words:
        return jax.tree.map(jnp.ravel, noise.address(runs.key, purpose, runs.iteration, self.slot))


class Lanes(NamedTuple):
    """The replicas in hand."""

    replica: Slots
    live: Bool[Array, " lanes"]
    failure: Int[Array, " lanes"]  # A status, or 0.


def resample(setup: Setup, pool: Pool, block: Array | int) -> tuple[Pool, Bool[Array, " lanes"]]:
    """Do each run's next jobs. Also returns the lanes for which `block` steps were too few."""
    jobs = _next_jobs(setup, pool)
    replica = take(pool.slots, jobs.row(jobs.source))
    live = slotsets.contains(pool.sets.live, jobs.source).ravel()
    lanes = Lanes(replica, live, jnp.zeros_like(replica.time))
    runs, lanes = _adopt_children(setup, pool, jobs, lanes)
    runs, lanes = _extend_paths(setup, runs, jobs, lanes, block)
    return _write_back(pool._replace(runs=runs), jobs, lanes, loop=setup.tuning.fused)


def _next_jobs(setup: Setup, pool: Pool) -> Jobs:
    todo, phase = pool.sets.todo, pool.runs.phase[None]
    rank = lax.broadcasted_iota(jnp.int32, (setup.tuning.lanes, pool.size), 0)

    def slots() -> PerLane:
        if setup.plan.indexed:
            return slotsets.first(todo)
        if setup.tuning.lanes == 1 and len(todo) <= slotsets.FEW:
            return slotsets.leader(todo)
        return jnp.where(rank < slotsets.count(todo)[None], slotsets.member(todo, rank), -1)

    def sources() -> PerLane:
        return jnp.where(phase == BRANCHING, parent_of(setup.plan, pool, slot), slot)

    slot = setup.once(slots)
    source = setup.once(sources)
    copying, stepping = (((slot >= 0) & (phase == p)).ravel() for p in (BRANCHING, SWEEPING))
    return Jobs(slot, source, copying, stepping)


def _adopt_children(setup: Setup, pool: Pool, jobs: Jobs, lanes: Lanes) -> tuple[Runs, Lanes]:
    """A copying lane holds the parent. Count the replica that it replaces, and make it a child."""
    runs, (child, live, failure) = pool.runs, lanes
    if setup.plan.equal_weights:
        retiring = take(pool.slots.point, jobs.row(jobs.slot))
        runs = estimates.retire(setup, runs, retiring, jobs.copying)
    if child.label is not None:
        born, parent, time = map(jobs.by_run, (jobs.copying, child.label, child.time))
        logs, label = records.note_births(runs.logs, born, parent, time, runs.bar)
        runs = runs._replace(logs=logs)
        child = child._replace(label=jnp.where(jobs.copying, label.ravel(), child.label))
    if setup.plan.redraw_crossing:
        key, bar = jobs.key(runs, Purpose.REDRAW), jobs.per_lane(runs.bar)
        child, live, tries, failure = redraw_crossings(setup, key, child, live, bar, jobs.copying)
        # In two halves, so that the sums neither overflow nor round.
        runs = _count_steps(_count_steps(runs, tries & 0xFFFF), tries >> 16, 2**16)
    return runs, Lanes(child, live, failure)


def _extend_paths(
    setup: Setup, runs: Runs, jobs: Jobs, lanes: Lanes, block: Array | int
) -> tuple[Runs, Lanes]:
    key, bar = jobs.key(runs, Purpose.STEP), jobs.per_lane(runs.bar)
    end, place = take_steps(setup, lanes.replica, key, bar, jobs.stepping, block)
    live = jnp.where(jobs.stepping, place == chain.BETWEEN, lanes.live)
    too_long = jobs.stepping & live & (end.time >= setup.plan.max_path_length)
    broken = jobs.stepping & chain.is_broken(end.max_level, place)
    failure = jnp.where(too_long, Status.PATH_TOO_LONG.value, lanes.failure)
    failure = jnp.where(broken, Status.NOT_FINITE.value, failure)
    end = end._replace(max_level=chain.rank(end.max_level, place))
    return _count_steps(runs, end.time - lanes.replica.time), Lanes(end, live, failure)


def _write_back(
    pool: Pool, jobs: Jobs, lanes: Lanes, *, loop: bool
) -> tuple[Pool, Bool[Array, " lanes"]]:
    slots, sets, runs = pool
    good = (jobs.copying | jobs.stepping) & (lanes.failure == 0)
    passed = lanes.replica.max_level > jobs.per_lane(runs.bar)
    finished = good & (jobs.copying | ~lanes.live | passed)
    slots = put(slots, jobs.row(jobs.slot), good, lanes.replica, loop=loop)
    sets = sets._replace(
        # Before this turn, a stepping lane's slot was live and a copying lane's was not.
        live=slotsets.toggle(
            sets.live, jobs.slot, jobs.by_run(good & (lanes.live ^ jobs.stepping)), loop=loop
        ),
        todo=slotsets.toggle(sets.todo, jobs.slot, jobs.by_run(finished), loop=loop),
        floors=floors.renew(sets.floors, slots.max_level, jobs.slot, loop=loop),
    )
    return Pool(slots, sets, _fail(runs, jobs.by_run(lanes.failure)[0])), good & ~finished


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
