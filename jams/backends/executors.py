"""The backend of a JAX problem on an executor. Each task makes some whole runs."""

import contextlib
import pickle
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jams.backends.protocol import Backend, Coordinator
from jams.backends.run_numbers import Numbers
from jams.backends.simulator import workers_for
from jams.backends.threads import SETTINGS, ThreadCoordinator
from jams.backends.worker import NO_RUNS, Indices, Layout, Worker
from jams.common.rows import concatenate
from jams.common.types import Suspended
from jams.engine import Outlook, choose_sizes, make_plan, noise, result_like
from jams.problem import Problem
from jams.remote.dispatcher import Dispatcher
from jams.remote.executors import Workers
from jams.remote.packing import parcel_of
from jams.remote.server import Session
from jams.result import Result

_SENT = [setting for setting in SETTINGS if setting is not jax.default_device]
_SECONDS, _MOST_RUNS = 5.0, 2**16  # The target duration of a task, and the most runs in one.


class ExecutorBackend(Backend):
    def __init__(
        self, problem: Problem, options: dict[str, Any], executor: Any, n_workers: int | None
    ) -> None:
        super().__init__(problem, options, make_plan(problem, **options))
        self._workers = workers_for(executor, n_workers)

    def lay_out(self, n_runs: int, n_results: int, pool_size: int | None) -> Layout:
        self._each = (-(-n_runs // self._workers.size), pool_size)
        sizes = choose_sizes(self.plan, *self._each, n_results=n_results)
        return Layout(self.plan, sizes, 1, sizes.n_open)

    def coordinator(
        self,
        key: PRNGKeyArray,
        layout: Layout,
        ranges: Iterator[range],
        suspended: Sequence[Suspended] = (),
        done: Indices = NO_RUNS,
    ) -> Coordinator:
        request = (self.problem, self.options, self._each)
        return ExecutorCoordinator(key, layout, self._workers, request, Numbers(ranges, done))


class ExecutorCoordinator(Coordinator):
    """Runs in progress stay with the workers, so they are not saved, and start again if resumed."""

    def __init__(
        self,
        key: PRNGKeyArray,
        layout: Layout,
        workers: Workers,
        request: tuple[Problem, dict[str, Any], tuple[int, int | None]],
        numbers: Numbers,
    ) -> None:
        key_data = np.array(noise.host_words_of(key))
        self._dispatcher = Dispatcher(workers, _Job(request, key_data), None)
        self._dispatcher.terms = self._dispatcher.terms._replace(has_steps=False)
        self._dispatcher.batch_seconds = 0.0
        self._dispatcher.begin(_make_runs, lambda _: None)
        self._numbers, self._halted = numbers, False
        self._size = int(layout.sizes.n_open)
        like = result_like(layout.plan)
        self._nothing = jax.tree.map(lambda x: np.zeros((0, *x.shape), x.dtype), like)

    def reports(self) -> Iterator[tuple[Indices, Result]]:
        dispatcher = self._dispatcher
        while not self._halted:
            while dispatcher.n_jobs < dispatcher.workers.size and (
                new := self._numbers.take(self._size)
            ):
                dispatcher.add(None, new)
            if not dispatcher.n_jobs:
                return
            dispatcher.send()
            found = [part for _, part in dispatcher.receive(0.2)]
            if found and dispatcher.seconds_each < _SECONDS:
                self._size = min(2 * self._size, _MOST_RUNS)
            yield concatenate([(NO_RUNS, self._nothing), *found])

    @property
    def n_started(self) -> int:
        return self._numbers.n_started

    def close(self) -> None:
        self._numbers.close()

    def halt(self) -> None:
        self._halted = True
        self._dispatcher.cancel()

    def outlooks(self) -> list[Outlook]:
        return [Outlook(*np.zeros((4, 0)))]

    def suspended(self) -> dict[int, Suspended]:
        return {}


class _Job:
    """What a worker needs: the problem, its options, and the arguments of `choose_sizes`.

    Each worker sizes the job for its own device, so workers of the same kind round alike.
    """

    def __init__(self, request: Any, key: Any) -> None:
        self.request, self.key, self.settings = request, key, [x.value for x in _SENT]
        self.layout: Layout | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"request": parcel_of(self.request, None)[0].data}


def _make_runs(session: Session, numbers: list[int]) -> tuple[Indices, Result]:
    job: _Job = session.model
    with contextlib.ExitStack() as stack:
        for setting, value in zip(_SENT, job.settings, strict=True):
            stack.enter_context(setting(value))
        if job.layout is None:  # Unpickled only now, or arrays of float64 might be rounded.
            problem, options, wanted = pickle.loads(job.request)
            sizes = choose_sizes(plan := make_plan(problem, **options), *wanted, n_results=0)
            job.layout = Layout(plan, sizes, 1, sizes.n_open)
        worker = Worker(jax.random.wrap_key_data(job.key, impl="threefry2x32"), job.layout)
        found = list(ThreadCoordinator([worker], _as_ranges(numbers)).finish())
    return concatenate(found)


def _as_ranges(numbers: list[int]) -> Iterator[range]:
    parts = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    return (range(part[0], part[-1] + 1) for part in parts)
