"""How much the schedule does at a time, and whether that fits in memory."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jams import compiler, rules
from jams.compiler import Count, remembered
from jams.engine.kernels.arrays import n_bytes
from jams.engine.kernels.machine import as_size, device_memory
from jams.engine.kernels.noise import MAX_SLOTS, Words
from jams.engine.request.chain import Point
from jams.engine.request.plan import Lowest, Plan

_VECTOR, _LARGEST_WINDOW, _HOST_BATCH = 8, 2**18, 1024

# What a turn costs whatever its lanes do, in the operations of `cost.py`, with the step in the
# bookkeeping's kernel and outside it. Fitted on a CPU; a factor of 2 either way changes little.
_FUSED_TURN, _TURN, _CHEAP = 50_000, 75_000, 3000
_DEAR = 100_000
# A job is large if it takes some three times as long as compiling. Before it has run, that rests on
# guesses: its steps for each replica, and the engine's own operations in a step.
_LARGE_JOB, _STEPS, _BOOKKEEPING = 3 * 10**10, 200, 400
_STEERED_JOB = 30  # A tilt takes longer to compile, and gains less from sizes of its own.
_GROUP, _SPARE_BYTES = 32, 2**23
_CACHED_BYTES = 2**21  # In a larger pool, cheap steps wait for memory.
_FREE_LANES = 2**15  # On a GPU, a cheap kernel over so many should take no longer than its launch.


class TooLargeError(MemoryError, ValueError):
    """The request needs more memory than the device has."""


class Sizes(NamedTuple):
    """The sizes and the form of one compiled loop."""

    pool: int  # Room for runs in progress.
    n_open: int  # How much of it to use. It is a `Count`.
    lanes: int  # Room for replicas that are stepped side by side.
    n_lanes: int  # How much of it to use. It is a `Count`.
    group: int  # Those of them that take their steps together. Rounding may depend on it.
    window: int  # The most replicas that a run has in the queue and the lanes.
    max_births: int  # Children that a run makes in a turn.
    turns: int  # Between two looks for finished runs.
    overhead: float  # What a turn costs besides its steps, in steps of all lanes.
    lanes_last: bool  # See `layout.py`.
    cheap: bool  # Whether launching a step's kernels costs more than XLA's best code gains.
    fused: bool  # Whether a block of steps is one kernel; see `fusing.py`.
    divided: bool  # Whether a turn is several kernels, which compile sooner and run a tenth slower.
    operations: float  # In a step, with its level, sets and observables.
    run_bytes: int
    result_bytes: int


class _Profile(NamedTuple):
    operations: float
    cheap: bool
    small: bool
    fusable: bool
    has_matrices: bool
    point_bytes: int
    run_bytes: int
    result_bytes: int


def choose_sizes(
    plan: Plan, n_runs: int, pool_size: int | None, *, n_results: int | None = None, copies: int = 1
) -> Sizes:
    """Size a pool that is to make `n_runs` runs.

    Memory must hold `copies` such pools and `n_results` results, by default `n_runs`.
    """
    profile, platform = _profile(plan), plan.platform
    fused = platform.serial and profile.cheap and profile.fusable
    hosted = plan.chain.at_rest is not None  # Idle lanes are free, and a call to the host is dear.
    turn = 0 if hosted else (_FUSED_TURN if fused else _TURN) / profile.operations
    retiring = _retiring(plan)
    # The replicas that a run has moving, on average. It starts with all that have retired, and
    # must wait for the slowest.
    moving = 1 + (retiring - 1) / 3
    room = pool_size or max(1, platform.pool_bytes // profile.run_bytes)
    lanes, n_open = _fitted(plan, profile, turn, n_runs, moving, min(n_runs, room))
    pool = n_open = min(n_runs, pool_size) if pool_size else n_open
    group = min(lanes, _GROUP) if fused else lanes

    # A job takes the usual sizes, whose code may be compiled already, unless its own would pay.
    steers = plan.chain.steer is not None
    most = min(platform.lane_bytes / max(profile.point_bytes, 1), _usual(profile, steers))
    usual = _power_of_two(most)
    usual_group, steps = min(usual, _GROUP) if fused else usual, _STEPS * int(plan.n_rep) * n_runs
    busy = min(n_runs * moving, lanes)
    idling = profile.operations * (max(usual_group, busy) + turn) / busy
    small = steps * (idling + _BOOKKEEPING) < _LARGE_JOB * (_STEERED_JOB if steers else 1)
    # Spare lanes spread a turn's overhead, but cost more than that if their idle steps are dear.
    n_lanes = lanes if profile.operations > _BOOKKEEPING else platform.lanes
    if divided := platform.serial and not hosted and small:
        lanes, group, spare = usual, usual_group, _SPARE_BYTES // profile.run_bytes
        pool = min(pool_size or max(128, 3 * lanes // 2), max(n_runs, spare), room)
        enough = pool_size or max(64, math.ceil(1.5 * lanes / moving))
        n_open = n_runs if n_runs <= pool else min(pool, enough)
    batch = max(32, min(plan.capacity // 8, 128)) if platform.serial else 2 + 2 * (lanes > 2 * pool)
    batch = _power_of_two(retiring) if retiring > 2 * batch else batch
    sizes = Sizes(
        pool=pool,
        n_open=Count(n_open),
        lanes=lanes,
        n_lanes=Count(min(max(n_lanes, group), lanes)),
        group=group,
        window=min(
            max(batch * (2 - platform.serial), 4 * lanes // pool), plan.capacity, _LARGEST_WINDOW
        ),
        max_births=min(batch, plan.capacity),
        turns=1 if plan.capacity < 8 or plan.never_splits else platform.turns,
        overhead=min(turn / lanes, 4),
        lanes_last=profile.small,
        cheap=profile.cheap,
        fused=fused,
        divided=divided,
        operations=profile.operations,
        run_bytes=profile.run_bytes,
        result_bytes=profile.result_bytes,
    )
    # Starting and finishing runs each take a second copy of the pool.
    results = (n_runs if n_results is None else n_results) * profile.result_bytes
    _check_memory(3 * copies * pool * profile.run_bytes, results)
    if plan.capacity > MAX_SLOTS:
        raise ValueError(f"n_rep and capacity must be at most {MAX_SLOTS:,}; use more runs.")
    if pool * (plan.capacity + 32) >= 2**31:
        raise ValueError("pool_size times n_rep must be below 2**31; lower pool_size.")
    return sizes


def _fitted(
    plan: Plan, profile: _Profile, turn: float, n_runs: int, moving: float, most_runs: int
) -> tuple[int, int]:
    """The lanes and the pool that suit this very job."""
    platform, hosted = plan.platform, plan.chain.at_rest is not None
    wanted = most_runs * moving
    if not platform.serial and profile.cheap and not hosted:  # Then no replica waits for a lane.
        wanted = max(wanted, min(4 * wanted, _FREE_LANES))
    limits = [platform.lane_bytes / max(profile.point_bytes, 1), wanted]
    limits.append(_HOST_BATCH if hosted else platform.lanes)
    if platform.serial and not hosted:
        # Wide lanes spread a turn's overhead, but idle while the last runs of a batch end.
        per_run = moving / 2 if profile.cheap else max(moving / 4, min(moving / 2, 1))
        limits += [n_runs * per_run, max(32, math.sqrt(4 * turn * n_runs * moving))]
        if profile.cheap and profile.fusable:
            limits.append(max(_GROUP, _CACHED_BYTES / profile.run_bytes * moving / 1.5))
    lanes = _power_of_two(min(limits))
    if platform.serial and profile.operations > _DEAR and lanes == _VECTOR and not hosted:
        lanes = 1  # Most of so few would idle, and such a step fills the vectors by itself.
    enough = max(64, math.ceil((1.5 if platform.serial else 1) * lanes / moving))
    together = platform.serial and n_runs <= 1.5 * enough  # Runs that start together end together.
    return lanes, most_runs if together else min(most_runs, enough)


def _usual(profile: _Profile, steers: bool) -> int:
    # Such a step is many small kernels, or calls a library, and either has a fixed cost.
    if (steers or profile.has_matrices) and _CHEAP <= profile.operations < _DEAR / 4:
        return 64
    return 32 if not profile.cheap else 256 if profile.fusable else 64


def _power_of_two(n: float) -> int:
    return max(_VECTOR, 2 ** round(math.log2(n)))


def pools_that_fit(sizes: Sizes) -> int:
    """In half of the device's memory."""
    return int(min(device_memory() / (6 * sizes.pool * sizes.run_bytes), 2**20))


@remembered
def _profile(plan: Plan) -> _Profile:
    chain, record = plan.chain, plan.record

    def step(point: Point, word: jax.Array) -> Any:
        return chain.advance(point, chain.draw(Words(word, word), word.astype(jnp.int32)))

    def look(point: Point) -> Any:
        return chain.level(point), chain.place(point)

    like, point_bytes = chain.point_like, n_bytes(chain.point_like)
    stepping, looking = jax.make_jaxpr(step)(like, jnp.uint32(0)), jax.make_jaxpr(look)(like)
    folding = jax.make_jaxpr(lambda point: chain.next_folds(point.folds, point.state))(like)
    operations = compiler.operations(stepping.jaxpr) + compiler.operations(looking.jaxpr)
    small = chain.is_small
    fits = compiler.suits if small else lambda jaxpr: all(map(compiler.is_safe, jaxpr.eqns))
    path = 0 if record.paths is None else (record.paths + 1) * n_bytes(like.state)
    records = plan.capacity * path + 12 * (record.genealogy or 0) + 8 * (record.history or 0)
    return _Profile(
        operations=operations + compiler.operations(folding.jaxpr),
        cheap=operations < _CHEAP,  # It can change rounding, so no observable has a say.
        small=small,
        fusable=all(fits(part.jaxpr) for part in (stepping, looking, folding)),
        has_matrices=any(
            equation.primitive.name in ("dot_general", "custom_linear_solve")
            for part in (stepping, looking)
            for equation in compiler.equations(part.jaxpr)
        ),
        point_bytes=point_bytes,
        run_bytes=plan.capacity * ((1 + plan.redraw_crossing) * point_bytes + 20) + records,
        result_bytes=32 + 3 * n_bytes(chain.values_like) + records,
    )


def _retiring(plan: Plan) -> float:
    """About how many replicas retire at an iteration."""
    rule = plan.level_rule
    if isinstance(rule, Lowest | rules.KthLowest):
        return max(rule.k, plan.n_rep * plan.chain.tying)
    if isinstance(rule, rules.RandomSubset):
        return max(1, plan.n_rep * rule.k / (rule.size + 1))
    return max(1, plan.n_rep / 2)


def _check_memory(pool: int, results: int) -> None:
    if pool + results > (available := device_memory()):
        raise TooLargeError(
            f"This request needs about {as_size(pool + results)} of memory, and the device has "
            f"{as_size(available)}. The replicas take {as_size(pool)}: lower n_rep or pool_size. "
            f"The results take {as_size(results)}: lower n_runs, record less, or store a study."
        )
