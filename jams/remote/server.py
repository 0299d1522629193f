"""What a worker does with a task: a batch of items, within a time, with errors caught."""

import contextlib
import os
import pickle
import random
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jams.common.devices import share_the_gpu
from jams.common.types import PlainState
from jams.remote import packing
from jams.remote.packing import Parcel, Stale, Unknown
from jams.remote.streams import Mark, Stream, Tripwire

# In seconds. A task returns at the first step after this time, so that little work can be lost.
SLICE = 2.0
_globals_in_use = threading.Lock()
_reseeded = False
_wires: list[Tripwire] = []


class Terms(NamedTuple):
    """What a task must know besides its model. The checks before a call find the first three."""

    uses_globals: bool = True
    repeats: bool = False  # Whether the same noise gives the same states.
    is_plain: bool = False  # Whether Python's own pickle takes its states.
    timeout: float | None = None
    has_steps: bool = True  # Otherwise no noise is seeded, and no state is looked for.
    driver: int = 0  # Its process's number.


class Failure(NamedTuple):
    """An item that raised or hung."""

    text: str
    error: bytes | None
    state: bytes | None  # The one whose step failed, if the failure could be repeated.


class Answer(NamedTuple):
    """For the first items of a batch. The others were not begun."""

    outcomes: list[Any]
    seconds: float
    failure: Failure | None = None  # Of the next item.


class Session:
    """A task's view of its worker."""

    def __init__(self, model: Any, terms: Terms, shared: bool) -> None:
        self.model, self.is_plain, self._shared = (
            model,
            terms.is_plain,
            shared and terms.uses_globals,
        )
        self._wire = _tripwire() if shared and not self._shared and terms.repeats else None
        self.heartbeat = time.monotonic()
        self.deadline = self.heartbeat + SLICE
        self.watching = False
        self.last_state: bytes | None = None

    def make(self, work: Callable[["Session", Any], Any], item: Any) -> Any:
        """Do one item.

        If it turns out to use the global generators, it is repeated with those seeded.

        That causes no bias, because it takes the same steps up to its first use of them.
        """
        self.heartbeat = time.monotonic()
        outcome = work(self, item)
        if self._wire is None or not self._wire.is_tripped():
            return outcome
        self._wire, self._shared = None, True
        return work(self, item)

    def stream(self, address: int, mark: Mark | None = None) -> Stream:
        return Stream(address, mark, self._shared)

    def is_up(self) -> bool:
        return time.monotonic() > self.deadline

    def before_step(self, state: PlainState) -> None:
        self.heartbeat = time.monotonic()
        if self.watching:
            self.last_state = packing.packed(state)


def _tripwire() -> Tripwire:
    if not _wires or _wires[0].is_tripped():
        _wires[:] = [Tripwire()]
    return _wires[0]


def serve(task: bytes) -> bytes:
    """The only function that an executor calls.

    Its argument is bytes, so no executor inspects it.
    """
    share_the_gpu()
    return pickle.dumps(_answer(*pickle.loads(task)[:-1]), pickle.HIGHEST_PROTOCOL)


def _answer(
    work: Callable[[Session, Any], Any], parcel: Parcel, terms: Terms, items: list[Any]
) -> Answer | Unknown | Stale:
    copy = packing.borrowed(parcel, checked=terms.driver != os.getpid())
    if isinstance(copy, Unknown | Stale):
        return copy
    # Threads share the global generators. Then they take turns, if the model is seen to use them.
    alone = threading.current_thread() is threading.main_thread() and terms.repeats
    shared = terms.has_steps and (terms.uses_globals or alone)
    outcomes: list[Any] = []
    failures: list[Failure] = []
    with _taking_over(terms) if shared else _left_alone(terms):
        session, began = Session(copy[0], terms, shared), time.monotonic()

        def batch() -> None:
            packing.classes.set(copy[1])
            for item in items:
                try:
                    outcomes.append(session.make(work, item))
                except (Exception, SystemExit) as error:
                    failures.append(
                        _failure(error, work if terms.has_steps else None, session, item)
                    )
                if failures or session.is_up():
                    return

        if terms.timeout is None:
            batch()
        elif not _finishes(batch, session, terms.timeout):
            text = f"A step took longer than timeout={terms.timeout:g} seconds."
            return Answer(list(outcomes), terms.timeout, Failure(text, None, session.last_state))
    packing.give_back(parcel, copy)
    return Answer(outcomes, time.monotonic() - began, *failures)


def _failure(error: BaseException, work: Any, session: Session, item: Any) -> Failure:
    """The item is repeated to capture its state before the step, which may have changed it."""
    frames = error.__traceback__
    while frames and frames.tb_next and _is_ours(frames.tb_frame.f_globals.get("__name__", "")):
        frames = frames.tb_next
    text, state = "".join(traceback.format_exception(type(error), error, frames)), None
    session.watching, session.deadline = True, time.monotonic() + 5 * SLICE
    try:
        if work is not None:
            work(session, item)
    except (Exception, SystemExit):
        state = session.last_state
    try:
        return Failure(text, packing.packed(error), state)
    except (TypeError, ValueError, pickle.PicklingError):
        return Failure(text, None, state)


def _is_ours(module: str) -> bool:
    return module.startswith("jams.remote")


def _finishes(function: Callable[[], None], session: Session, timeout: float) -> bool:
    """A thread that hangs cannot be stopped, so it is abandoned."""
    (thread := threading.Thread(target=function, daemon=True)).start()
    while thread.is_alive():
        if (left := session.heartbeat + timeout - time.monotonic()) <= 0:
            session.deadline = 0.0
            return False
        thread.join(left)
    return True


@contextlib.contextmanager
def _taking_over(terms: Terms) -> Iterator[None]:
    """Take over the global generators.

    In the driver's own process, they are restored afterwards.
    """
    with _globals_in_use:
        states = terms.driver == os.getpid() and (np.random.get_state(False), random.getstate())
        try:
            yield
        finally:
            if states:
                np.random.set_state(states[0])
                random.setstate(states[1])


@contextlib.contextmanager
def _left_alone(terms: Terms) -> Iterator[None]:
    """A module that seeds them when it is imported would give every worker the same numbers."""
    global _reseeded
    if not _reseeded and terms.driver != os.getpid():
        _reseeded = True
        np.random.seed()
        random.seed()
    yield
