"""How long the whole call will take, for steps that are expensive."""

import math

from jams.estimating import decisions, sizes
from jams.estimating.evidence import Evidence
from jams.estimating.learning_costs import learning_seconds, training_seconds
from jams.policy import Policy

_UNITS = (("days", 86_400), ("hours", 3600), ("min", 60), ("s", 1))
_LONG = 120.0  # A forecast of more than this many seconds is printed on a line of its own.
_NARROWER = 3.0  # It is printed again if either end of its range moves inward by this factor.


def seconds_to_come(
    evidence: Evidence, action: decisions.Action, policy: Policy
) -> tuple[float, float] | None:
    """The least and the most time that is left, from the start of this action.

    None if nothing new is known.
    """
    tuned, traits = policy.slow, evidence.traits
    if not traits.expensive or traits.to_measure or not traits.n_walkers:
        return None
    least, most = (x * learning_seconds(evidence, policy) for x in tuned.with_learning)
    match action:
        case decisions.Try() if traits.slow and not evidence.pilots:
            steps = tuned.common_cycles * traits.steps_per_cycle / evidence.target**2
            return min(steps * traits.seconds_per_step, least), most
        case decisions.Explore() if traits.slow or traits.shoots:
            return least, most
        case decisions.Explore():
            return learning_seconds(evidence, policy) - training_seconds(evidence, policy), most
        case decisions.Train():
            return least, most
        case decisions.Try(method) | decisions.Finish(method) if method in evidence.pilots:
            pilot = evidence.pilots[method]
            seconds = sizes.runs_needed(method, evidence, policy) * pilot.seconds_per_run
            if seconds < math.inf:
                return seconds * tuned.with_pilot[0], seconds * tuned.with_pilot[1]
    return None


def is_worth_announcing(forecast: tuple[float, float], last: tuple[float, float]) -> bool:
    """Whether a range of seconds has moved or narrowed much since the last one that was printed."""
    (least, most), (low, high) = forecast, last
    has_moved = not low <= (least + most) / 2 <= high
    is_narrower = least > _NARROWER * low or _NARROWER * most < high
    return max(most, high) > _LONG and (has_moved or is_narrower)


def as_text(least: float, most: float) -> str:
    return f"{_duration(least)} to {_duration(most)} in all"


def _duration(seconds: float) -> str:
    name, unit = next((name, unit) for name, unit in _UNITS if seconds >= 2 * unit or unit == 1)
    return f"{float(f'{seconds / unit:.2g}'):,.10g} {name}"
