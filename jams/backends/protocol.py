"""What `jams.run` and `jams.study` ask of whoever makes their runs."""

import abc
from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jams.backends.behaviour import behaviour_of_callbacks
from jams.backends.watch import gathered
from jams.backends.worker import NO_RUNS, Indices, Layout
from jams.common.types import Suspended
from jams.engine import Outlook, Plan, suspended_like
from jams.problem import Problem
from jams.result import Result


class Coordinator(abc.ABC):
    """Starts runs in the order of their numbers, and reports them as they finish."""

    @property
    @abc.abstractmethod
    def n_started(self) -> int:
        """One more than the highest number of a run that has started."""

    @abc.abstractmethod
    def reports(self) -> Iterator[tuple[Indices, Result]]:
        """The numbers and results of finished runs, a few times a second, until all work ends."""

    @abc.abstractmethod
    def close(self) -> None:
        """Start no run beyond the highest one started, and finish all the others."""

    @abc.abstractmethod
    def halt(self) -> None:
        """Abandon the runs in progress."""

    @abc.abstractmethod
    def outlooks(self) -> list[Outlook]:
        """How far the runs in progress have come, for each pool that has compiled."""

    @abc.abstractmethod
    def suspended(self) -> dict[int, Suspended]:
        """The runs that were in progress at the last report, by number, for a checkpoint."""

    def start(self) -> None:
        """Begin any work that goes on in the background. It is called before `reports`."""
        return

    def finish(self) -> Iterator[tuple[Indices, Result]]:
        """Start, and report on all runs."""
        try:
            self.start()
            yield from self.reports()
        finally:
            self.halt()


class Backend(abc.ABC):
    """A context manager, whose workers end with it. `options` are those of `jams.run`.

    The methods that are not abstract suit a problem in JAX.
    """

    def __init__(self, problem: Problem, options: dict[str, Any], plan: Plan) -> None:
        self.problem, self.options, self.plan = problem, options, plan

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        return

    @abc.abstractmethod
    def lay_out(self, n_runs: int, n_results: int, pool_size: int | None) -> Layout:
        """The array sizes for a job of `n_runs`, which holds `n_results` in memory at a time."""

    @abc.abstractmethod
    def coordinator(
        self,
        key: PRNGKeyArray,
        layout: Layout,
        ranges: Iterator[range],
        suspended: Sequence[Suspended] = (),
        done: Indices = NO_RUNS,
    ) -> Coordinator:
        """For the runs of `ranges` that are not `done`. The `suspended` ones continue first."""

    def runs_on_host(self, key: PRNGKeyArray, n_runs: int, pool_size: int | None) -> Result:
        """Runs 0 to `n_runs - 1`, as the coordinator reports them."""
        layout = self.lay_out(n_runs, n_runs, pool_size)
        coordinator = self.coordinator(key, layout, iter([range(n_runs)]))
        return gathered(coordinator.finish(), coordinator.outlooks, n_runs)

    def runs(self, key: PRNGKeyArray, n_runs: int, pool_size: int | None) -> Result:
        """The same runs, in the form that `jams.run` returns."""
        return jax.device_put(self.runs_on_host(key, n_runs, pool_size))

    def request(self) -> tuple[Problem, dict[str, Any]]:
        """The problem and the options that the engine is given."""
        return self.problem, self.options

    def fingerprints(self, revision: int) -> dict[str, str]:
        """Hashes of any of the user's code that the engine does not trace."""
        return {}

    def behaviour(self) -> np.ndarray | None:
        """The numbers that a few steps give with fixed noise, where hashes cannot tell all."""
        return behaviour_of_callbacks(self.plan.chain)

    def suspended_like(self) -> Suspended:
        """The shapes and types of one suspended run."""
        return suspended_like(self.plan)
