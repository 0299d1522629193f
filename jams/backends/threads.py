"""The backend of this process: worker threads, and the queue of runs that they share."""

import contextlib
import logging
import math
import queue
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jams.backends.protocol import Backend, Coordinator
from jams.backends.worker import NO_RUNS, Indices, Layout, Worker
from jams.common.types import Suspended
from jams.engine import Outlook, choose_sizes, make_plan, n_cores
from jams.problem import Problem
from jams.result import Result

# A warning is logged if no replica has reached B after this many seconds, and the runs' weight is
# below this.
_PATIENCE, _TINY = 2.0, 1e-30

# JAX's context managers apply to one thread only, so each worker enters the caller's settings
# again.
SETTINGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
    jax.default_matmul_precision,
    jax.default_device,
)


def with_settings(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Wrap a function so that another thread calls it with this thread's JAX settings."""
    values = [setting.value for setting in SETTINGS]

    def call(argument: Any) -> Any:
        with contextlib.ExitStack() as stack:
            for setting, value in zip(SETTINGS, values, strict=True):
                stack.enter_context(setting(value))
            return function(argument)

    return call


def n_threads() -> int:
    """JAX presents a CPU as one device, so each of its cores needs a thread."""
    return n_cores() if jax.default_backend() == "cpu" else 1


class ThreadBackend(Backend):
    """Each thread has a pool on every local device."""

    def __init__(self, problem: Problem, options: dict[str, Any], n_workers: int | None) -> None:
        super().__init__(problem, options, make_plan(problem, **options))
        self._n_workers = n_workers

    def lay_out(self, n_runs: int, n_results: int, pool_size: int | None) -> Layout:
        devices = jax.local_devices()[:n_runs]
        wanted = self._n_workers or n_threads() // len(devices)
        n_workers = max(1, min(wanted, n_runs // len(devices)))
        n_pools = n_workers * len(devices)
        copies = n_pools if jax.default_backend() == "cpu" else n_workers
        each = -(-n_runs // n_pools)
        sizes = choose_sizes(self.plan, each, pool_size, n_results=n_results, copies=copies)
        mesh = Mesh(np.array(devices), ("device",)) if len(devices) > 1 else None
        return Layout(self.plan, sizes, n_workers, sizes.n_open, mesh)

    def coordinator(
        self,
        key: PRNGKeyArray,
        layout: Layout,
        ranges: Iterator[range],
        suspended: Sequence[Suspended] = (),
        done: Indices = NO_RUNS,
    ) -> Coordinator:
        workers = [Worker(key, layout) for _ in range(layout.n_workers)]
        return ThreadCoordinator(workers, ranges, suspended, done)


class ThreadCoordinator(Coordinator):
    """It hands out run numbers as arrays, because light runs finish by the million a second."""

    def __init__(
        self,
        workers: list[Worker],
        ranges: Iterator[range],
        suspended: Sequence[Suspended] = (),
        done: Indices = NO_RUNS,
    ) -> None:
        self._workers, self._ranges, self._suspended = workers, ranges, list(suspended)
        self._skipped = np.append(done, [row.number for row in suspended]).astype(np.int64)
        self._share = -(-len(suspended) // len(workers))
        self._snapshots: dict[Worker, Any] = {}
        self._range = range(0)
        self._waiting = NO_RUNS
        self._n_started = int(self._skipped.max(initial=-1)) + 1
        self._closed = self._b_is_settled = False
        self._began = time.monotonic()
        self._lock = threading.Lock()
        self._halt = threading.Event()
        self._reports: queue.Queue[Any] = queue.Queue()
        self._threads: list[threading.Thread] = []

    @property
    def n_started(self) -> int:
        return self._n_started

    def start(self) -> None:
        # Compile once, here, where an error or Ctrl-C reaches the caller.
        self._workers[0].work(NO_RUNS, more=True)
        serve = with_settings(self._serve)
        for worker in self._workers:
            thread = threading.Thread(target=serve, args=(worker,), daemon=True)
            thread.start()
            self._threads.append(thread)

    def reports(self) -> Iterator[tuple[Indices, Result]]:
        n_working = len(self._threads)
        while n_working:
            try:
                report = self._reports.get(timeout=0.2)  # Windows sees no Ctrl-C while it waits.
            except queue.Empty:
                continue
            if isinstance(report, Exception):
                raise report
            if report is None:
                n_working -= 1
            else:
                worker, snapshot, found = report
                self._snapshots[worker] = snapshot
                yield found

    def outlooks(self) -> list[Outlook]:
        return [found for worker in self._workers if (found := worker.outlook()) is not None]

    def suspended(self) -> dict[int, Suspended]:
        found = (worker.suspended(snapshot) for worker, snapshot in self._snapshots.items())
        return {number: row for suspended in found for number, row in suspended.items()}

    def finish(self) -> Iterator[tuple[Indices, Result]]:
        """A single worker needs no thread."""
        return self._shift(self._workers[0]) if len(self._workers) == 1 else super().finish()

    def close(self) -> None:
        self._closed = True

    def halt(self) -> None:
        self._halt.set()
        for thread in self._threads:
            thread.join()

    def _serve(self, worker: Worker) -> None:
        try:
            for report in self._shift(worker):
                self._reports.put((worker, worker.snapshot, report))
                # Tiny runs can be made faster than they are stored, and would fill the memory.
                while self._reports.qsize() > 2 * len(self._workers) and not self._halt.wait(0.005):
                    pass
        except Exception as error:
            self._reports.put(error)
        finally:
            self._reports.put(None)

    def _shift(self, worker: Worker) -> Iterator[tuple[Indices, Result]]:
        while not self._halt.is_set():
            with self._lock:
                if self._suspended:
                    share = self._suspended[: self._share]
                    rest = self._suspended[len(share) :]
                    worker.resume(share)
                    self._suspended = share + rest
            waits = self._suspended and worker.busy  # New runs come after the suspended ones.
            offered, more = (NO_RUNS, False) if waits else self._take(worker.appetite)
            if not len(offered) and not worker.busy:
                return
            unstarted, index, results = worker.work(offered, more)
            self._give_back(offered, unstarted)
            self._look_for_b(worker, results)
            yield index, results

    def _look_for_b(self, worker: Worker, results: Result) -> None:
        """Warn once if B seems unreachable. The runs continue, since they may still succeed."""
        self._b_is_settled |= bool(np.any(results.log_p > -np.inf))
        if self._b_is_settled or not worker.busy or time.monotonic() < self._began + _PATIENCE:
            return
        seen: Any = worker.outlook()
        in_b, log_weight = bool(seen.in_b.any()), seen.log_weight.max(initial=-np.inf)
        with self._lock:
            hopeless = not (in_b or self._b_is_settled) and log_weight < math.log(_TINY)
            self._b_is_settled |= in_b or hopeless
        if hopeless:
            logging.getLogger("jams").warning(
                "jams: No replica has reached B, and the runs in progress are below p = %.0e. "
                "They go on, up to max_iterations. If p cannot be so small, interrupt them and "
                "check that B can be reached; a z_max ends such runs early.",
                _TINY,
            )

    def _take(self, appetite: int) -> tuple[Indices, bool]:
        with self._lock:
            enough = 2 * appetite * len(self._workers)
            while len(self._waiting) < enough and (more := self._next_runs(enough)):
                new = np.arange(more.start, more.stop)
                new = new[~np.isin(new, self._skipped)] if len(self._skipped) else new
                self._waiting = np.concatenate([self._waiting, new])
            n_allowed = len(self._waiting)
            if self._closed:
                n_allowed = int(np.searchsorted(self._waiting, self._n_started))
            # Near the end, leave the other workers their shares.
            n = min(appetite, -(-n_allowed // len(self._workers)))
            taken, self._waiting = self._waiting[:n], self._waiting[n:]
            return taken, n_allowed > n

    def _give_back(self, offered: Indices, unstarted: Indices) -> None:
        started = np.setdiff1d(offered, unstarted, assume_unique=True)
        with self._lock:
            self._waiting = np.sort(np.concatenate([unstarted, self._waiting]))
            self._n_started = max(self._n_started, int(started.max(initial=-1)) + 1)

    def _next_runs(self, most: int) -> range:
        while not self._range and (following := next(self._ranges, None)) is not None:
            self._range = following
        runs, self._range = self._range[:most], self._range[most:]
        return runs
