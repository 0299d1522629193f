"""Workers of any kind behind one small interface: our own processes, an executor or Dask."""

import contextlib
import os
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from typing import Any

# A worker has one core, so its libraries get one thread unless the user says otherwise.
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OPENMM_CPU_THREADS")
_RECOUNT = 2.0  # Seconds between two counts of a cluster's workers.


class Workers:
    """The user's executor. jams never shuts it down."""

    is_own = False

    def __init__(self, executor: Any, size: int | None, default: int) -> None:
        self._client: Any = executor if hasattr(executor, "get_executor") else None
        if self._client is None and not hasattr(executor, "submit"):
            raise TypeError(
                "executor must be a concurrent.futures.Executor or a Dask Client; "
                f"got {executor!r}."
            )
        self._executor: Executor = executor.get_executor(pure=False) if self._client else executor
        self._client = self._client or getattr(executor, "_client", None)
        known = getattr(executor, "_max_workers", None) or getattr(executor, "num_workers", None)
        self._size, self._counted = size or known or default, -_RECOUNT
        self._is_fixed = size is not None or not hasattr(self._client, "nthreads")

    @property
    def size(self) -> int:
        """How many tasks can run at a time. A cluster may grow and shrink."""
        if not self._is_fixed and time.monotonic() > self._counted + _RECOUNT:
            self._size = max(1, sum(self._client.nthreads().values()))
            self._counted = time.monotonic()
        return self._size

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        try:
            return self._executor.submit(function, *arguments)
        except BrokenExecutor as error:
            raise RuntimeError(
                "A worker died, and this executor takes no more tasks after that. Repeat the call "
                "with a new one, or leave executor out: jams replaces workers of its own."
            ) from error

    def was_lost(self, error: BaseException) -> bool:
        """Whether the task's worker went away."""
        return isinstance(error, BrokenExecutor | CancelledError) or any(
            word in type(error).__name__ for word in ("KilledWorker", "CancelledError")
        )

    def end_if_stuck(self, seconds: float) -> None:
        """Kill the workers that have been at one task for so long."""

    def close(self) -> None:
        pass


class LocalWorkers(Workers):
    """Processes that last for one call, so that none has outdated modules.

    If one dies, the others go on.
    """

    is_own = True

    def __init__(self, size: int) -> None:
        self._size, self._is_fixed = size, True
        self._scratch = tempfile.mkdtemp(prefix="jams-")
        self._processes = [_Process(self._scratch) for _ in range(size)]

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        i = min(range(self._size), key=lambda i: self._processes[i].load())
        try:
            return self._processes[i].submit(function, *arguments)
        except BrokenExecutor:
            self._processes[i].end()
            self._processes[i] = _Process(self._scratch)
            return self._processes[i].submit(function, *arguments)

    def end_if_stuck(self, seconds: float) -> None:
        for process in self._processes:
            if process.load() and time.monotonic() > process.since + seconds:
                process.kill()

    def close(self) -> None:
        while self._processes:
            self._processes.pop().end()
        shutil.rmtree(self._scratch, ignore_errors=True)


class _Process:
    def __init__(self, scratch: str) -> None:
        import loky  # Imported here, since a program without external problems does not need it.

        self._executor = loky.ProcessPoolExecutor(
            1,
            initializer=_settle_in,
            initargs=(os.getpid(), scratch),
            env={name: "1" for name in _THREADS if name not in os.environ},
        )
        self._pid = self._executor.submit(os.getpid)
        self._tasks: list[Future[Any]] = []
        self.since = time.monotonic()

    def load(self) -> int:
        open_tasks = [task for task in self._tasks if not task.done()]
        if len(open_tasks) < len(self._tasks) or not open_tasks:
            self._tasks, self.since = open_tasks, time.monotonic()
        return len(open_tasks)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        self._tasks.append(self._executor.submit(function, *arguments))
        return self._tasks[-1]

    def kill(self) -> None:
        """Kill the worker and the programs that it has started."""
        if self._pid.done() and not self._pid.exception():
            _kill_group(self._pid.result())

    def end(self) -> None:
        self._executor.shutdown(kill_workers=True)
        self.kill()


def _kill_group(leader: int) -> None:
    with contextlib.suppress(OSError):
        if hasattr(os, "killpg"):
            os.killpg(leader, signal.SIGKILL)
        else:
            os.kill(leader, signal.SIGTERM)


def _settle_in(driver: int, scratch: str) -> None:
    """Start a process group, so that only the driver gets Ctrl-C, and child programs end too."""
    import loky.process_executor

    # With psutil, loky takes a model of 300 MB for a leak, and starts the worker again.
    loky.process_executor._MAX_MEMORY_LEAK_SIZE = sys.maxsize
    tempfile.tempdir = scratch
    if hasattr(os, "setpgrp"):
        os.setpgrp()
    else:
        signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == driver:
            time.sleep(0.2)
        shutil.rmtree(scratch, ignore_errors=True)
        _kill_group(os.getpid())

    threading.Thread(target=watch, daemon=True).start()
