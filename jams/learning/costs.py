"""Predicts how long a plan's steps and its compilation take, without measuring them."""

from jams.compiler.native import targets
from jams.engine import Plan, has_lanes, profile_of
from jams.policy import POLICY

_TUNED = POLICY.costs
_FITTED_VECTOR = 64  # Bytes.


def seconds_per_step(plan: Plan) -> float:
    """The time for a step on one core of a CPU."""
    operations = profile_of(plan).operations
    if not has_lanes(plan):
        return _TUNED.xla_step + _TUNED.xla_operation * operations
    narrowness = _FITTED_VECTOR / targets.vector_bytes()
    return _TUNED.kernel_step + _TUNED.kernel_operation * operations * narrowness


def must_be_timed(plan: Plan) -> bool:
    """Whether an accelerator or a host callback takes the steps, whose cost is then unknown."""
    return not plan.platform.serial or plan.chain.at_rest is not None


def seconds_to_compile(plan: Plan) -> float:
    return _TUNED.kernel_compiling if has_lanes(plan) else _TUNED.xla_compiling
