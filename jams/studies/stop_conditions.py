"""What ends a long call early: Ctrl-C, a scheduler's notice, or its time."""

import contextvars
import math
import signal
import threading
import time
from typing import Any, Self

from jams.common.arguments import as_scalar

SECONDS_BETWEEN_SAVES = 30.0
_GRACE = 1.0  # In seconds after the time is up, for runs that are about to end.
_outer: contextvars.ContextVar["Stop | None"] = contextvars.ContextVar("stop", default=None)


class Stop:
    """Turns the first signal into a flag, so that it cannot interrupt the counting.

    It is a context manager. SIGTERM is caught only if there is something to save, and then takes
    effect afterwards. A nested `Stop` shares the outer one's flag.
    """

    def __init__(self, max_time: Any, *, saves: bool) -> None:
        seconds = math.inf if max_time is None else as_scalar("max_time", max_time, positive=True)
        self.deadline = time.monotonic() + float(seconds)
        outer = _outer.get()
        self.interrupted: threading.Event = outer.interrupted if outer else threading.Event()
        self._saves, self._terminated, self._began = saves, False, 0.0
        self._previous: dict[int, Any] = {}

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def reason(self) -> str | None:
        """The reason to stop now, or None.

        Call it only once the work has begun. Compilation may use up all the time, and each call
        must do some work so that repeating it always makes progress.
        """
        self._began = self._began or time.monotonic()
        if self.interrupted.is_set():
            return "interrupt"
        return "max_time" if time.monotonic() > max(self.deadline, self._began) + _GRACE else None

    def __enter__(self) -> Self:
        self._token = _outer.set(self)
        if threading.current_thread() is threading.main_thread():
            if callable(signal.getsignal(signal.SIGINT)):
                self._previous[signal.SIGINT] = signal.signal(signal.SIGINT, self._note)
            if self._saves and signal.getsignal(signal.SIGTERM) not in (None, signal.SIG_IGN):
                self._previous[signal.SIGTERM] = signal.signal(signal.SIGTERM, self._note)
        return self

    def __exit__(self, kind: Any, *error: Any) -> None:
        _outer.reset(self._token)
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        if self._terminated and kind is None:
            signal.raise_signal(signal.SIGTERM)

    def _note(self, number: int, frame: Any) -> None:
        self.interrupted.set()
        if number == signal.SIGTERM:
            self._terminated = True
        else:
            signal.signal(number, self._previous[number])


class Timer:
    """Says when the next save is due."""

    def __init__(self) -> None:
        self._last = time.monotonic()

    def is_due(self) -> bool:
        if due := time.monotonic() - self._last >= SECONDS_BETWEEN_SAVES:
            self._last = time.monotonic()
        return due
