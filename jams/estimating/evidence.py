"""Methods, the runs made with them, and what those say."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jams.analysis.summary import Summary, summarize_one
from jams.common.rows import concatenate
from jams.engine import Steering
from jams.problem import Problem
from jams.result import Result

_DEAR_STEP, _DEAR_RUN = 1e-5, 0.2  # In seconds.


class Method(NamedTuple):
    name: str
    problem: Problem
    n_rep: int
    k: int
    # Counted from the step's operations, so that choices do not depend on the machine's load.
    # None if the step is not JAX's, and must be timed.
    seconds_per_step: float | None
    max_iterations: int | None = None

    @property
    def options(self) -> dict[str, int]:
        limit = {} if self.max_iterations is None else {"max_iterations": self.max_iterations}
        return {"n_rep": self.n_rep, "k": self.k} | limit

    @property
    def is_dear(self) -> bool:
        return self.seconds_per_step is None or self.seconds_per_step > _DEAR_STEP

    @property
    def is_tilted(self) -> bool:
        return isinstance(getattr(self.problem, "level", None), Steering)

    def sized(self, n_rep: int) -> "Method":
        factor = n_rep / self.n_rep
        return self._replace(n_rep=n_rep, k=1 if self.k == 1 else max(2, round(self.k * factor)))


class Batch(NamedTuple):
    """One call's runs. Each `log_p` estimates what is asked: p, or the rate of transitions."""

    result: Result | None  # None if no run has finished.
    n_steps: float
    stopped_by: str
    relative_error: float = 0.0  # If there is more to it than the runs show.
    warnings: tuple[str, ...] = ()
    found: Any = None  # What the call returned.


# It takes the key, the problem and the options of `jams.study`.
Sampler = Callable[..., Batch]


class Check(NamedTuple):
    """Another estimate, and the values between which it puts the truth. All are logarithms.

    One that has missed a way to B is too low by any factor, so most have no upper end.
    """

    name: str
    log_value: float
    log_least: float
    log_most: float = math.inf


@dataclasses.dataclass(frozen=True)
class Evidence:
    """The runs of one method and size."""

    method: Method
    results: tuple[Result, ...]
    wall_seconds: float  # For a run, in the quickest batch.

    @functools.cached_property
    def result(self) -> Result:
        return concatenate(self.results)

    @functools.cached_property
    def summary(self) -> Summary:
        return summarize_one(self.result)

    @property
    def n_runs(self) -> int:
        return self.summary.n_runs

    @property
    def error(self) -> float:
        error = self.summary.relative_error
        return error if error >= 0 else math.inf

    @property
    def variance(self) -> float:
        """Of one run, over the square of the mean."""
        return self.error**2 * self.n_runs

    @property
    def effective(self) -> float:
        """The number of runs, or with few runs of families, that carry the mean."""
        return float(np.fmax(self.summary.effective_families, self.summary.effective_runs))

    @property
    def is_heavy(self) -> bool:
        """Whether larger runs than these are to be expected."""
        return self.variance > 1.5 or self.summary.tail_index < 2

    @property
    def seconds_per_run(self) -> float:
        per_step = self.method.seconds_per_step
        return self.wall_seconds if per_step is None else self.summary.steps_per_run * per_step

    @property
    def is_costly(self) -> bool:
        """Whether every run is felt, so that there should be few."""
        return self.method.is_dear or self.seconds_per_run > _DEAR_RUN

    def runs_for(self, target: float) -> float:
        """With a margin, since the variance is itself an estimate, and more often too low."""
        margin = min(1.1 + 4 / math.sqrt(max(self.effective, 1)), 2.0)
        margin *= 2 if self.is_heavy and not self.is_costly else 1
        return margin * self.variance / target**2

    def seconds_for(self, target: float) -> float:
        return self.runs_for(target) * self.seconds_per_run if self.error < math.inf else math.inf

    def as_check(self) -> Check:
        summary = self.summary
        least = summary.log_mean - 4 * self.error - 1e-3 if self.effective >= 8 else -math.inf
        return Check(f"the pilot with {self.method.name}", summary.log_mean, least)
