"""Running totals from which a summary can be made, in constant memory."""

import math
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from jams.analysis.sources import count_statuses
from jams.common.rows import concatenate
from jams.result import Result, Status

Floats = NDArray[np.float64]

# How many of the largest estimates are kept for the tail index.
TAIL = 3000
# With fewer runs than this, their spread is too uncertain to give an error.
FEW_RUNS = 30


class Moments:
    """The weighted mean of some values, and their squared deviations from it.

    With weights w, `spread` is the sum of w² (x - mean)². Pieces are merged
    about their own means, so that nothing cancels.
    """

    def __init__(self) -> None:
        self.weight = self.squared_weight = 0.0
        self.mean = self.lean = self.spread = np.zeros(())

    def add(self, values: Floats, weights: Floats) -> None:
        if (weight := float(weights.sum())) == 0:
            return
        w = weights.reshape(-1, *[1] * (values.ndim - 1))
        own_mean = (w * values).sum(axis=0) / weight
        mean = self.mean + (own_mean - self.mean) * (weight / (self.weight + weight))
        shift, deviation = self.mean - mean, w * (values - mean)
        self.spread = self.spread + shift * (2 * self.lean + shift * self.squared_weight)
        self.spread = self.spread + (deviation**2).sum(axis=0)
        self.lean = self.lean + shift * self.squared_weight + (w * deviation).sum(axis=0)
        self.mean, self.weight = mean, self.weight + weight
        self.squared_weight += float((weights**2).sum())

    def scale_values(self, factor: float) -> None:
        self.mean, self.lean = self.mean * factor, self.lean * factor
        self.spread = self.spread * factor**2

    def scale_weights(self, factor: float) -> None:
        self.weight, self.squared_weight = self.weight * factor, self.squared_weight * factor**2
        self.lean, self.spread = self.lean * factor**2, self.spread * factor**2

    def std_error(self, n: int) -> Floats:
        """The standard error of the mean of `n` runs. Unequal weights use the delta method."""
        if n < 2:
            return np.full(self.mean.shape, np.nan)
        return np.sqrt(np.maximum(self.spread, 0) * n / (n - 1)) / self.weight


class Tally:
    """Running totals over runs. To avoid underflow, their unit is the largest estimate so far."""

    def __init__(self) -> None:
        self.counts: Counter[Status] = Counter()
        self.n_nonzero = 0
        self.n_steps = 0.0
        self.log_unit = -math.inf
        self.log_largest: Floats = np.empty(0)
        self.p = Moments()
        self.p_cubes = 0.0  # The sum of (p - mean)³.
        self.observables: dict[str, Moments] = {}
        self.given_b: dict[str, Moments] = {}
        self.few: Result | None = None  # The runs themselves, while they are few.

    @property
    def n_runs(self) -> int:
        return self.counts.total()

    @property
    def failed(self) -> bool:
        return any(status.failed for status in self.counts)

    @property
    def relative_error(self) -> float:
        return float(self.p.std_error(self.n_runs) / self.p.mean) if self.n_nonzero else math.nan

    @property
    def largest_share(self) -> float:
        """The largest run's share of the sum. The unit is that run's estimate."""
        return 1 / float(self.p.mean * self.n_runs) if self.n_nonzero else math.nan

    @property
    def effective_runs(self) -> float:
        """(sum of p)² / sum of p²: the number of equal runs that would be as concentrated."""
        if not self.n_nonzero:
            return 0.0
        return self.n_runs / float(1 + self.p.spread / (self.n_runs * self.p.mean**2))

    @property
    def tail_index(self) -> float:
        """Hill's estimate of α in P(p > x) ~ x^-α, from the largest 3 sqrt(N) runs.

        Below 2, the runs behave as if their variance were infinite.
        """
        n = min(int(3 * math.sqrt(self.n_runs)), self.n_nonzero // 5, TAIL)
        if n < 10:
            return math.nan
        excess = float(np.mean(self.log_largest[:n] - self.log_largest[n]))
        return 1 / excess if excess > 0 else math.inf

    def add(self, result: Result) -> None:
        self.counts += count_statuses(result)
        if self.failed:
            return
        earlier = [] if self.few is None else [self.few]
        self.few = concatenate([*earlier, result]) if self.n_runs < FEW_RUNS else None
        log_p = np.asarray(result.log_p, np.float64)
        nonzero = log_p[log_p > -np.inf]
        self.n_nonzero += len(nonzero)
        self.n_steps += float(np.sum(result.n_steps, dtype=np.float64))
        self.log_largest = keep_largest(self.log_largest, nonzero, TAIL + 1)
        if len(nonzero) and self.log_largest[0] > self.log_unit:
            factor = math.exp(self.log_unit - self.log_largest[0])
            self.log_unit = float(self.log_largest[0])
            self.p.scale_values(factor)
            self.p_cubes *= factor**3
            for moments in self.given_b.values():
                moments.scale_weights(factor)

        ones = np.ones(len(log_p))
        p = np.exp(log_p - self.log_unit) if self.n_nonzero else 0 * ones
        n, mean, spread = self.p.weight, self.p.mean, self.p.spread
        self.p.add(p, ones)
        shift = mean - self.p.mean
        self.p_cubes += float(shift * (3 * spread + n * shift**2) + ((p - self.p.mean) ** 3).sum())
        for name, values in result.observables.items():
            self.observables.setdefault(name, Moments()).add(np.asarray(values, np.float64), ones)
            given_b = np.asarray(result.given_b[name], np.float64)
            self.given_b.setdefault(name, Moments()).add(given_b, p)


def keep_largest(kept: Floats, more: Floats, n: int) -> Floats:
    """The `n` largest of both, in decreasing order."""
    both = np.concatenate([kept, more])
    if len(both) > n:
        both = np.partition(both, -n)[-n:]
    return np.sort(both)[::-1]
