"""How much work the scheduler does at a time, and in what form. None of it changes a run's law."""

import math
from typing import NamedTuple

import jax

from jams import rules
from jams.engine import lanewise
from jams.engine.chain import Chain, n_bytes
from jams.engine.cost import operations_per_step
from jams.engine.plan import Plan
from jams.result import Record

_VECTOR = 16

# A turn's bookkeeping for one lane, in the operations of `cost.py`. Fitted on a CPU
# to four models, on which a factor of 2 either way changed the speed by about a tenth.
_BOOKKEEPING, _FUSED_BOOKKEEPING = 5000, 2800

# A fused turn has no launches to spread over many runs. A small pool stays in the
# first-level cache, and has few lanes to leave idle while a batch ends.
_FUSED_POOL, _FUSED_SLOTS = 64, 4096


class Tuning(NamedTuple):
    """The sizes and the form of one compiled loop.

    Attributes:
        pool: Runs in progress at a time.
        lanes: Replicas of one run that are handled side by side.
        turns: Turns between two looks for finished runs.
        overhead: What a turn's bookkeeping costs, in steps.
        apart: Whether steps are taken a component at a time; see `components.py`.
        fused: Whether the turns between two refills are one kernel; see `fusing.py`.
    """

    pool: int
    lanes: int
    turns: int
    overhead: int
    apart: bool
    fused: bool


def tune(plan: Plan, chain: Chain, run_bytes: int, n_runs: int, pool_size: int | None) -> Tuning:
    platform = plan.platform
    apart = lanewise.step_is_small(chain, platform.unroll)
    fused = platform.hints and apart and _is_plain(plan) and lanewise.rest_is_small(chain)
    all_lanes = platform.lane_bytes // max(n_bytes(chain.point_like), 1)
    all_lanes, retiring = max(8, min(platform.lanes, all_lanes)), _retiring(plan)
    # A sweep thins out as its replicas arrive, so only a fraction of its lanes could stay busy.
    lanes = int(min(max(1, math.sqrt(retiring / 2), retiring / 16), all_lanes))
    if pool_size is None:
        pool = max(1, min(all_lanes // lanes, platform.pool_bytes // run_bytes))
        if fused:
            pool = min(pool, max(_FUSED_POOL, _FUSED_SLOTS // plan.capacity))
        elif n_bytes(chain.point_like) > 4 and pool > 1 and n_runs < 8 * pool:
            # The last runs of a batch leave the pool half empty. Unless steps are
            # as cheap as they get, that costs more than a smaller pool does.
            pool //= 2
        pool = math.ceil(n_runs / math.ceil(n_runs / pool))
        pool += -pool % _VECTOR if pool > (_VECTOR // 2 if fused else 2 * _VECTOR) else 0
    else:
        pool = min(pool_size, n_runs)
    # Lanes that a small pool leaves over go to ties, which can move together.
    spare = all_lanes // 8 // pool if not fused or pool <= 8 else 0
    lanes = 1 if plan.indexed else max(lanes, min(spare, math.ceil(4 * retiring), plan.capacity))
    turns = 1 if plan.n_rep < 8 or never_splits(plan) else 8
    bookkeeping = _FUSED_BOOKKEEPING if fused else _BOOKKEEPING
    bookkeeping *= 1 if plan.lowest_is_level and plan.equal_weights else 3
    overhead = min(1 + round(bookkeeping / operations_per_step(chain)), 64)
    return Tuning(pool, lanes, turns, overhead, apart, fused)


def _is_plain(plan: Plan) -> bool:
    """Whether the engine's own part of a turn can be fused. Other plans sort or scatter."""
    return (
        type(plan.level_rule) in (rules.KthLowest, rules.FixedLevels)
        and type(plan.stopping_rule) in (type(None), rules.AfterIterations)
        and plan.equal_weights
        and not plan.redraw_crossing
        and bool(plan.record == Record())
    )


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
