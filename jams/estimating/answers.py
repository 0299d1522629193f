"""What `jams.estimate` returns."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from jams.analysis.tables import Rows, Tabular, as_html, as_text, from_log
from jams.learning.learned import LearnedLevel
from jams.problem import Problem


@dataclasses.dataclass(frozen=True, repr=False)
class Reasoned(Tabular):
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
        error = f"{self.relative_error:.1%}" if self.relative_error < math.inf else "unknown"
        cost = f"{self.n_steps:.2g} steps, {self.seconds:.0f} s"
        return [*self._rows(), ("relative error", error), ("cost", cost)], self.account

    def __repr__(self) -> str:
        return "\n".join(filter(None, [as_text([], self._alarms), super().__repr__()]))

    def _repr_html_(self) -> str:
        return as_html([], self._alarms) * bool(self.warnings) + super()._repr_html_()

    @property
    def _alarms(self) -> list[str]:
        return [f"Warning: {warning}" for warning in self.warnings]


@dataclasses.dataclass(frozen=True, repr=False)
class Answer(Reasoned):
    """From `jams.estimate`.

    Attributes:
        p: The chance of B before A. It is NaN if the call ended before it had any estimate.
        log_p: Its logarithm, for values that underflow.
        interval: The 95% interval, with skew. It widens to hold an estimate that disagrees.
        relative_error: The standard error over the mean.
        warnings: Reasons to doubt the answer, the gravest first.
        problem: The problem as it was solved, with the chosen level or tilt.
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
        return [("p", from_log(self.log_p)), ("95% interval", f"[{ends}]")]
