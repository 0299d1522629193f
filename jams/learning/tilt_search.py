"""Which tilt to try next, and which was best. `jams.tilted` and `jams.estimate` both use this."""

import enum
import math
from collections.abc import Mapping
from typing import NamedTuple

from jams.learning.pilots import Pilot
from jams.policy import Policy


class Variant(enum.Enum):
    """What happens to a path once the rare part is over; see `tilt_rule.py`."""

    PLAIN = "plain"
    THINNED = "thinned"  # Only some paths go on.
    COARSE = "coarse"  # Light paths make room, so that heavy ones are split.


class Setting(NamedTuple):
    strength: float
    variant: Variant

    def __str__(self) -> str:
        variant = "" if self.variant is Variant.PLAIN else f", {self.variant.value}"
        return f"strength {self.strength:g}{variant}"


def next_setting(tried: Mapping[Setting, Pilot], log_p: float, policy: Policy) -> Setting | None:
    """Each variant at full strength, then the best one at lower strengths while those gain.

    The weakest tilt is always tried. Its weights are about the roots of the full ones, and
    splitting does the rest of the work, so it shows a tail that the others hide.
    `log_p` is the `consensus` of all pilots, with a tilt or without. None ends the search.
    """
    full, *weaker = policy.tilting.strengths
    if (first := tried.get(Setting(full, Variant.PLAIN))) is None:
        return Setting(full, Variant.PLAIN)
    settings = [Setting(weaker[-1], Variant.PLAIN)]
    if first.replica_variance > policy.tilting.tight_variance or first.is_below(log_p, policy):
        best = best_setting(tried, log_p, policy)
        settings += [Setting(full, variant) for variant in Variant]
        settings += [best._replace(strength=x) for x in weaker if x < best.strength][:1]
    return next((setting for setting in settings if setting not in tried), None)


def best_setting(tried: Mapping[Setting, Pilot], log_p: float, policy: Policy) -> Setting:
    return min(tried, key=lambda setting: work(tried[setting], setting, log_p, policy))


def work(pilot: Pilot, setting: Setting | None, log_p: float, policy: Policy) -> float:
    """Variance times seconds, with what the pilot may have missed. None stands for no tilt."""
    if not pilot.error < math.inf:
        return math.inf
    tuned, variance = policy.tilting, pilot.variance
    if not math.isnan(pilot.log_spread):
        steady = math.expm1(min(pilot.log_spread**2, 100))
        variance = variance ** (1 - tuned.steadiness) * steady**tuned.steadiness
    factor = policy.spending.too_low_factor if pilot.is_below(log_p, policy) else 1
    if setting is not None:
        factor *= tuned.least_gain
        factor /= tuned.splitting_discount if setting.variant is Variant.COARSE else 1
    return (variance + 1e-12) * pilot.seconds_per_run * factor
