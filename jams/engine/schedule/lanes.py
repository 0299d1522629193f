"""The lanes, which all runs share, and the queue of replicas that wait for one.

A replica stays in its lane until it stops. Only then is it written back to its slot.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jams.common.types import IfNeeded, Integer, Recorded, Where
from jams.engine.algorithm import records
from jams.engine.algorithm.resampling import goes_on
from jams.engine.algorithm.run import REDRAWING, Replica
from jams.engine.kernels import noise, slotsets
from jams.engine.kernels.arrays import choose, put, take, zeros
from jams.engine.kernels.loops import Rows, for_each, put_all
from jams.engine.kernels.noise import Purpose, Words
from jams.engine.request.chain import Place, Point, is_broken, rank
from jams.engine.request.plan import Plan
from jams.engine.schedule import level_index
from jams.engine.schedule.pool import NO_FAILURE, STEP_BITS, Pool, Setup, bookkeeping
from jams.result import Status

# A lane's `place` is the `Place` of its replica's state, or else says that the lane is empty, that
# its replica is drawing its crossing step again, or that this took more than `max_redraws` tries.
IDLE, REDRAWS, GAVE_UP = -1, -2, -3
_RESTING = ("log_weight", "label", "family")  # A step leaves these alone, so no lane gets them.


class Queue(NamedTuple):
    """A ring, whose length is a power of two."""

    jobs: Int[Array, " ring"]  # A row of the pool times the slots in a row, plus a slot.
    head: Int[Array, ""]
    tail: Int[Array, ""]

    def position(self, count: Array) -> Array:
        return count & (len(self.jobs) - 1)


class Lanes(NamedTuple):
    """The replicas that are being stepped. Each comes with all that it needs from its run."""

    row: Int[Array, " lanes"]  # In the pool.
    slot: Int[Array, " lanes"]
    key: Words  # The address of its noise in this iteration.
    threshold: Float[Array, " lanes"]
    replica: Replica  # Without the fields that a step leaves alone.
    place: Int[Array, " lanes"]
    began: Int[Array, " lanes"]  # The replica's time when it entered the lane.
    tries: IfNeeded  # The tries at redrawing its crossing; see `redraw.py`.


Move = Callable[[Lanes, Recorded], tuple[Lanes, Recorded]]


def empty(setup: Setup) -> tuple[Queue, Lanes]:
    n, redraw = setup.sizes.lanes, setup.plan.redraw_crossing
    ring = jnp.zeros(1 << (setup.sizes.pool * setup.sizes.window - 1).bit_length(), jnp.int32)
    zero, point = jnp.zeros(n, jnp.int32), zeros(setup.plan.chain.point_like, n)
    replica = Replica(point, zero, jnp.zeros(n), point if redraw else None)
    key = Words(*jnp.zeros((2, n), jnp.uint32))
    tries = zero if redraw else None
    lanes = Lanes(zero, zero, key, jnp.zeros(n), replica, zero + IDLE, zero, tries)
    return Queue(ring, jnp.int32(0), jnp.int32(0)), lanes


def with_valid_states(setup: Setup, base: Words, lanes: Lanes) -> Lanes:
    """Fill the lanes with valid states.

    Idle lanes step too, and a user's step may hang on an impossible state.
    """
    replica, start = lanes.replica, setup.plan.chain.start(base)
    point = choose(lanes.place == IDLE, start, replica.point)
    previous = replica.previous and choose(lanes.place == IDLE, start, replica.previous)
    return lanes._replace(replica=replica._replace(point=point, previous=previous))


@bookkeeping
def load(setup: Setup, pool: Pool, queue: Queue, lanes: Lanes) -> tuple[Queue, Lanes]:
    """Fill the idle lanes from the queue."""
    runs = pool.run

    def fill(idle: Rows, lanes: Lanes) -> Lanes:
        job = take(queue.jobs, queue.position(queue.head + idle.rank)).astype(jnp.uint32)
        row, slot = (x.astype(jnp.int32) for x in divmod(job, np.uint32(setup.plan.capacity)))
        key, iteration, threshold = take((runs.key, runs.iteration, runs.threshold), row)
        replica = take(moving_fields(runs.replicas), row, slot)
        words = noise.address(key, Purpose.STEP, iteration, slot)
        place, tries = jnp.full_like(slot, Place.BETWEEN), None
        if setup.plan.redraw_crossing:
            # A child that branches at time 0 has no crossing, and stays a copy.
            redraws = (take(runs.phase, row) == REDRAWING) & (replica.time > 0)
            words = choose(redraws, noise.address(key, Purpose.REDRAW, iteration, slot), words)
            place, tries = jnp.where(redraws, REDRAWS, place), take(runs.replicas.tries, row, slot)
        return idle.put(
            lanes, Lanes(row, slot, words, threshold, replica, place, replica.time, tries)
        )

    idle, in_groups = lanes.place == IDLE, setup.sizes.group < setup.sizes.lanes
    if in_groups:  # If a few replicas were spread over all groups, no group could be skipped.
        idle &= jnp.arange(len(idle), dtype=jnp.int32) < setup.sizes.n_lanes
    lanes, n = for_each(idle, fill, lanes, queue.tail - queue.head, in_order=in_groups)
    return queue._replace(head=queue.head + n), lanes


def n_in_use(setup: Setup, lanes: Lanes) -> Integer:
    """The lanes up to the last group that has a replica. They are filled from the first on."""
    n, group = setup.sizes.lanes, setup.sizes.group
    if group == n:
        return n
    ends = np.arange(n, dtype=np.int32) // group * group + group
    return jnp.where(lanes.place != IDLE, ends, 0).max()


def by_groups(
    setup: Setup, move: Move, n: Integer, lanes: Lanes, paths: Recorded
) -> tuple[Lanes, Recorded]:
    """`move(lanes, paths)` for the first `n` lanes, a group at a time."""
    group = setup.sizes.group

    def one(carry: tuple[Array, Lanes, Recorded]) -> tuple[Array, Lanes, Recorded]:
        first, lanes, paths = carry
        old = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, group), lanes)
        new, paths = move(old, paths)

        def written(whole: Array, old: Array, new: Array) -> Array:
            return whole if new is old else lax.dynamic_update_slice_in_dim(whole, new, first, 0)

        return first + group, jax.tree.map(written, lanes, old, new), paths

    if group == setup.sizes.lanes:
        return move(lanes, paths)
    going = lambda carry: carry[0].astype(jnp.int32) < n  # noqa: E731
    return lax.while_loop(going, one, (jnp.uint32(0), lanes, paths))[1:]


def step(setup: Setup, lanes: Lanes, paths: Recorded, block: Array | int) -> tuple[Lanes, Recorded]:
    """A block of masked steps: the engine's innermost loop."""
    plan, chain = setup.plan, setup.lanewise

    def moved(old: Replica, place: Array) -> tuple[Replica, Array, Array]:
        go = goes_on(plan, old, place, lanes.threshold)
        point = chain.choose(go, chain.move(old.point, lanes.key, old.time, go), old.point)
        new = Replica(
            point=point,
            time=old.time + go.astype(jnp.int32),
            max_level=jnp.where(go, jnp.maximum(old.max_level, chain.level(point)), old.max_level),
            previous=old.previous and chain.choose(go, old.point, old.previous),
        )
        return new, jnp.where(go, chain.place(point), place), go

    def one(_: Array, carry: tuple[Replica, Array, Recorded]) -> tuple[Replica, Array, Recorded]:
        old, place, paths = carry
        new, place, go = chain.step(lambda: moved(old, place))
        moved_on = lanes._replace(replica=_with(chain.leave, new))
        return new, place, note_states(plan, paths, moved_on, go)

    start = _with(chain.enter, lanes.replica)
    unroll = plan.platform.unroll if isinstance(block, int) else None
    end, place, paths = lax.fori_loop(0, block, one, (start, lanes.place, paths), unroll=unroll)
    return lanes._replace(replica=_with(chain.leave, end), place=place), paths


def note_states(
    plan: Plan, paths: Recorded, lanes: Lanes, where: Bool[ArrayLike, "#lanes"]
) -> Recorded:
    """Add the lanes' states to the recorded paths, if there are any."""
    if paths is None:
        return None
    time = lanes.replica.time
    if plan.record_from is not None:
        time, where = time - plan.record_from, where & (time >= plan.record_from)
    time = records.entry(paths, 2, time, where)
    return put_all(paths, (lanes.row, lanes.slot, time), lanes.replica.point.state)


@bookkeeping
def unload(setup: Setup, pool: Pool, lanes: Lanes) -> tuple[Pool, Lanes, Int[Array, ""]]:
    """Write back the replicas that have stopped. Also returns how many they are."""

    def empty_one(done: Rows, pool: Pool) -> Pool:
        lane, where = done.take(lanes), done.where
        n_in_flight = put(pool.n_in_flight, (lane.row,), jnp.full_like(lane.row, -1), where, "add")
        return write_back(setup, pool._replace(n_in_flight=n_in_flight), lane, where)

    stopped = (lanes.place != IDLE) & (lanes.place != REDRAWS)
    stopped &= ~goes_on(setup.plan, lanes.replica, lanes.place, lanes.threshold)
    pool, n = for_each(stopped, empty_one, pool)
    return pool, lanes._replace(place=jnp.where(stopped, IDLE, lanes.place)), n


def write_back(setup: Setup, pool: Pool, lane: Lanes, where: Where = None) -> Pool:
    """Return a lane's replica to its slot, and count its steps."""
    (row, slot, _, threshold, replica, place, began, tries), run = lane, pool.run
    steps = replica.time - began + (0 if tries is None else tries)
    steps = put(pool.steps, (row,), (steps >> STEP_BITS, steps & (2**STEP_BITS - 1)), where, "add")
    failure = put(pool.failure, (row,), _failure(setup, slot, replica, place), where, "min")
    word, bit = slotsets.word_and_bit(slot)
    live = put(run.live, (row, word), jnp.where(place == Place.BETWEEN, 0, -bit), where, "add")
    replica = replica._replace(max_level=rank(replica.max_level, place))
    replicas = put(moving_fields(run.replicas), (row, slot), replica, where)
    replicas = replicas._replace(**{name: getattr(run.replicas, name) for name in _RESTING})
    if tries is not None:
        replicas = replicas._replace(tries=put(run.replicas.tries, (row, slot), 0 * tries, where))
    run = run._replace(replicas=replicas, live=live)
    index = level_index.note(pool.index, row, slot, replica.max_level, threshold)
    return pool._replace(run=run, steps=steps, failure=failure, index=index)


def _failure(setup: Setup, slot: Array, replica: Replica, place: Array) -> Array:
    """A value for `Pool.failure`, of which a run keeps the least.

    It thus gets the status of its lowest failed slot, in whatever order the lanes bring them back.
    """
    too_long = (place == Place.BETWEEN) & (replica.time >= setup.plan.max_path_length)
    status = jnp.where(too_long, jnp.int32(Status.PATH_TOO_LONG.value), 0)
    status = jnp.where(place == GAVE_UP, Status.REJECTION_LIMIT.value, status)
    broken = is_broken(replica.max_level, place)
    status = jnp.where(broken, jnp.maximum(place, Place.NOT_FINITE), status)
    return jnp.where(status > 0, 16 * jnp.minimum(slot, 2**26) + status, NO_FAILURE)


def _with(function: Callable[[Point], Point], replica: Replica) -> Replica:
    return replica._replace(point=function(replica.point), previous=function(replica.previous))


def moving_fields(replica: Replica) -> Replica:
    return replica._replace(log_weight=None, label=None, family=None, tries=None)
