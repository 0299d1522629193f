"""From runs to an estimate with its interval."""

import dataclasses
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jams.analysis import diagnostics, families
from jams.analysis.skew import Z_95, differs, skewed_bounds
from jams.analysis.sources import Source, pieces, refuse_failures
from jams.analysis.tables import Rows, Tabular, from_log, numbers, with_error
from jams.analysis.tally import Moments, Tally
from jams.result import Status


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A mean over runs, with its standard error and 95% interval. Each is a float or an array."""

    mean: Any
    std_error: Any
    interval: tuple[Any, Any]

    @property
    def relative_error(self) -> Any:
        """`std_error` divided by the size of the mean. It is not finite where the mean is 0."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return jax.tree.map(np.divide, self.std_error, jax.tree.map(np.abs, self.mean))

    def __str__(self) -> str:
        if np.isnan(self.std_error).all() and not np.isnan(self.mean).all():
            return f"{numbers(self.mean)} (no interval from so few runs)"
        return f"{numbers(self.mean)} ± {numbers(self.std_error, 2)}"


@dataclasses.dataclass(frozen=True, repr=False)
class Summary(Tabular):
    """The estimate of p from independent runs, and how far to trust it.

    Attributes:
        mean: The mean of the runs' estimates.
        std_error: Its standard error.
        interval: The 95% interval. With 30 runs or more, it is 1.96 standard errors to each side.
        log_mean: The logarithm of the mean, for values that underflow.
        relative_error: `std_error / mean`, which is correct even if both underflow.
        n_runs: The number of runs.
        counts: The number of runs with each `Status`.
        warnings: Reasons to doubt the interval, in plain words.
        observables: E[φ] for each observable.
        given_b: E[φ | B before A] for each observable: a ratio of two unbiased means, with a bias
            of order 1 / n_runs. NaN if no run reached B.
        nonzero_share: The share of runs whose estimate is not 0 (the paper's R_N).
        largest_share: The largest run's share of the mean.
        effective_runs: The effective sample size, (sum of p)² / sum of p².
        tail_index: The exponent of a power law fitted to the largest runs, by Hill's method. Below
            2, the runs behave as if their variance were infinite.
        steps_per_run: The mean cost of a run, in transitions.
        variance_times_cost: One run's variance divided by p², times `steps_per_run`. It is the
            number of steps that a relative error of 1 takes; lower is better.
        skewed_interval: A 95% interval that allows for skew and a heavy tail. It is never below 0.
        log_skewed_interval: The logarithms of its ends, for values that underflow.
        effective_families: With fewer than 30 runs, the error comes from the replicas' genealogy,
            and the two intervals are the same. This is then the effective number of families that
            carry the mean. Otherwise it is NaN.
    """

    mean: float
    std_error: float
    interval: tuple[float, float]
    log_mean: float
    relative_error: float
    n_runs: int
    counts: Counter[Status]
    warnings: tuple[str, ...]
    observables: dict[str, Estimate]
    given_b: dict[str, Estimate]
    nonzero_share: float
    largest_share: float
    effective_runs: float
    tail_index: float
    steps_per_run: float
    variance_times_cost: float
    skewed_interval: tuple[float, float] = (math.nan, math.nan)
    log_skewed_interval: tuple[float, float] = (math.nan, math.nan)
    effective_families: float = math.nan

    @property
    def p(self) -> float:
        """The estimate of p, as in `Answer`. It is the same as `mean`."""
        return self.mean

    @property
    def log_p(self) -> float:
        """Its logarithm, as in `Answer`. It is the same as `log_mean`."""
        return self.log_mean

    def _table(self) -> tuple[Rows, Sequence[str]]:
        statuses = ", ".join(f"{n:,} {status.name}" for status, n in sorted(self.counts.items()))
        rows = [
            ("p", mean_text(self)),
            ("95% interval", interval_text(self)),
            *([("with skew", skewed)] if (skewed := skew_note(self)) else []),
            ("runs", f"{self.n_runs:,} ({statuses})"),
            *(
                [("families", f"{n:.1f} (effective number)")]
                if (n := self.effective_families) > 0
                else []
            ),
            ("steps per run", f"{self.steps_per_run:,.0f}"),
        ]
        for name, estimate in self.observables.items():
            rows += [(f"E[{name}]", str(estimate)), (f"E[{name} | B]", str(self.given_b[name]))]
        return rows, [f"Warning: {warning}" for warning in self.warnings]


def summarize_one(result: Source) -> Summary:
    tally = Tally()
    for piece in pieces(result):
        tally.add(piece)
    return summary_of(tally)


def summary_of(tally: Tally) -> Summary:
    refuse_failures(tally.counts)
    n = tally.n_runs
    p, relative_error = _estimate(tally.p, n, math.exp(tally.log_unit)), tally.relative_error
    given_b = {name: _estimate(moments, tally.n_nonzero) for name, moments in tally.given_b.items()}
    if not tally.n_nonzero:
        unknown = {name: moments.mean * np.nan for name, moments in tally.observables.items()}
        given_b = {name: Estimate(x, x, (x, x)) for name, x in unknown.items()}
    log_mean = tally.log_unit + math.log(tally.p.mean) if tally.n_nonzero else -math.inf
    bounds: Any = skewed_bounds(tally) if tally.n_nonzero else p.interval
    if (spread := families.spread_of(tally.few)) is not None:
        relative_error, bounds = math.sqrt(spread.variance), tuple(map(float, spread.bounds()))
        p = Estimate(p.mean, p.mean * relative_error, (p.mean * bounds[0], p.mean * bounds[1]))
        given_b = {name: _by_family(x, tally, name, spread) for name, x in given_b.items()}
    with np.errstate(divide="ignore"):
        low, high = log_mean + np.log(bounds)
    return Summary(
        mean=p.mean,
        std_error=p.std_error,
        interval=p.interval,
        log_mean=log_mean,
        relative_error=relative_error,
        n_runs=n,
        counts=tally.counts.copy(),
        warnings=diagnostics.warnings(tally, spread),
        observables={name: _estimate(moments, n) for name, moments in tally.observables.items()},
        given_b=given_b,
        nonzero_share=tally.n_nonzero / n,
        largest_share=tally.largest_share,
        effective_runs=tally.effective_runs,
        tail_index=tally.tail_index,
        steps_per_run=tally.n_steps / n,
        variance_times_cost=relative_error**2 * tally.n_steps,
        skewed_interval=(math.exp(low), math.exp(high)),
        log_skewed_interval=(float(low), float(high)),
        effective_families=math.nan if spread is None else spread.effective,
    )


def mean_text(summary: Summary) -> str:
    return with_error(from_log(summary.log_mean), summary.relative_error)


def interval_text(summary: Summary) -> str:
    half = Z_95 * summary.relative_error
    if math.isnan(half):
        return "none"
    if summary.effective_families > 0:
        return _skewed_text(summary)
    low, high = (from_log(summary.log_mean, 1 + side * half) for side in (-1, 1))
    return f"[{low}, {high}]"


def skew_note(summary: Summary) -> str:
    """The text of the skewed interval, or "" if it is close to the normal one."""
    low, high = (math.exp(end - summary.log_mean) for end in summary.log_skewed_interval)
    if summary.effective_families > 0 or not differs((low, high), summary.relative_error):
        return ""
    return _skewed_text(summary)


def _skewed_text(summary: Summary) -> str:
    low, high = (math.exp(end - summary.log_mean) for end in summary.log_skewed_interval)
    ends = ", ".join(map(from_log, summary.log_skewed_interval))
    return f"[{ends}] ({100 * (low - 1):+.3g}%, {100 * (high - 1):+.3g}%)"


def _by_family(found: Estimate, tally: Tally, name: str, spread: families.Spread) -> Estimate:
    runs: Any = tally.few
    if (variance := families.variance_given_b(runs, name, spread.effective)) is None:
        return found
    error = np.sqrt(variance)[()]
    half = families.student(spread.effective - 1) * error
    return Estimate(found.mean, error, (found.mean - half, found.mean + half))


def _estimate(moments: Moments, n: int, unit: float = 1.0) -> Estimate:
    mean, error = (
        float(x) if np.ndim(x) == 0 else x
        for x in (moments.mean * unit, moments.std_error(n) * unit)
    )
    return Estimate(mean, error, (mean - Z_95 * error, mean + Z_95 * error))
