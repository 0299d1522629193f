"""The text of the progress line for a coordinator, even while no run has finished."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jams.common.progress import Pace, Progress
from jams.engine import Outlook
from jams.result import Result

Outlooks = Callable[[], list[Outlook]]


class Watch:
    """Gives the text of a `Progress` line. `n_runs` is None if the number of runs is open."""

    def __init__(self, outlooks: Outlooks, n_runs: int | None, n_done: int = 0) -> None:
        self._outlooks, self._n_runs, self._n_done = outlooks, n_runs, n_done
        self._n_steps, self._depth, self._pace = 0.0, 0.0, Pace()
        self.estimate = ""  # The estimate from the finished runs, which the caller sets.

    def count(self, results: Result) -> None:
        self._n_done += len(results.log_p)
        self._n_steps += float(np.sum(results.n_steps, dtype=float))
        if len(found := results.log_p[np.isfinite(np.asarray(results.log_p))]):
            self._depth = float(-np.median(found))

    def __call__(self) -> tuple[str, float]:
        if not (seen := self._outlooks()):
            return "compiling", 0.0
        level, log_weight, in_b, n_steps = map(np.concatenate, zip(*seen, strict=True))
        total = "" if self._n_runs is None else f"/{self._n_runs:,}"
        text = f"{self._n_done:,}{total} runs"
        if self.estimate:
            text += f", {self.estimate}"
        elif len(level):
            reached = level[np.isfinite(level)]
            text += f", level {np.median(reached):.4g}" if len(reached) else ""
            text += f", log p {np.median(log_weight):.3g}"

        # A run ends when nearly all its replicas are in B. Until the first arrives, we guess that 1
        # in 1,000 would.
        to_go = np.where(in_b > 0, -np.log(np.maximum(in_b, 1e-9)), math.log(1000))
        guessed = not self._depth and not (len(in_b) and in_b.all())
        if self._depth:
            to_go = np.where(in_b > 0, to_go, np.maximum(self._depth + log_weight, 1))
        partly = np.sum(np.maximum(-log_weight, 0) / (np.maximum(-log_weight, 0) + to_go + 1e-9))
        share = min((self._n_done + partly) / self._n_runs, 1) if self._n_runs else 0.0
        pace = self._pace.text(self._n_steps + n_steps.sum(), share, at_least=guessed)
        return text + pace, share


def gathered(reports: Iterator[tuple[Any, Result]], outlooks: Outlooks, n_runs: int) -> Result:
    """Collect the reports into one result, in the order of the runs, while showing progress."""
    whole: Any = None
    with Progress() as progress:
        progress.describe = watch = Watch(outlooks, n_runs)
        for index, part in reports:
            watch.count(part)
            if whole is None:
                whole = jax.tree.map(lambda x: np.empty((n_runs, *x.shape[1:]), x.dtype), part)
            for into, found in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
                into[index] = found
    return whole
