"""Intervals for a few runs, from their genealogy. docs/statistics.md derives the formula."""

import math
from typing import Any, NamedTuple

import numpy as np

from jams.analysis.skew import Z_95
from jams.analysis.tally import Floats
from jams.result import Result

# No variance is taken to be below this share of the sum of the families' squared shares.
_LEAST = 0.1


class Spread(NamedTuple):
    """The uncertainty of the mean of some runs."""

    variance: Any  # Divided by the square of the mean.
    effective: Any  # The number of equal families that would be as concentrated.

    def bounds(self) -> tuple[Any, Any]:
        """The ends of the 95% interval, divided by the estimate.

        The estimate is about log-normal, and so is more often too low than too high.
        """
        half = student(self.effective) * np.sqrt(self.variance)
        return np.exp(self.variance / 2 - half), np.exp(self.variance / 2 + half)


def student(effective: Any) -> Any:
    """The 97.5% quantile for a variance from so many terms, by its expansion to first order."""
    return Z_95 + (Z_95**3 + Z_95) / (4 * np.maximum(effective, 1))


def spread_of(runs: Result | None) -> Spread | None:
    """The spread of the runs' mean. None if they have no genealogy, or are all zero."""
    if runs is None or runs.families is None or not (shares := shares_of(runs)).any():
        return None
    found = runs.families
    squares = shares**2 @ (1 / np.maximum(np.asarray(found.effective, np.float64), 1))
    variance, least = np.asarray([found.variance, found.least_variance], np.float64) @ shares**2
    if not math.isfinite(variance):
        return None
    return Spread(float(max(variance, least, _LEAST * squares)), float(1 / squares))


def shares_of(runs: Result) -> Floats:
    log_p = np.asarray(runs.log_p, np.float64)
    if not np.isfinite(log_p).any():
        return np.zeros(len(log_p))
    return (p := np.exp(log_p - log_p.max())) / p.sum()


def variance_given_b(runs: Result, name: str, effective: float) -> Floats | None:
    """The variance of an observable's mean given B.

    It is NaN if one family holds nearly all of B.
    """
    if runs.families is None or name not in runs.families.given_b:
        return None
    shares, values = shares_of(runs), np.asarray(runs.given_b[name], np.float64)
    between = (values - np.tensordot(shares, values, 1)) ** 2
    total = np.tensordot(shares**2, np.asarray(runs.families.given_b[name], float), 1)
    total += np.tensordot(shares**2 / np.maximum(runs.families.effective, 1), between, 1)
    return total * (effective / (effective - 1) if effective > 1.5 else np.nan)


def relative_variance(runs: Result, name: str) -> Floats | None:
    """The relative variance of a tracked observable's mean over all replicas."""
    if runs.families is None or name not in runs.families.observables:
        return None
    values = np.asarray(runs.observables[name], np.float64)
    shares = values / np.where(values.any(axis=0), values.sum(axis=0), 1)[None]
    found = (shares**2 * runs.families.observables[name]).sum(axis=0)
    return found if np.isfinite(found).all() else None
