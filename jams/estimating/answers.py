"""What `jams.estimate` and `jams.estimate_time` return."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from jams import plots
from jams.analysis.tables import Rows, Tabular, as_html, as_text, from_log, with_error
from jams.learning.learned import LearnedLevel
from jams.problem import Problem
from jams.questions.transitions import TransitionTime
from jams.result import Record, Result
from jams.sampling import run

_DRAWN, _FIRST_LENGTH, _LONGEST = 256, 1000, 20_000  # The paths in a picture, and their steps.


@dataclasses.dataclass(frozen=True, repr=False)
class BaseAnswer(Tabular):
    """It prints its warnings first, then its table, and then how it came about."""

    interval: tuple[float, float]
    relative_error: float
    warnings: tuple[str, ...]
    problem: Problem
    options: dict[str, Any]
    learned: LearnedLevel | None
    account: tuple[str, ...]
    n_runs: int
    n_steps: int
    seconds: float
    stopped_by: str

    def _rows(self) -> Rows:
        raise NotImplementedError

    def _table(self) -> tuple[Rows, Sequence[str]]:
        cost = f"{self.n_steps:.2g} steps, {self.seconds:.0f} s"
        return [*self._rows(), ("cost", cost)], self.account

    def __repr__(self) -> str:
        return "\n".join(filter(None, [as_text([], self._alarms), super().__repr__()]))

    def _repr_html_(self) -> str:
        return as_html([], self._alarms) * bool(self.warnings) + super()._repr_html_()

    @property
    def _alarms(self) -> list[str]:
        return [f"Warning: {warning}" for warning in self.warnings]


@dataclasses.dataclass(frozen=True, repr=False)
class Answer(BaseAnswer):
    """From `jams.estimate`.

    Attributes:
        p: The chance of B before A. It is NaN if the call ended before it had any estimate.
        log_p: Its logarithm, for values that underflow.
        interval: Its 95% interval, with skew. It widens to hold an estimate that disagrees.
        relative_error: The standard error over the mean.
        warnings: Reasons to doubt the answer, the gravest first.
        problem: The problem as it was solved, with the chosen level or tilt. After direct
            simulation its `z_max` is -inf, so that no run splits.
        options: The chosen options: `jams.study(key, answer.problem, n_runs=..., **answer.options)`
            makes more such runs.
        learned: The `LearnedLevel`, if the chosen problem has one.
        account: What was tried and chosen, in sentences.
        n_runs: The runs behind the answer.
        n_steps: The transitions of all stages.
        seconds: The wall time of this call.
        stopped_by: "target_error", "max_time" or "interrupt".
    """

    p: float
    log_p: float
    _log_interval: tuple[float, float]

    def _rows(self) -> Rows:
        ends = ", ".join(map(from_log, self._log_interval))
        return [
            ("p", with_error(from_log(self.log_p), self.relative_error)),
            ("95% interval", f"[{ends}]"),
        ]


@dataclasses.dataclass(frozen=True, repr=False)
class TimeAnswer(BaseAnswer):
    """From `jams.estimate_time`. The attributes that are not listed are those of `Answer`.

    Attributes:
        time: The mean time from x0 to B. It is NaN if the call ended before it had any estimate.
        unit: That of the time, such as "ps" or "steps".
        interval: Its 95% interval.
        problem: With the learned level and the narrowed A, if those were chosen.
        options: `jams.transition_time(key, answer.problem, n_runs=..., **answer.options)` makes
            more such runs.
        learned: The `LearnedLevel`, which can be saved, or None if the given level served.
        parts: The final runs' `TransitionTime`, with the reactive time. None if there are none.
    """

    time: float
    unit: str
    parts: TransitionTime | None
    _key: PRNGKeyArray

    @functools.cached_property
    def paths(self) -> Result:
        """One more run, with a `Record` of its paths. They begin where they leave the chosen A."""
        if self.parts is None or self.parts.problem is None:
            raise ValueError("The call ended before its final runs, so there are no paths yet.")
        problem = dataclasses.replace(self.parts.problem, z_max=math.inf)

        def recorded(length: int) -> Any:
            record = Record(paths=min(length, _LONGEST))
            return run(self._key, problem, n_rep=_DRAWN, k=_DRAWN // 8, record=record)

        result = recorded(_FIRST_LENGTH)
        if result.paths.truncated.any():  # The same run, with more room.
            return recorded(int(result.paths.length.max()) + 1)
        return result

    def plot(self, project: Any = None, *, ax: Any = None, period: float | None = None) -> Any:
        """Draw where those paths cross. The arguments are those of `jams.plots.paths`.

        Without `project`, a state of two numbers is drawn as it is, and any other by its level.
        """
        states: Any = self.paths.paths.states  # type: ignore[union-attr]
        if project is None and sum(x[0, 0, 0].size for x in jax.tree.leaves(states)) > 2:
            project = self.problem.level
        return plots.paths(self.paths, project=project, ax=ax, period=period)

    def _rows(self) -> Rows:
        low, high = self.interval
        return [
            ("time", with_error(f"{self.time:.5g} {self.unit}", self.relative_error)),
            ("95% interval", f"[{low:.5g}, {high:.5g}]"),
        ]
