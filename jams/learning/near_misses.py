"""Paths that end in A just short of B, as they do at a deadline.

There q jumps from 0 to 1 over a tiny change of the level. A small network cannot represent that,
and would become flat instead. So training counts such a path as a fraction of an arrival, which
falls with the distance by which it missed. That changes only the level, and therefore only the
variance.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from numpy.typing import NDArray

from jams.common.rows import rows
from jams.policy import POLICY

_TUNED = POLICY.exploring
_ITERATIONS = 8  # Fixed-point iterations. Each one gains about a digit.


class Endings(NamedTuple):
    """How some weighted paths ended, in terms of the problem's own level."""

    level: NDArray
    log_weight: NDArray
    in_b: NDArray


class NearMisses(NamedTuple):
    threshold: ArrayLike  # The level at which B begins.
    slope: ArrayLike

    def log_q(self, level: Array) -> Array:
        """The logarithm of the fraction for which a path counts if it ends in A at this level."""
        return jnp.minimum(self.slope * (level - self.threshold), 0)


def near_misses(endings: Endings) -> NearMisses | None:
    """None if the level does not tell a near miss from the usual end of a path.

    The slope makes the usual end count for the square of what all ends count for. If the final
    level is Gaussian, that is the slope of its tail at B.
    """
    level, log_weight, in_b = rows(endings, endings.in_b | np.isfinite(endings.level))
    if not math.isfinite(threshold := float(level[in_b].min(initial=np.inf))):
        return None
    log_share = log_weight - np.logaddexp.reduce(log_weight)
    gap, log_p = np.maximum(threshold - level, 0), float(np.logaddexp.reduce(log_share[in_b]))
    if not (usual := float(gap @ np.exp(log_share))) > 0:
        return None
    log_total = log_p
    for _ in range(_ITERATIONS):
        slope = -2 * log_total / usual
        log_total = float(np.logaddexp.reduce(log_share - slope * gap))
    if log_total > _TUNED.near_miss_power * log_p:
        return None
    return NearMisses(*np.array([threshold, slope], jnp.result_type(float)))
