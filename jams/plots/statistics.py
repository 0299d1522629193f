"""Pictures of many runs."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jams._arguments import as_scalar
from jams._rows import n_rows
from jams.analysis import statistics
from jams.analysis.sources import Source, valid_pieces
from jams.analysis.tally import Floats
from jams.plots.style import Axes, axes, finish, series
from jams.questions.tails import TailCurve
from jams.studies.comparison import Comparison

Sources = Source | Comparison | Mapping[str, Source]

_BAND: dict[str, Any] = {"alpha": 0.2, "linewidth": 0}


def running_mean(results: Sources, *, truth: float | None = None, ax: Axes | None = None) -> Axes:
    """The mean and its 95% interval as runs accumulate. A heavy tail shows as sudden jumps.

    Args:
        results: What `jams.summarize` takes, a mapping from labels to those, or a `Comparison`.
        truth: A value to mark.
        ax: Where to draw.
    """
    curves = [
        (statistics.running_mean(one, 400), style) for one, style in series("results", results)
    ]
    ax, reach = axes(ax), []
    for (n, mean, delta), style in curves:
        shown = n >= min(10, n[-1] // 10)
        n, mean, half = n[shown], mean[shown], delta[shown] / 2
        ax.plot(n, mean, **style)
        ax.fill_between(n, mean - half, mean + half, color=style["color"], **_BAND)
        late = n >= n[-1] / 30
        reach += [(mean - half)[late].min(), min((mean + half)[late].max(), 3 * mean[-1])]
    if truth is not None:
        reach.append(float(as_scalar("truth", truth)))
        ax.axhline(reach[-1], color="black", linewidth=0.8, label="true value")
    # The first few runs swing so widely that they would hide the rest.
    if margin := (max(reach) - min(reach)) / 4:
        ax.set_ylim(max(min(reach) - margin, 0), max(reach) + margin)
    ax.set_xscale("log")
    ax.margins(x=0)
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.ticklabel_format(axis="y", style="sci", scilimits=(-2, 3))
    return finish(ax, "number of runs", "mean estimate of p")


def estimates(results: Sources, *, ax: Axes | None = None) -> Axes:
    """The share of runs whose estimate is at least a given multiple of the mean.

    On these logarithmic axes, a tail that falls more slowly than a slope of -2
    behaves as if its variance were infinite. Runs that gave 0 count in the shares.

    Args:
        results: As for `running_mean`.
        ax: Where to draw.
    """
    curves = [(_shares(one), style) for one, style in series("results", results)]
    ax = axes(ax)
    for (ratio, share), style in curves:
        ax.step(ratio, share, where="pre", **style)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", yscale="log")
    if not any(len(share) for (_, share), _ in curves):
        ax.set(xlim=(0.1, 10), ylim=(0.01, 1), title="All runs are zero")
    ax.set_xlim(left=max(ax.get_xlim()[0], 1e-3))
    return finish(ax, "one run's estimate ÷ the mean", "share of runs at or above")


def tail_curve(curves: TailCurve | Mapping[str, TailCurve], *, ax: Axes | None = None) -> Axes:
    """One curve from `jams.tail_curve` with its band, or a mapping from labels to several."""
    lines = list(series("curves", curves))
    if not all(isinstance(curve, TailCurve) for curve, _ in lines):
        raise TypeError("curves must come from jams.tail_curve.")
    ax = axes(ax)
    for curve, style in lines:
        ax.plot(curve.levels, np.where(curve.p.mean > 0, curve.p.mean, np.nan), **style)
        ax.fill_between(curve.levels, *curve.p.interval, color=style["color"], **_BAND)
    if any(curve.p.mean.any() for curve, _ in lines):
        ax.set_yscale("log")
    return finish(ax, "level z", "P(maximum > z)")


def _shares(source: Source) -> tuple[Floats, Floats]:
    """From a fine histogram of log p, so that a stored study need not fit in memory."""
    width, n, log_sum = 0.01, 0, -math.inf
    bins: Any = np.empty(0)
    counts: Any = np.empty(0)
    for piece in valid_pieces(source):
        log_p = np.asarray(piece.log_p, np.float64)
        log_p, n = log_p[log_p > -np.inf], n + n_rows(piece)
        log_sum = np.logaddexp.reduce(log_p, initial=log_sum)
        bins, where = np.unique(np.append(bins, np.floor(log_p / width)), return_inverse=True)
        counts = np.bincount(where, np.append(counts, np.ones(len(log_p))))
    return np.exp(bins * width - log_sum) * n, np.cumsum(counts[::-1])[::-1] / n
