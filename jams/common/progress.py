"""One line that shows what a long call is doing. A thread updates it, even during compilation."""

import contextvars
import math
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, Self

from tqdm import tqdm

# It gives the line's text, and the share of the work that is done.
Describe = Callable[[], tuple[str, float]]

_DELAY, _INTERVAL = 1.0, 0.5
_current: contextvars.ContextVar["Progress | None"] = contextvars.ContextVar("jams", default=None)


class Progress:
    """A context manager that shows the line. A nested one uses the outer one's line and settings.

    By default the line appears after a second, on a terminal or in a notebook, but not in a log
    file.
    """

    def __init__(self, label: str = "", show: bool | None = None) -> None:
        self.label, self._show = label, show
        self.describe: Describe = lambda: ("compiling", 0.0)
        self._inner: Progress | None = None
        self._outer: Progress | None = None
        self._ended, self._thread = threading.Event(), threading.Thread(target=self._draw)

    def say(self, text: str, share: float = 0.0) -> None:
        self.describe = lambda: (text, share)

    def announce(self, text: str) -> None:
        """Print a permanent line. It also goes into log files, unless progress was turned off."""
        if self._outer is not None:
            self._outer.announce(text)
        elif self._show is not False:
            tqdm.write(text, file=sys.stderr)

    def __enter__(self) -> Self:
        self._outer, self._token = _current.get(), _current.set(self)
        watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        if self._outer is not None:
            self._outer._inner = self
        elif self._show or (self._show is None and watched):
            self._thread.daemon = True
            self._thread.start()
        return self

    def __exit__(self, *error: Any) -> None:
        _current.reset(self._token)
        self._ended.set()
        if self._outer is not None:
            self._outer._inner = None
        elif self._thread.ident is not None:
            self._thread.join()

    def _line(self) -> tuple[str, float]:
        text, share = self.describe() if (inner := self._inner) is None else inner._line()
        return f"{self.label}: {text}" if self.label else text, share

    def _draw(self) -> None:
        if not self._show and self._ended.wait(_DELAY):
            return
        with tqdm(total=1, leave=False, dynamic_ncols=True, bar_format="{desc} {bar}") as bar:
            while True:
                last = self._ended.is_set()
                bar.desc, bar.n = self._line()
                bar.refresh()
                if last:
                    return
                self._ended.wait(_INTERVAL)


class Pace:
    """Estimates the speed and the time left, from the moment at which work was first seen."""

    def __init__(self) -> None:
        self._first: tuple[float, float, float] | None = None

    def text(self, n_steps: float, share: float, *, at_least: bool = False) -> str:
        now = time.monotonic()
        began, first_steps, first_share = self._first = self._first or (now, n_steps, share)
        if now == began:
            return ""
        text = f", {_rounded((n_steps - first_steps) / (now - began))} steps/s"
        if share > first_share:
            left = (now - began) * (1 - share) / (share - first_share)
            text += f", {'over ' if at_least else ''}{tqdm.format_interval(math.ceil(left))} left"
        return text


def _rounded(number: float) -> str:
    return tqdm.format_sizeof(max(number, 0))
