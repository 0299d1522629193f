"""What the commands print beyond a summary's own table."""

import dataclasses
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jams import analysis, plots
from jams.analysis import Summary
from jams.analysis.tables import Rows, numbers
from jams.cli.parser import UsageError
from jams.common.extras import require


def fields(summary: Summary) -> dict[str, Any]:
    values = {field.name: getattr(summary, field.name) for field in dataclasses.fields(summary)}
    return values | {"counts": {status.name: n for status, n in sorted(summary.counts.items())}}


def details(folder: str, summary: Summary) -> dict[str, Any]:
    """The statistics of section 5 of the paper that apply to a stored study."""
    found: dict[str, Any] = {
        "running_mean": analysis.running_mean(folder, n_points=len(str(summary.n_runs)))._asdict(),
        "extremes": {
            str(n): analysis.extremes(folder, n)._asdict()
            for n in (1, 100, 1000)
            if 10 * n <= summary.n_runs
        },
    }
    scalars = {name for name, x in summary.observables.items() if np.ndim(x.mean) == 0}
    if "duration" in scalars:
        found["gain"] = analysis.gain(summary)
    if {"upper", "lower"} <= scalars:
        found["channels"] = analysis.channels(folder)._asdict()
    return found


def save_figures(folder: str, out: str) -> None:
    figures = require("matplotlib.figure", "plots")
    Path(out).mkdir(parents=True, exist_ok=True)
    for plot in (plots.running_mean, plots.estimates):
        figure = figures.Figure(layout="constrained")
        plot(folder, ax=figure.subplots())
        figure.savefig(Path(out, f"{plot.__name__}.png"), dpi=150)


def check_figure(file: str) -> None:
    """Check that a figure can be saved before the work begins, since that may take hours."""
    known = require("matplotlib.figure", "plots").Figure().canvas.get_supported_filetypes()
    if Path(file).suffix[1:].lower() not in known or not Path(file).absolute().parent.is_dir():
        raise UsageError(
            f"--figure must be such as paths.png, in a folder that exists; got {file!r}."
        )


def save_paths(file: str, draw: Callable[..., Any], project: Any, period: float | None) -> None:
    figure = require("matplotlib.figure", "plots").Figure(layout="constrained")
    draw(project=project, ax=figure.subplots(), period=period)
    figure.savefig(file, dpi=150)


def detail_rows(summary: Summary, details: dict[str, Any]) -> Rows:
    rows = [
        ("runs above zero", f"{summary.nonzero_share:.1%}"),
        ("largest run's share", f"{summary.largest_share:.2%}"),
        ("effective sample size", f"{summary.effective_runs:,.0f}"),
        ("tail index", numbers(summary.tail_index, 3).replace("nan", "too few runs to tell")),
        ("variance × cost", f"{numbers(summary.variance_times_cost, 3)} steps"),
    ]
    if "gain" in details:
        rows.append(("gain over direct Monte Carlo", numbers(details["gain"], 3)))
    for n, mean, delta in zip(*details["running_mean"].values(), strict=True):
        if n > 1:
            rows.append((f"mean of the first {n:,}", f"{mean:.4e} (δ = {delta:.1e})"))
    for n, means in details["extremes"].items():
        rows.append(
            (f"mean of the largest {n}", "{largest:.4e} (of the rest {rest:.4e})".format(**means))
        )
    if channels := details.get("channels"):
        for name, share in channels["share"].items():
            rows.append(
                (f"channel: {name}", f"{share:.2%} of runs, mean {channels['mean'][name]:.4e}")
            )
    return rows


def as_json(value: Any) -> str:
    return json.dumps(_plain(value), allow_nan=False)


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, analysis.Estimate):
        value = dataclasses.asdict(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
