"""A progress bar with the running estimate."""

import math
import sys
import warnings
from typing import Any

from jams.analysis.summary import Z_95
from jams.analysis.tables import from_log
from jams.analysis.tally import Tally


def progress_bar(show: bool | None, total: int | None, done: int, unit: str = " runs") -> Any:
    """By default it shows on a terminal and in a notebook, and keeps out of log files."""
    with warnings.catch_warnings():
        # Without ipywidgets, tqdm warns and falls back on text, which notebooks show well.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    if show is None:
        show = "ipykernel" in sys.modules or sys.stderr.isatty()
    return tqdm(total=total, initial=done, disable=not show, leave=False, unit=unit, smoothing=0.05)


def show_estimate(bar: Any, tally: Tally) -> None:
    if tally.n_nonzero and not tally.failed:
        text = f"p = {from_log(tally.log_unit, float(tally.p.mean))}"
        if not math.isnan(tally.relative_error):
            text += f" ±{100 * Z_95 * tally.relative_error:.2g}%"
        bar.set_postfix_str(text, refresh=False)
