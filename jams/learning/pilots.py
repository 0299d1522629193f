"""A pilot: the mean, variance and cost of one method, as estimated from some runs."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jams.analysis.summary import summarize_one
from jams.policy import Policy
from jams.result import Result


class Pilot(NamedTuple):
    """Plain numbers, so that choices can be tested on invented ones.

    Attributes:
        error: The relative error of the mean. It is infinite if no run reached B.
        effective: The number of runs, or with few runs of families, that carry the mean.
        tail_index: Hill's estimate of the tail index, or NaN.
        log_spread: The standard deviation of log p that the upper half of the runs shows, or NaN.
        n_batches: The calls that made these runs and, at smaller sizes, earlier ones.
        log_chance: The logarithm of one path's probability of reaching B. For a time, the mean
            itself is a rate.
        steps_per_cycle: For a time, the steps from one exit to the next.
    """

    n_rep: int
    n_runs: int
    log_mean: float
    error: float
    effective: float
    steps_per_run: float
    seconds_per_step: float
    tail_index: float = math.nan
    log_spread: float = math.nan
    n_batches: int = 1
    log_chance: float = -math.inf
    steps_per_cycle: float = math.nan

    @classmethod
    def of(cls, result: Result, n_rep: int, seconds_per_step: float) -> "Pilot":
        """It raises a `ValueError` if a run has failed."""
        summary, log_p = summarize_one(result), np.asarray(result.log_p, np.float64)
        spread = math.nan
        if (median := np.median(log_p)) > -math.inf:
            spread = float(np.maximum(log_p - median, 0).mean()) * math.sqrt(2 * math.pi)
        return cls(
            n_rep=n_rep,
            n_runs=summary.n_runs,
            log_mean=summary.log_mean,
            error=summary.relative_error if summary.relative_error >= 0 else math.inf,
            effective=float(np.fmax(summary.effective_families, summary.effective_runs)),
            steps_per_run=summary.steps_per_run,
            seconds_per_step=seconds_per_step,
            tail_index=summary.tail_index,
            log_spread=spread,
        )

    @property
    def variance(self) -> float:
        """The variance of one run, divided by the square of the mean."""
        return self.error**2 * self.n_runs

    @property
    def replica_variance(self) -> float:
        return self.variance * self.n_rep

    @property
    def seconds_per_run(self) -> float:
        return max(self.steps_per_run, 1) * self.seconds_per_step

    def is_heavy(self, policy: Policy) -> bool:
        """Whether larger runs than these are to be expected."""
        tuned = policy.sizing
        return self.replica_variance > tuned.heavy_variance or self.tail_index < tuned.heavy_index

    def log_least(self, policy: Policy) -> float:
        """The lowest log p that is consistent with this pilot. With too few runs, any value is."""
        if not self.effective >= policy.verdicts.check_runs:
            return -math.inf
        return self.log_mean - policy.verdicts.check_errors * self.error - 1e-3

    def is_below(self, log_p: float, policy: Policy) -> bool:
        """Whether it is clearly lower, and so has missed a way to B or a tail."""
        return self.log_mean + policy.spending.too_low_errors * self.error + 1e-3 < log_p


def consensus(pilots: Iterable[Pilot], policy: Policy) -> float:
    """The median of their log p, or more if one of them is clearly higher.

    Heavy tails make runs look precise and low, so each pilot is judged against this value.
    """
    if not (found := [x for x in pilots if x.log_mean > -math.inf]):
        return -math.inf
    median = float(np.median([x.log_mean for x in found]))
    return max(median, *(x.log_least(policy) for x in found))
