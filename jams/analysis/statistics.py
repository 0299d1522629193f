"""The statistics with which the paper examines a heavy-tailed estimator."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jams.analysis.sources import Source, valid_pieces
from jams.analysis.summary import Z_95, Summary, summarize_one
from jams.analysis.tally import Floats, Tally, keep_largest
from jams.common.arguments import as_count, as_scalar
from jams.common.rows import n_rows
from jams.result import Result

MIXED = "mixed"


class RunningMean(NamedTuple):
    """The mean of the first `n_runs` runs, and the full width `delta` of its 95% interval."""

    n_runs: NDArray[np.int64]
    mean: Floats
    delta: Floats


class Extremes(NamedTuple):
    """The means over the largest runs and over all the others."""

    largest: float
    rest: float


class Channels(NamedTuple):
    """The runs, grouped by the channels that their paths to B took.

    Attributes:
        nonzero_share: The share of runs that reached B at all (R_N).
        share: Among those, the share that took one channel only, or "mixed" (ρ).
        mean: The mean estimate of p within each such group; NaN if it is empty.
    """

    nonzero_share: float
    share: dict[str, float]
    mean: dict[str, float]


def running_mean(result: Source, n_points: int = 200) -> RunningMean:
    """The mean and δ_N as runs accumulate, at about `n_points` values of N on a log scale.

    δ_N is the paper's: twice 1.96 times the standard deviation (without Bessel's
    correction) over sqrt(N).
    """
    found = []
    for tally in running_tallies(result, as_count("n_points", n_points)):
        unit, n = math.exp(tally.log_unit), tally.n_runs
        delta = unit * 2 * Z_95 * math.sqrt(max(float(tally.p.spread), 0)) / n
        found.append((n, unit * float(tally.p.mean), delta))
    return RunningMean(*map(np.array, zip(*found, strict=True)))


def running_tallies(result: Source, n_points: int) -> Iterator[Tally]:
    """Yields the same tally as it grows. It leaves out the observables."""
    total = sum(n_rows(piece) for piece in valid_pieces(result))
    marks = iter(np.unique(np.geomspace(total, 1, n_points).round().astype(np.int64)).tolist())
    tally, mark = Tally(), next(marks)
    for piece in valid_pieces(result):
        piece = dataclasses.replace(piece, observables={}, given_b={})
        while mark and n_rows(piece):
            wanted = mark - tally.n_runs
            tally.add(piece[:wanted])
            piece = piece[wanted:]
            if tally.n_runs == mark:
                yield tally
                mark = next(marks, 0)


def extremes(result: Source, n_largest: int) -> Extremes:
    """The mean of the `n_largest` largest runs (the paper's N₀), and the mean of the others."""
    n_largest = as_count("n_largest", n_largest)
    largest, rest, n = np.empty(0), 0.0, 0
    for piece in valid_pieces(result):
        # The other runs are summed as they drop out, because the total minus the largest could
        # round to 0.
        both = keep_largest(largest, _estimates(piece), n_largest + n_rows(piece))
        largest, rest, n = both[:n_largest], rest + both[n_largest:].sum(), n + n_rows(piece)
    if n_largest >= n:
        raise ValueError(f"n_largest must be less than the {n:,} runs; got {n_largest:,}.")
    return Extremes(float(largest.mean()), float(rest / (n - n_largest)))


def channels(result: Source, names: Sequence[str] = ("upper", "lower")) -> Channels:
    """Group the runs by the channel that they took.

    `names` are observables, each of which is 1 for a path through its channel and 0 otherwise.
    """
    if isinstance(names, str) or not names or MIXED in names:
        raise ValueError(f"names must list observables, none called {MIXED!r}; got {names!r}.")
    groups = [*names, MIXED]
    counts, sums, n = np.zeros(len(groups)), np.zeros(len(groups)), 0
    for piece in valid_pieces(result):
        for name in names:
            if name not in piece.given_b or piece.given_b[name].ndim != 1:
                raise ValueError(
                    f"names must be scalar observables of the runs, which have "
                    f"{sorted(piece.given_b)}; got {name!r}."
                )
        taken = np.stack([piece.given_b[name] > 0 for name in names])
        group = np.where(taken.sum(axis=0) == 1, taken.argmax(axis=0), len(names))
        reached = np.asarray(piece.log_p) > -np.inf
        counts += np.bincount(group[reached], minlength=len(groups))
        sums += np.bincount(group, _estimates(piece), minlength=len(groups))
        n += n_rows(piece)
    with np.errstate(invalid="ignore"):
        share, mean = counts / counts.sum(), sums / counts
    return Channels(
        float(counts.sum() / n),
        dict(zip(groups, share.tolist(), strict=True)),
        dict(zip(groups, mean.tolist(), strict=True)),
    )


def gain(result: Source | Summary, steps_per_path: float | None = None) -> float:
    """How many times more steps direct Monte Carlo would take for the same error.

    Args:
        result: The runs, or their summary.
        steps_per_path: The mean length of a plain path, such as the
            `steps_per_run` of a short `direct_mc`. By default it is the estimate
            of an observable called "duration".
    """
    summary = result if isinstance(result, Summary) else summarize_one(result)
    if steps_per_path is None:
        if "duration" not in summary.observables:
            raise ValueError(
                "Pass steps_per_path, or run with "
                "observables={'duration': jams.observables.duration()}."
            )
        steps_per_path = summary.observables["duration"].mean
    cost = as_scalar("steps_per_path", steps_per_path)
    with np.errstate(all="ignore"):
        return float(np.expm1(-summary.log_mean) * cost / summary.variance_times_cost)


def _estimates(result: Result) -> Floats:
    return np.exp(np.asarray(result.log_p, np.float64))
