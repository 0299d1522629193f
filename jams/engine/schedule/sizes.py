"""Chooses the sizes of the engine's arrays, and checks that they fit in memory."""

import math
from typing import NamedTuple

from jams import rules
from jams.compiler import Count
from jams.engine.kernels.machine import as_size, device_memory
from jams.engine.kernels.noise import MAX_SLOTS
from jams.engine.request.plan import Lowest, Plan
from jams.engine.schedule.profiles import CHEAP, Profile, profile_of

_VECTOR, _LARGEST_WINDOW, _HOST_BATCH = 8, 2**18, 1024

# What a turn costs whatever its lanes do, in the operations of `cost.py`, with the step in the
# bookkeeping's kernel and outside it. Fitted on a CPU; a factor of 2 either way changes little.
_FUSED_TURN, _TURN = 50_000, 75_000
_DEAR = 100_000
_BACKLOG = 64  # For each row of the pool.
# A job is large if it takes about three times as long as compiling it. Before it has run, that must
# be guessed, from the steps for each replica and the engine's own operations in a step.
_LARGE_JOB, _STEPS, _BOOKKEEPING = 3 * 10**10, 200, 400
_STEERED_JOB = 30  # A tilt takes longer to compile, and gains less from sizes of its own.
_GROUP, SPARE_BYTES = 32, 2**23
_CACHED_BYTES = 2**21  # In a larger pool, cheap steps wait for memory.
# On a GPU, a cheap kernel over this many lanes should take no longer than its launch.
_FREE_LANES = 2**15


class TooLargeError(MemoryError, ValueError):
    """The request needs more memory than the device has."""


class Sizes(NamedTuple):
    """The sizes and the form of one compiled loop."""

    pool: int  # Room for runs in progress.
    n_open: int  # How much of it to use. It is a `Count`.
    backlog: int  # The most runs that one call from the host may be offered.
    lanes: int  # Room for replicas that are stepped side by side.
    overhead: float  # What a turn costs besides its steps, in steps of all lanes.
    run_bytes: int
    result_bytes: int
    # The native kernel's number of lanes. If it is None, the fields below apply.
    width: int | None = None

    n_lanes: int = 0  # How many of the lanes to use. It is a `Count`.
    group: int = 0  # Those of them that take their steps together. Rounding may depend on it.
    window: int = 0  # The most replicas that a run has in the queue and the lanes.
    max_births: int = 0  # Children that a run makes in a turn.
    turns: int = 0  # The turns between two checks for finished runs.
    lanes_last: bool = False  # See `layout.py`.
    cheap: bool = False  # Whether launching a step's kernels costs more than XLA's best code gains.
    fused: bool = False  # Whether a block of steps is one kernel; see `fusion.py`.
    divided: bool = False  # Whether a turn is several kernels, which compile sooner.


class _Widths(NamedTuple):
    """As in `Sizes`."""

    pool: int
    n_open: int
    lanes: int
    n_lanes: int
    group: int


class _Job(NamedTuple):
    """What the widths are chosen from."""

    plan: Plan
    profile: Profile
    n_runs: int
    pool_size: int | None

    @property
    def fused(self) -> bool:
        return self.plan.platform.serial and self.profile.cheap and self.profile.fusable

    @property
    def hosted(self) -> bool:
        """Whether the step calls the host. Each call is then expensive, and idle lanes are free."""
        return self.plan.chain.at_rest is not None

    @property
    def turn(self) -> float:
        """What a turn costs besides its steps, in steps of one lane."""
        operations = _FUSED_TURN if self.fused else _TURN
        return 0 if self.hosted else operations / self.profile.operations

    @property
    def moving(self) -> float:
        return n_moving(self.plan)

    @property
    def room(self) -> int:
        """The most runs that a pool may hold."""
        return self.pool_size or max(1, self.plan.platform.pool_bytes // self.profile.run_bytes)

    @property
    def most_lanes(self) -> float:
        return self.plan.platform.lane_bytes / max(self.profile.point_bytes, 1)

    def group_of(self, lanes: int) -> int:
        return min(lanes, _GROUP) if self.fused else lanes


def lane_sizes(
    plan: Plan, n_runs: int, pool_size: int | None, n_results: int | None = None, copies: int = 1
) -> Sizes:
    """`choose_sizes`, for the XLA engine.

    A large job gets the widths that suit it best. A small one gets the usual ones, whose code may
    be compiled already.
    """
    profile, platform = profile_of(plan), plan.platform
    job = _Job(plan, profile, n_runs, pool_size)
    fitted = _fitted(job)
    usual = _usual(job, fitted)
    small = platform.serial and not job.hosted and _is_small(job, fitted, usual)
    pool, n_open, lanes, n_lanes, group = usual if small else fitted

    # The replicas that a run may dispatch or copy in one turn.
    batch = max(32, min(plan.capacity // 8, 128)) if platform.serial else 2 + 2 * (lanes > 2 * pool)
    batch = _power_of_two(_retiring(plan)) if _retiring(plan) > 2 * batch else batch
    window = max(batch if platform.serial else 2 * batch, 4 * lanes // pool)

    # Starting and finishing runs each take a second copy of the pool.
    results = (n_runs if n_results is None else n_results) * profile.result_bytes
    check_memory(plan, 3 * copies * pool * profile.run_bytes, results)
    if pool * (plan.capacity + 32) >= 2**31:
        raise ValueError("pool_size times n_rep must be below 2**31; lower pool_size.")
    return Sizes(
        pool=pool,
        n_open=Count(n_open),
        backlog=_BACKLOG * pool,
        lanes=lanes,
        n_lanes=Count(n_lanes),
        group=group,
        window=min(window, plan.capacity, _LARGEST_WINDOW),
        max_births=min(batch, plan.capacity),
        turns=1 if plan.capacity < 8 or plan.never_splits else platform.turns,
        overhead=min(job.turn / lanes, 4),
        lanes_last=profile.small,
        cheap=profile.cheap,
        fused=job.fused,
        divided=small,
        run_bytes=profile.run_bytes,
        result_bytes=profile.result_bytes,
    )


def _fitted(job: _Job) -> _Widths:
    """The widths that suit this very job."""
    platform, profile, n_runs, moving = job.plan.platform, job.profile, job.n_runs, job.moving
    most_runs, on_cpu = min(n_runs, job.room), platform.serial and not job.hosted
    wanted = most_runs * moving
    if not platform.serial and profile.cheap and not job.hosted:
        # With that many lanes, no replica has to wait for one.
        wanted = max(wanted, min(4 * wanted, _FREE_LANES))
    limits = [job.most_lanes, wanted, _HOST_BATCH if job.hosted else platform.lanes]
    if on_cpu:
        # Wide lanes spread a turn's overhead, but idle while the last runs of a batch end.
        per_run = moving / 2 if profile.cheap else max(moving / 4, min(moving / 2, 1))
        limits += [n_runs * per_run, max(32, math.sqrt(4 * job.turn * n_runs * moving))]
        if job.fused:
            limits.append(max(_GROUP, _CACHED_BYTES / profile.run_bytes * moving / 1.5))
    lanes = _power_of_two(min(limits))
    if on_cpu and profile.operations > _DEAR and lanes == _VECTOR:
        # With so few replicas most lanes would be idle, and such a step fills the vectors by
        # itself.
        lanes = 1
    enough = max(64, math.ceil((1.5 if platform.serial else 1) * lanes / moving))
    together = platform.serial and n_runs <= 1.5 * enough  # Runs that start together end together.
    pool = most_runs if together or job.pool_size else min(most_runs, enough)
    return _Widths(pool, pool, lanes, lanes, job.group_of(lanes))


def _usual(job: _Job, fitted: _Widths) -> _Widths:
    """The arrays' lengths follow from the step alone. The job only decides how much is used."""
    profile, steers = job.profile, job.plan.chain.steer is not None
    lanes = 32 if not profile.cheap else 256 if profile.fusable else 64
    if (steers or profile.has_matrices) and CHEAP <= profile.operations < _DEAR / 4:
        lanes = 64  # Such a step is many small kernels, or calls a library. Both have fixed costs.
    lanes = _power_of_two(min(job.most_lanes, lanes))
    group, spare = job.group_of(lanes), SPARE_BYTES // profile.run_bytes
    pool = min(job.pool_size or max(128, 3 * lanes // 2), max(job.n_runs, spare), job.room)
    enough = job.pool_size or max(64, math.ceil(1.5 * lanes / job.moving))
    n_open = job.n_runs if job.n_runs <= pool else min(pool, enough)
    # Spare lanes spread a turn's overhead, but cost more than that if their idle steps are
    # expensive.
    n_lanes = min(max(fitted.lanes, group), lanes) if profile.operations > _BOOKKEEPING else lanes
    return _Widths(pool, n_open, lanes, n_lanes, group)


def _is_small(job: _Job, fitted: _Widths, usual: _Widths) -> bool:
    """Whether the job would finish, at the usual sizes, before specialized code could save time."""
    busy, steps = min(job.n_runs * job.moving, fitted.lanes), _STEPS * job.plan.n_rep * job.n_runs
    per_useful_step = job.profile.operations * (max(usual.group, busy) + job.turn) / busy
    large = _LARGE_JOB * (1 if job.plan.chain.steer is None else _STEERED_JOB)
    return steps * (per_useful_step + _BOOKKEEPING) < large


def _power_of_two(n: float) -> int:
    return max(_VECTOR, 2 ** round(math.log2(n)))


def pools_that_fit(sizes: Sizes) -> int:
    """How many pools fit in half of the device's memory."""
    return int(min(device_memory() / (6 * sizes.pool * sizes.run_bytes), 2**20))


def n_moving(plan: Plan) -> float:
    """The replicas that a run has in flight, on average.

    An iteration starts with as many as have retired, and ends when the slowest has stopped.
    """
    return 1 + (_retiring(plan) - 1) / 3


def _retiring(plan: Plan) -> float:
    """About how many replicas retire at an iteration."""
    rule = plan.level_rule
    if isinstance(rule, Lowest | rules.KthLowest):
        return max(rule.k, plan.n_rep * plan.chain.tying)
    if isinstance(rule, rules.RandomSubset):
        return max(1, plan.n_rep * rule.k / (rule.size + 1))
    return max(1, plan.n_rep / 2)


def check_memory(plan: Plan, pool: int, results: int) -> None:
    """The last two are in bytes."""
    if pool + results > (available := device_memory()):
        raise TooLargeError(
            f"This request needs about {as_size(pool + results)} of memory, and the device has "
            f"{as_size(available)}. The replicas take {as_size(pool)}: lower n_rep or pool_size. "
            f"The results take {as_size(results)}: lower n_runs, record less, or store a study."
        )
    if plan.capacity > MAX_SLOTS:
        raise ValueError(f"n_rep and capacity must be at most {MAX_SLOTS:,}; use more runs.")
