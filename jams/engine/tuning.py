"""How much work the scheduler does at a time. None of it changes any run's result."""

import math
from typing import NamedTuple

import jax

from jams import rules
from jams.engine.plan import Plan

_VECTOR = 16

# A turn's bookkeeping for one lane, in the operations of `cost.py`. Fitted on a CPU
# to four models, on which a factor of 2 either way changed the speed by about a tenth.
_BOOKKEEPING = 5000


class Platform(NamedTuple):
    """What suits a kind of device.

    Attributes:
        lanes: Replicas stepped side by side, if their states are small.
        lane_bytes: The most that the lanes' states may take.
        pool_bytes: The most that a pool of several runs may take.
        block: The steps between two rounds of bookkeeping. None lets it follow the paths.
        unroll: How many of a block's steps are written out in one trip of its loop.
    """

    lanes: int
    lane_bytes: int
    pool_bytes: int
    block: int | None
    unroll: int


# Measured: the lanes and their runs' levels stay in the second-level cache, and
# unrolling slows a CPU down.
CPU = Platform(lanes=512, lane_bytes=2**17, pool_bytes=2**26, block=None, unroll=1)

# Not measured. There are enough lanes to hide the launch of a kernel. Blocks have a fixed
# length, since a loop whose length depends on data makes a GPU wait for its host. Unrolling
# lets steps share a kernel, at a cost in compiling.
ACCELERATOR = Platform(lanes=2**16, lane_bytes=2**27, pool_bytes=2**30, block=16, unroll=4)


class Tuning(NamedTuple):
    """The sizes of one compiled loop.

    Attributes:
        pool: Runs in progress at a time.
        lanes: Replicas of one run that are handled side by side.
        turns: Turns between two looks for finished runs.
        block: See `Platform`.
        unroll: See `Platform`.
        overhead: What a turn's bookkeeping costs, in steps.
    """

    pool: int
    lanes: int
    turns: int
    block: int | None
    unroll: int
    overhead: int


def current_platform() -> Platform:
    return CPU if jax.default_backend() == "cpu" else ACCELERATOR


def tune(
    plan: Plan,
    point_bytes: int,
    operations: float,
    run_bytes: int,
    n_runs: int,
    pool_size: int | None,
) -> Tuning:
    platform = current_platform()
    all_lanes = max(8, min(platform.lanes, platform.lane_bytes // max(point_bytes, 1)))
    retiring = _retiring(plan)
    # A sweep thins out as its replicas arrive, so only a fraction of its lanes could stay busy.
    lanes = int(min(max(1, math.sqrt(retiring / 2), retiring / 16), all_lanes))
    if pool_size is None:
        pool = max(1, min(all_lanes // lanes, platform.pool_bytes // run_bytes))
        # The last runs of a batch leave the pool half empty. Unless steps are as
        # cheap as they get, that costs more than a smaller pool does.
        if point_bytes > 4 and pool > 1 and n_runs < 8 * pool:
            pool //= 2
        pool = math.ceil(n_runs / math.ceil(n_runs / pool))
        pool += -pool % _VECTOR if pool > 2 * _VECTOR else 0
    else:
        pool = min(pool_size, n_runs)
    # Lanes that a small pool leaves over go to ties, which can move together.
    lanes = max(lanes, min(all_lanes // 8 // pool, math.ceil(4 * retiring), plan.capacity))
    lanes = 1 if plan.indexed else lanes
    short_runs = plan.n_rep < 8 or never_splits(plan)
    bookkeeping = _BOOKKEEPING * (1 if plan.lowest_is_level and plan.equal_weights else 3)
    overhead = min(1 + round(bookkeeping / operations), 64)
    return Tuning(pool, lanes, 1 if short_runs else 8, platform.block, platform.unroll, overhead)


def never_splits(plan: Plan) -> bool:
    rule = plan.level_rule
    return isinstance(rule, rules.FixedLevels) and jax.numpy.size(rule.levels) == 0


def _retiring(plan: Plan) -> float:
    """About how many replicas retire at an iteration."""
    rule = plan.level_rule
    if isinstance(rule, rules.KthLowest):
        return rule.k
    if isinstance(rule, rules.RandomSubset):
        return plan.n_rep * rule.k / (rule.size + 1)
    return plan.n_rep / 2
