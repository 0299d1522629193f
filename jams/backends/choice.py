"""Who makes a call's runs: this process's devices, an executor's, or an external simulator."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax
from jaxtyping import PRNGKeyArray

from jams.backends.cores import gathered, lay_out
from jams.backends.executors import ExecutorCoordinator
from jams.backends.segments import SegmentCoordinator
from jams.backends.simulator import Simulator, starts_of, workers_for
from jams.backends.threads import ThreadCoordinator
from jams.backends.trails import as_arrays
from jams.backends.worker import Layout, Worker
from jams.common.arguments import as_count
from jams.engine import Plan, choose_sizes, is_traced, make_plan, tasks
from jams.problem import ExternalProblem, Problem, refuse_external
from jams.result import Result

AnyCoordinator = ThreadCoordinator | ExecutorCoordinator | SegmentCoordinator
_SLOTS = 2**13  # In the pool of an external problem, unless its workers need more runs.


class Backend:
    """A context. `options` are those of `jams.run`, and a `Simulator` may stand as the executor."""

    def __init__(
        self, problem: Problem, options: dict[str, Any], executor: Any = None, n_workers: Any = None
    ) -> None:
        self.problem, self.options = problem, options
        self._n_workers = None if n_workers is None else as_count("n_workers", n_workers)
        self.simulator: Simulator | None = None
        self._lent, self._workers = isinstance(executor, Simulator), None
        if not isinstance(problem, ExternalProblem):
            self.plan: Plan = make_plan(problem, **options)
            self._workers = None if executor is None else workers_for(executor, n_workers)
            return
        if is_traced(()):
            refuse_external(problem)
        simulator = executor if self._lent else Simulator(problem, options, executor, n_workers)
        self.simulator, self.plan = simulator, simulator.plan_for(problem)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        if self.simulator is not None and not self._lent:
            self.simulator.close()

    def lay_out(self, n_runs: int, n_results: int, pool_size: Any) -> Layout:
        plan, pool_size = self.plan, None if pool_size is None else as_count("pool_size", pool_size)
        if self.simulator is not None:
            workers = self.simulator.dispatcher.workers
            # A cluster may yet grow, so its pool has room for more runs than it needs now.
            room = 2 * workers.size if workers.is_own else max(2 * workers.size, 256)
            room = min(max(_SLOTS // plan.capacity, min(room, n_runs)), 2**12)
            sizes = tasks.sizes_of(plan, pool_size or 1 << (room - 1).bit_length())
            return Layout(plan, sizes, 1, sizes.pool)
        if self._workers is not None:
            self._each = (-(-n_runs // self._workers.size), pool_size)
            sizes = choose_sizes(plan, *self._each, n_results=n_results)
            return Layout(plan, sizes, 1, sizes.n_open)
        return lay_out(plan, n_runs, n_results, self._n_workers, pool_size)

    def coordinator(
        self, key: PRNGKeyArray, layout: Layout, ranges: Iterator[range], *resumed: Any
    ) -> tuple[AnyCoordinator, Sequence[Any]]:
        """Also returns those who have an `outlook`. See `ThreadCoordinator` for what is `resumed`."""
        coordinator: AnyCoordinator
        if self.simulator is not None:
            coordinator = SegmentCoordinator(
                key, layout, self.simulator, starts_of(self.problem), ranges, *resumed
            )
        elif self._workers is not None:
            coordinator = ExecutorCoordinator(
                key,
                layout,
                self._workers,
                (self.problem, self.options, self._each),
                ranges,
                *resumed,
            )
        else:
            workers = [Worker(key, layout) for _ in range(layout.n_workers)]
            return ThreadCoordinator(workers, ranges, *resumed), workers
        return coordinator, [coordinator]

    def runs_with_trails(self, key: PRNGKeyArray, n_runs: int, pool_size: Any) -> Result:
        """Of an external problem. For its recorded paths, see `Trails.added_to`."""
        coordinator, watched = self.coordinator(
            key, self.lay_out(n_runs, n_runs, pool_size), iter([range(n_runs)])
        )
        return gathered(coordinator.reports(), watched, n_runs)

    def make_runs(self, key: PRNGKeyArray, n_runs: int, pool_size: Any) -> Result:
        """Of an external problem."""
        result = self.runs_with_trails(key, n_runs, pool_size)
        if result.paths is None:
            return jax.device_put(result)
        states = as_arrays(result.paths.states, self.options["record"].paths + 1)
        paths = dataclasses.replace(result.paths, states=states)
        return dataclasses.replace(result, paths=paths)
