"""Trial runs of several forms of one problem, and which of them takes the least work."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jams.analysis.summary import summarize_one
from jams.analysis.tables import Rows, Tabular, from_log
from jams.engine import draft_plan, profile_of
from jams.problem import Problem
from jams.result import Result
from jams.sampling import run
from jams.workers.progress import Progress

_N_REP = 100
_BOOKKEEPING = 400  # The engine's own operations in a step, as `Profile.operations` counts them.
_TOO_LOW = 100  # What a mean that is clearly below the others' counts for, as a factor of work.


class Trial(NamedTuple):
    """A choice, and what its runs gave. `work` is variance times operations, over the best."""

    name: str
    log_p: float
    steps_per_run: float
    work: float


@dataclasses.dataclass(frozen=True, repr=False)
class Trials(Tabular):
    """What `jams.tilted` tried, the choice first. There are none if it was given a strength."""

    tried: tuple[Trial, ...]
    n_steps: int

    def _table(self) -> tuple[Rows, Sequence[str]]:
        rows = [("choice", "p", "steps a run", "work")] + [
            (x.name, from_log(x.log_p), f"{x.steps_per_run:,.0f}", f"{x.work:.3g}")
            for x in self.tried
        ]
        return rows, [f"The first is used. The trials took {self.n_steps:.2g} steps."]


class _Entry(NamedTuple):
    problem: Problem
    log_p: np.ndarray
    log_mean: float
    relative_error: float
    steps: float
    operations: float
    discount: float


class Contest:
    """Heavy tails make runs look precise and low. So all are judged against one value of p."""

    def __init__(self, key: PRNGKeyArray) -> None:
        self._key, self._entries = key, dict[str, _Entry]()

    def enter(self, name: str, problem: Problem, n_runs: int, discount: float = 1) -> None:
        """Its work counts as `discount` times less."""
        key = jax.random.fold_in(self._key, len(self._entries))
        with Progress(f"trial {len(self._entries) + 1}"):
            self.record(name, problem, run(key, problem, n_rep=_N_REP, n_runs=n_runs), discount)

    def record(self, name: str, problem: Problem, result: Result, discount: float = 1) -> None:
        result = dataclasses.replace(result, families=None)  # All are judged by their runs' spread.
        try:
            summary = summarize_one(result)
            found = (summary.log_mean, summary.relative_error, summary.steps_per_run)
        except ValueError as error:
            if len(self._entries) == 1:  # The problem as it was given.
                raise ValueError(f"The problem fails without a tilt too: {error}") from None
            found = (math.nan, math.nan, math.nan)  # This choice is out.
        operations = profile_of(draft_plan(problem, n_rep=_N_REP)).operations
        log_p = np.asarray(result.log_p, np.float64)
        self._entries[name] = _Entry(problem, log_p, *found, operations + _BOOKKEEPING, discount)

    @property
    def log_p(self) -> float:
        """The median of the choices' means, or more if one of them is clearly higher."""
        entries = [x for x in self._entries.values() if x.log_mean > -math.inf]
        if not entries:
            return -math.inf
        # One huge run makes a relative error near 1, and is weak evidence.
        supported = (x.log_mean - 2.5 * x.relative_error for x in entries)
        return max(float(np.median([x.log_mean for x in entries])), *supported)

    def work(self, name: str) -> float:
        entry = self._entries[name]
        if not entry.log_mean > -math.inf:
            return math.inf
        variance = len(entry.log_p) * entry.relative_error**2
        # That is at the mercy of the largest run. A log-normal law for the upper half is steadier.
        if (median := np.median(entry.log_p)) > -math.inf:
            sigma = np.maximum(entry.log_p - median, 0).mean() * math.sqrt(2 * math.pi)
            variance = variance**0.25 * math.expm1(min(sigma**2, 100)) ** 0.75
        low = entry.log_mean + math.log1p(3 * entry.relative_error + 0.1) < self.log_p
        cost = max(entry.steps, 1) * entry.operations * (_TOO_LOW if low else 1) / entry.discount
        return (variance + 1e-12) * cost

    def outcome(self) -> tuple[Problem, Trials]:
        works = {name: self.work(name) for name in self._entries}
        if min(works.values()) == math.inf:
            raise ValueError(
                "No trial run reached B, with a tilt or without. Check that B can be reached, and "
                "that the committor rises toward it; or raise n_runs."
            )
        names, best = sorted(works, key=works.__getitem__), min(works.values())
        entries = [self._entries[name] for name in names]
        tried = (
            Trial(n, x.log_mean, x.steps, works[n] / best)
            for n, x in zip(names, entries, strict=True)
        )
        n_steps = int(np.nansum([len(x.log_p) * x.steps for x in entries]))
        return entries[0].problem, Trials(tuple(tried), n_steps)
