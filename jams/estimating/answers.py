"""What `jams.estimate` and `jams.estimate_time` return."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

from jaxtyping import PRNGKeyArray

from jams.analysis.summary import Estimate
from jams.analysis.tables import Rows, Tabular, as_html, as_text, from_log, with_error
from jams.common.arguments import as_count
from jams.common.progress import Progress
from jams.learning.learned import LearnedLevel
from jams.mechanism.paths import ReactivePaths
from jams.mechanism.sampling import Source, draw_paths
from jams.problem import Problem
from jams.questions.transitions import TransitionTime


@dataclasses.dataclass(frozen=True, repr=False)
class BaseAnswer(Tabular):
    """It prints its warnings first, then its table, and then an account of what was tried."""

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
    _source: Source | None
    _key: PRNGKeyArray

    @property
    def mean(self) -> float:
        """The estimate itself, under the name that all results share: `p`, or `time`."""
        raise NotImplementedError

    @property
    def std_error(self) -> float:
        """Its standard error."""
        return self.mean * self.relative_error

    @functools.cached_property
    def paths(self) -> ReactivePaths:
        """100 reactive paths.

        The runs for them are made when this is first used; see `sample_paths`.
        """
        return self.sample_paths()

    def sample_paths(
        self, n_paths: int = 100, *, n_runs: int | None = None, n_rep: int | None = None
    ) -> ReactivePaths:
        """Make new runs that record their paths, and draw some of those that reach B, by weight.

        By default that takes about as long as the answer's final runs. More runs give more
        independent paths.
        """
        if (source := self._source) is None:
            raise ValueError(
                "This answer has no paths: its problem is static, or the call ended before its "
                "final runs."
            )
        n_paths = as_count("n_paths", n_paths)
        source = source._replace(
            n_runs=source.n_runs if n_runs is None else as_count("n_runs", n_runs),
            n_rep=source.n_rep if n_rep is None else as_count("n_rep", n_rep, least=2),
        )
        with Progress("paths"):
            return ReactivePaths(*draw_paths(self._key, source, n_paths), source, self._key)

    def plot(self, project: Any = None, *, ax: Any = None, period: float | None = None) -> Any:
        """Draw its `paths`; see `ReactivePaths.plot`."""
        return self.paths.plot(project, ax=ax, period=period)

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
    """The result of `jams.estimate`.

    It also has `mean`, `std_error`, `paths`, `sample_paths` and `plot`.

    Attributes:
        p: The probability of reaching B before A. It is NaN if the call ended before it had any
            estimate.
        log_p: Its logarithm, for values that underflow.
        interval: Its 95% interval, which allows for skew. If a second estimate disagrees, it
            includes that one too.
        relative_error: The standard error divided by the mean.
        warnings: Reasons to doubt the answer, the most serious first.
        problem: The problem as it was solved, with the chosen level or tilt. After direct
            simulation its `z_max` is -inf, so that no run splits.
        options: The chosen options: `jams.study(key, answer.problem, n_runs=..., **answer.options)`
            makes more such runs.
        learned: The `LearnedLevel`, if the chosen problem has one.
        account: What was tried and chosen, in sentences.
        n_runs: The number of runs behind the answer.
        n_steps: The number of transitions in all stages.
        seconds: The wall time of this call.
        stopped_by: "target_error", "max_time" or "interrupt".
    """

    p: float
    log_p: float
    _log_interval: tuple[float, float]

    @property
    def mean(self) -> float:
        """The same as `p`, under the name that all results share."""
        return self.p

    def _rows(self) -> Rows:
        ends = ", ".join(map(from_log, self._log_interval))
        return [
            ("p", with_error(from_log(self.log_p), self.relative_error)),
            ("95% interval", f"[{ends}]"),
        ]


@dataclasses.dataclass(frozen=True, repr=False)
class TimeAnswer(BaseAnswer):
    """The result of `jams.estimate_time`. The attributes that are not listed are those of `Answer`.

    Attributes:
        time: The mean time from x0 to B. It is NaN if the call ended before it had any estimate.
        unit: The unit of the time, such as "ps" or "steps".
        interval: Its 95% interval.
        problem: The problem with the learned level and the narrowed A, if those were chosen.
        options: `jams.transition_time(key, answer.problem, n_runs=..., **answer.options)` makes
            more such runs.
        learned: The `LearnedLevel`, which can be saved, or None if your own level was used.
        parts: The final runs' `TransitionTime`, or None if there are none. Its exits and its
            reactive time are those of the narrowed A.
        observables: The mean of each observable over the reactive paths, as an `Estimate`.
    """

    time: float
    unit: str
    parts: TransitionTime | None
    observables: dict[str, Estimate]

    @property
    def mean(self) -> float:
        """The same as `time`, under the name that all results share."""
        return self.time

    def _rows(self) -> Rows:
        low, high = self.interval
        return [
            ("time", with_error(f"{self.time:.5g} {self.unit}", self.relative_error)),
            ("95% interval", f"[{low:.5g}, {high:.5g}]"),
            *((name, str(x)) for name, x in self.observables.items()),
        ]
