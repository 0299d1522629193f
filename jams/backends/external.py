"""The backend of an external problem: its replicas' bookkeeping here, their steps on workers."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from jams.backends.protocol import Backend, Coordinator
from jams.backends.segments import SegmentCoordinator
from jams.backends.simulator import Simulator, starts_of
from jams.backends.trails import as_arrays
from jams.backends.worker import NO_RUNS, Indices, Layout
from jams.common.types import Suspended
from jams.engine import is_traced, tasks
from jams.problem import ExternalProblem, Problem, refuse_external
from jams.result import Result

_SLOTS = 2**13  # The slots in the pool, unless its workers need more runs than those hold.


class ExternalBackend(Backend):
    """A `Simulator` may be given as the executor. It is then borrowed, and stays open."""

    problem: ExternalProblem

    def __init__(
        self,
        problem: ExternalProblem,
        options: dict[str, Any],
        executor: Any,
        n_workers: int | None,
    ) -> None:
        if is_traced(()):
            refuse_external(problem)
        self._borrowed = isinstance(executor, Simulator)
        self._simulator: Simulator = (
            executor if self._borrowed else Simulator(problem, options, executor, n_workers)
        )
        super().__init__(problem, options, self._simulator.plan_for(problem))

    def __exit__(self, *error: Any) -> None:
        if not self._borrowed:
            self._simulator.close()

    def lay_out(self, n_runs: int, n_results: int, pool_size: int | None) -> Layout:
        workers = self._simulator.dispatcher.workers
        # A cluster may yet grow, so its pool has room for more runs than it needs now.
        room = 2 * workers.size if workers.is_own else max(2 * workers.size, 256)
        room = min(max(_SLOTS // self.plan.capacity, min(room, n_runs)), 2**12)
        sizes = tasks.sizes_of(self.plan, pool_size or 1 << (room - 1).bit_length())
        return Layout(self.plan, sizes, 1, sizes.pool)

    def coordinator(
        self,
        key: PRNGKeyArray,
        layout: Layout,
        ranges: Iterator[range],
        suspended: Sequence[Suspended] = (),
        done: Indices = NO_RUNS,
    ) -> Coordinator:
        starts = starts_of(self.problem)
        return SegmentCoordinator(key, layout, self._simulator, starts, ranges, suspended, done)

    def runs(self, key: PRNGKeyArray, n_runs: int, pool_size: int | None) -> Result:
        """Recorded states may be any objects, so they stay on the host."""
        if self._simulator.model.recorded < 0:
            return super().runs(key, n_runs, pool_size)
        result = self.runs_on_host(key, n_runs, pool_size)
        assert result.paths is not None
        states = as_arrays(result.paths.states, self.options["record"].paths + 1)
        return dataclasses.replace(result, paths=dataclasses.replace(result.paths, states=states))

    def request(self) -> tuple[Problem, dict[str, Any]]:
        return self._simulator.of_handles(self.problem)

    def fingerprints(self, revision: int) -> dict[str, str]:
        return self._simulator.fingerprints(self.problem, revision)

    def behaviour(self) -> np.ndarray | None:
        return None if (found := self._simulator.behaviour) is None else np.asarray(found)

    def suspended_like(self) -> Suspended:
        """A run's states go along with it, as one pickle."""
        return super().suspended_like()._replace(index=np.empty(1, object))
