"""Sends items to workers in batches, and repeats them unchanged if a worker is lost."""

import collections
import linecache
import math
import os
import pickle
import queue
import re
import uuid
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from jams.remote.executors import Workers
from jams.remote.packing import Parcel, Stale, Unknown, parcel_of, unpacked
from jams.remote.server import SLICE, Failure, Terms, serve
from jams.remote.sources import by_value, variables_used

# If this many workers die while working on one item alone, that item is taken to be the cause.
_LOSSES = 3
_SMALL_PARCEL, _START_UP = 2**12, 30.0
# How many seconds a batch should take so that sending it costs little, on this machine and on
# others.
_LOCAL_BATCH, _REMOTE_BATCH = 0.05, 0.25


class StepError(RuntimeError):
    """A function of an external problem raised an exception, hung, or crashed its worker.

    Attributes:
        state: The state whose step failed. If the failure could not be reproduced, it is the state
            with which the replica was sent to the worker, or None for a start.
    """

    state: Any = None


_Job = tuple[Any, Any, int]  # A tag, an item, and how many workers were lost with it.


class Dispatcher:
    """It has workers call `work(session, item)`, with their copy of the model in the session."""

    def __init__(self, workers: Workers, model: Any, what: str | None, timeout: Any = None) -> None:
        self.workers, self.terms = workers, Terms(timeout=timeout, driver=os.getpid())
        self._model, self._what, self.variables = model, what, variables_used(model)
        parcel, self.classes = parcel_of(model, what)
        self._parcel = parcel._replace(variables=self.variables)
        self._waiting: collections.deque[_Job] = collections.deque()
        self._sent: dict[Future[Any], list[_Job]] = {}
        self._answered: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self._n_with_data = 2 * workers.size  # Tasks that are still to carry the model.
        self.n_jobs, self.seconds_each, self.seconds_spent = 0, math.inf, 0.0
        self.batch_seconds = _LOCAL_BATCH if workers.is_own else _REMOTE_BATCH
        self.depth = 1  # Tasks for each worker, so that it need not wait for the driver.

    def begin(self, work: Callable[..., Any], start_of: Callable[[Any], Any]) -> None:
        """For the items to come. `start_of(item)` is the state that one starts from."""
        self._work, self._start_of, self.seconds_each = work, start_of, math.inf

    def add(self, tag: Any, item: Any) -> None:
        self._waiting.append((tag, item, 0))
        self.n_jobs += 1

    def send(self) -> None:
        size = self.workers.size
        places = size * (self.depth if self.seconds_each < self.batch_seconds else 1)
        most = max(1, int(self.batch_seconds / self.seconds_each))
        while self._waiting and len(self._sent) < places:
            n = min(most, math.ceil(len(self._waiting) / (places - len(self._sent))))
            n = min(n, math.ceil(self.n_jobs / places))
            jobs = [self._waiting.popleft()]
            while len(jobs) < n and not (jobs[0][2] or self._waiting[0][2]):
                jobs.append(self._waiting.popleft())
            self._submit(jobs)
            # An item that may have killed a worker is sent alone, so that no other is blamed.
            if jobs[0][2]:
                places, self.depth = size, 1

    def receive(self, patience: float) -> list[tuple[Any, Any]]:
        """The tags and outcomes of the items that have come back."""
        found: list[tuple[Any, Any]] = []
        try:
            future = self._answered.get(timeout=patience)
            while True:
                found += self._opened(future)
                future = self._answered.get_nowait()
        except queue.Empty:
            pass
        # This catches a step that hangs while it holds Python's global lock.
        if self.terms.timeout is not None:
            self.workers.end_if_stuck(6 * SLICE + 2 * self.terms.timeout + _START_UP)
        self.n_jobs -= len(found)
        return found

    def each(self, items: list[Any]) -> list[Any]:
        """Their outcomes, in order."""
        found: dict[int, Any] = {}
        for i, item in enumerate(items):
            self.add(i, item)
        while self.n_jobs:
            self.send()
            found |= self.receive(0.2)
        return [found[i] for i in range(len(items))]

    def cancel(self) -> None:
        for future in [] if self.workers.is_own else list(self._sent):
            future.cancel()

    def _submit(self, jobs: list[_Job]) -> None:
        whole = self._n_with_data > 0 or len(self._parcel.data or b"") <= _SMALL_PARCEL
        self._n_with_data -= 1
        parcel = self._parcel if whole else Parcel(self._parcel.name, None)
        # Dask would take two equal tasks for one, so each ends with a number of its own.
        task = (self._work, parcel, self.terms, [job[1] for job in jobs], uuid.uuid4().bytes)
        future = self.workers.submit(serve, pickle.dumps(task, pickle.HIGHEST_PROTOCOL))
        self._sent[future] = jobs
        future.add_done_callback(self._answered.put)

    def _opened(self, future: Future[Any]) -> list[tuple[Any, Any]]:
        jobs = self._sent.pop(future)
        try:
            answer = pickle.loads(future.result())
        except BaseException as error:
            if not self.workers.was_lost(error):
                raise
            if len(jobs) == 1 and jobs[0][2] >= _LOSSES:
                text = f"Its worker crashed or hung, {_LOSSES} times over: {error}"
                raise self._error(Failure(text, None, None), jobs[0]) from None
            self._waiting.extendleft((tag, item, n + 1) for tag, item, n in jobs)
            self._n_with_data = self.workers.size
            return []
        if isinstance(answer, Stale):
            self._send_by_value(answer)
        if isinstance(answer, Unknown | Stale):
            self._n_with_data = 2 * self.workers.size
            self._waiting.extendleft(reversed(jobs))
            return []
        n = len(answer.outcomes)
        if answer.failure is not None:
            raise self._error(answer.failure, jobs[n])
        self._waiting.extendleft(reversed(jobs[n:]))
        each, self.seconds_spent = answer.seconds / n + 1e-6, self.seconds_spent + answer.seconds
        weight = 1.0 if self.seconds_each == math.inf else min(0.1 + n / 200, 1)
        self.seconds_each = (
            each if weight == 1 else (1 - weight) * self.seconds_each + weight * each
        )
        return [(job[0], outcome) for job, outcome in zip(jobs, answer.outcomes, strict=False)]

    def _send_by_value(self, stale: Stale) -> None:
        """From now on the user's modules travel with the model, as the driver has them."""
        names = ", ".join(f"{x.module}.{x.name}" for x in stale.variables)
        message = (
            f"The workers import another {names} than this process has, so they would simulate "
            "another model. Set it in its module's file and restart, or pass it to your functions "
            "as an argument."
        )
        if not all(x.travels for x in stale.variables):
            raise ValueError(message)
        if stale.parcel == self._parcel.name:
            try:
                with by_value(self.variables):
                    parcel, self.classes = parcel_of(self._model, self._what)
            except (TypeError, ValueError) as error:
                raise ValueError(f"{message} It cannot be sent along: {error}") from error
            self._parcel = parcel._replace(variables=[x for x in self.variables if not x.travels])

    def _error(self, failure: Failure, job: _Job) -> StepError:
        error = StepError(
            f"{failure.text.strip().splitlines()[-1]}\nThis ends the call, since new noise for the "
            "replica would bias p. The state is in this error's `state`.\n\n"
            + _with_source(failure.text)
        )
        try:
            state = failure.state and unpacked(failure.state, self.classes)
            error.state = state if failure.state else self._start_of(job[1])
            error.__cause__ = (failure.error and unpacked(failure.error, self.classes)) or None
        except Exception:  # The text has the traceback, even if the exception cannot be rebuilt.
            pass
        return error


def _with_source(traceback: str) -> str:
    """A worker does not have the lines of a notebook's cells."""

    def with_line(frame: re.Match[str]) -> str:
        line = linecache.getline(frame[1], int(frame[2])).strip()
        return frame[0] + f"    {line}\n" * bool(line)

    return re.sub(r'  File "(.*)", line (\d+), in .*\n(?!    )', with_line, traceback)
