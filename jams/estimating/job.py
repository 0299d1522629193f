"""What all stages of one call share: its goal, its time, its keys and its folder."""

import contextlib
import math
import time
import zlib
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
from jaxtyping import PRNGKeyArray

from jams.common.arguments import as_key, as_scalar
from jams.common.progress import Progress
from jams.estimating.journal import Journal
from jams.problem import Problem
from jams.store.folder import PathLike
from jams.studies.driver import claim
from jams.studies.stop_conditions import Stop


class OutOfTime(Exception):
    """`max_time` has passed, or a stage has used up its share."""


class Job:
    """A context manager that shows progress and handles Ctrl-C. `options` go to every study."""

    def __init__(
        self,
        key: PRNGKeyArray,
        target_error: float,
        max_time: float | None,
        out: PathLike | None,
        options: dict[str, Any],
        progress: bool | None = None,
    ) -> None:
        self._began, self._key, self.options = time.monotonic(), as_key(key), options
        self.target = float(as_scalar("target_error", target_error, positive=True))
        if self.target >= 1:
            raise ValueError(
                f"target_error is a fraction, such as 0.05 for 5%; got {target_error}."
            )
        seconds = math.inf if max_time is None else as_scalar("max_time", max_time, positive=True)
        self.max_time, self.journal = float(seconds), Journal(out)
        # JAX can lose a KeyboardInterrupt, or crash at exit if one has cut its compiling short.
        self.stop = Stop(None, saves=False)
        self.n_steps, self.line, self.contexts = (
            0.0,
            Progress(show=progress),
            contextlib.ExitStack(),
        )

    def __enter__(self) -> Self:
        self.contexts.enter_context(self.line)
        self.contexts.enter_context(self.stop)
        return self

    def __exit__(self, *error: Any) -> None:
        self.contexts.__exit__(*error)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    @property
    def seconds_left(self) -> float:
        return self.max_time - self.seconds

    def key(self, stage: str) -> PRNGKeyArray:
        """Each stage has its own noise, which differs from that of `jams.run` too."""
        return jax.random.fold_in(self._key, zlib.crc32(f"estimate: {stage}".encode()))

    def go_on(self, reserve: float = 0.0) -> None:
        """Raises after Ctrl-C, or if no more than `reserve` seconds are left."""
        if self.stop.interrupted.is_set():
            raise KeyboardInterrupt
        if self.seconds_left <= reserve:
            raise OutOfTime

    @contextlib.contextmanager
    def stage(self, label: str, share: float = 1.0) -> Iterator[Callable[[str], None]]:
        """Yields a function that shows a text, and ends the stage after a share of the time."""
        reserve = 0.0 if self.max_time == math.inf else (1 - share) * self.seconds_left
        with Progress(label) as line:

            def tell(text: str) -> None:
                line.say(text)
                self.go_on(reserve)

            yield tell

    def open(self, question: dict[str, Any], problem: Problem) -> None:
        """Make the folder, or check that it is for the same question, key and problem."""
        self.journal.open(question)
        if (folder := self.journal.path("problem")) is not None:
            claim(self._key, problem, n_rep=2, n_runs=1, out=folder, **self.options)
