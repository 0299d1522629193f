"""Worker threads, and the queue of runs that they share."""

import contextlib
import queue
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jams.result import Result
from jams.studies.workers import Indices, Worker

_NO_RUNS: Indices = np.empty(0, np.int64)

# JAX's context managers hold for one thread, so workers enter the caller's again.
_SETTINGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
    jax.default_matmul_precision,
)


class Crew:
    """Starts the runs of `ranges`, lowest first, and reports them as they finish."""

    def __init__(self, workers: list[Worker], ranges: Iterator[range]) -> None:
        self._workers, self._ranges = workers, ranges
        self._range = range(0)
        self._waiting = _NO_RUNS
        self._n_started = 0
        self._closed = False
        self._lock = threading.Lock()
        self._halt = threading.Event()
        self._reports: queue.Queue[Any] = queue.Queue()
        self._threads: list[threading.Thread] = []

    def start(self) -> None:
        # Compile once, here, where an error or Ctrl-C reaches the caller.
        self._workers[0].work(_NO_RUNS, more=True)
        values = [setting.value for setting in _SETTINGS]
        for worker in self._workers:
            thread = threading.Thread(target=self._serve, args=(worker, values), daemon=True)
            thread.start()
            self._threads.append(thread)

    def reports(self) -> Iterator[tuple[Indices, Result]]:
        """Finished runs, a few times a second, until every worker has stopped."""
        while any(thread.is_alive() for thread in self._threads) or not self._reports.empty():
            try:
                report = self._reports.get(timeout=0.05)
            except queue.Empty:
                continue
            if isinstance(report, Exception):
                raise report
            yield report

    def close(self) -> None:
        """Start no run beyond the highest one started, and finish all the others."""
        self._closed = True

    def halt(self) -> None:
        """Abandon the runs in progress."""
        self._halt.set()
        for thread in self._threads:
            thread.join()

    def _serve(self, worker: Worker, values: list[Any]) -> None:
        try:
            with contextlib.ExitStack() as stack:
                for setting, value in zip(_SETTINGS, values, strict=True):
                    stack.enter_context(setting(value))
                while not self._halt.is_set():
                    offered, more = self._take(worker.appetite)
                    if not len(offered) and not worker.busy:
                        return
                    unstarted, index, results = worker.work(offered, more)
                    self._give_back(offered, unstarted)
                    self._reports.put((index, results))
        except Exception as error:
            self._reports.put(error)

    def _take(self, appetite: int) -> tuple[Indices, bool]:
        with self._lock:
            enough = 2 * appetite * len(self._workers)
            while len(self._waiting) < enough and (more := self._next_runs(enough)):
                self._waiting = np.concatenate([self._waiting, np.arange(more.start, more.stop)])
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
