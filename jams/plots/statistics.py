"""Pictures of many runs."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jams.analysis import statistics
from jams.analysis.skew import Z_95, differs, skewed_bounds
from jams.analysis.sources import Source, valid_pieces
from jams.analysis.sweeps import Sweep
from jams.analysis.tables import printable
from jams.analysis.tally import Floats
from jams.common.arguments import as_scalar
from jams.common.rows import n_rows
from jams.plots.style import Axes, axes, finish, series
from jams.questions.tails import TailCurve
from jams.studies.comparison import Comparison

Sources = Source | Comparison | Mapping[str, Source]

_BAND: dict[str, Any] = {"alpha": 0.2, "linewidth": 0}


def running_mean(results: Sources, *, truth: float | None = None, ax: Axes | None = None) -> Axes:
    """The mean and its 95% interval as runs accumulate. A heavy tail shows as sudden jumps.

    A paler band shows the skewed interval, where that differs.

    Args:
        results: What `jams.summarize` takes, a mapping from labels to those, or a `Comparison`.
        truth: A value to mark.
        ax: Where to draw.
    """
    curves = [(_running(one), style) for one, style in series("results", results)]
    ax, reach = axes(ax), []
    for curve, style in curves:
        n, mean, half, *skewed = curve[:, curve[0] >= min(10, curve[0, -1] // 10)]
        ax.plot(n, mean, **style)
        ax.fill_between(n, mean - half, mean + half, color=style["color"], **_BAND)
        if not np.isnan(skewed).all():
            ax.fill_between(n, skewed[0], skewed[1], color=style["color"], alpha=0.08, linewidth=0)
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
    return finish(ax, "level z", ", ".join(sorted({curve._label for curve, _ in lines})))


def sweep(sweeps: Sweep | Mapping[str, Sweep], *, ax: Axes | None = None) -> Axes:
    """p against a parameter on a log scale, with 95% intervals.

    A thin line shows the skewed interval, where that is wider. A hollow point has a warning, and a
    cross on the axis is an estimate of 0.

    Args:
        sweeps: What `jams.summarize` gives for a batch, or a mapping from labels to several.
        ax: Where to draw.
    """
    lines = list(series("sweeps", sweeps))
    for one, _ in lines:
        if not isinstance(one, Sweep) or one.summaries.ndim != 1:
            raise TypeError(
                "sweeps must be a Sweep with one axis: pass jams.summarize(results, "
                "over={'name': values}) for a batch of results, and take sweep[i] of a grid."
            )
    ax, name = axes(ax), "member"
    for one, style in lines:
        name, x = next(iter(one.over.items()), (name, np.arange(len(one))))
        order = np.argsort(x) if np.issubdtype(x.dtype, np.number) else slice(None)
        one, x, colour = one[order], x[order], style["color"]
        p = np.where(one.mean > 0, one.mean, np.nan)
        ax.plot(x, p, linewidth=0.8, **style)
        for (low, high), width in ((one.interval, 2.0), (one.skewed_interval, 0.8)):
            ax.vlines(x, np.maximum(low, p / 100), high, color=colour, linewidth=width)
        fill = ["white" if summary.warnings else colour for summary in one.summaries]
        ax.scatter(x, p, 25, fill, edgecolors=colour, zorder=3)
        zero = x[one.mean == 0]
        foot: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(zero, np.zeros(len(zero)), "x", color=colour, **foot)
    if any(one.mean.any() for one, _ in lines):
        ax.set_yscale("log")
    finish(ax, printable(name), "p").xaxis.label.set(parse_math=False, usetex=False)
    return ax


def _running(source: Source) -> Floats:
    """Rows of N, the mean, the normal half-width, and the skewed ends or NaN."""
    found = []
    for tally in statistics.running_tallies(source, 400):
        mean, error = math.exp(tally.log_unit) * float(tally.p.mean), tally.relative_error
        bounds = skewed_bounds(tally)
        skewed = np.multiply(bounds, mean if differs(bounds, error) else np.nan)
        found.append((tally.n_runs, mean, Z_95 * mean * np.nan_to_num(error), *skewed))
    return np.transpose(found)


def _shares(source: Source) -> tuple[Floats, Floats]:
    """From a fine histogram of log p, so that a stored study need not fit in memory."""
    width, n, log_sum = 0.01, 0, -math.inf
    bins: Any = np.empty(0)
    counts: Any = np.empty(0)
    for piece in valid_pieces(source):
        log_p = np.asarray(piece.log_p, np.float64)
        log_p, n = log_p[log_p > -np.inf], n + n_rows(piece)
        log_sum = float(np.logaddexp.reduce(log_p, initial=log_sum))
        bins, where = np.unique(np.append(bins, np.floor(log_p / width)), return_inverse=True)
        counts = np.bincount(where, np.append(counts, np.ones(len(log_p))))
    return np.exp(bins * width - log_sum) * n, np.cumsum(counts[::-1])[::-1] / n
