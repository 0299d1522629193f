"""What all stages of one call share: its goal, its time, its keys, its folder and its account."""

import contextlib
import json
import math
import os
import re
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from jams.common.arguments import as_key, as_scalar
from jams.engine import Chain, is_traced
from jams.problem import ExternalProblem, Problem
from jams.store.folder import PathLike, publish
from jams.studies.driver import claim
from jams.studies.stopping import Stop
from jams.workers.progress import Progress

FORMAT, VERSION, JOURNAL = "jams-estimate", 1, "estimate.json"


class OutOfTime(Exception):
    """`max_time` has passed."""


def refuse_tracing(key: PRNGKeyArray, problem: Problem) -> None:
    """Under `grad`, the traced values may be hidden in the closures of the problem's functions."""
    traced = is_traced((key, problem))
    if traced or (not isinstance(problem, ExternalProblem) and is_traced(Chain(problem, {}))):
        raise TypeError(
            "This call makes its choices on the host, so it cannot be under jit, vmap or grad. Use "
            "jams.run there, or jams.sensitivity for a derivative with its error."
        )


class Job:
    """`options` go to every study."""

    def __init__(
        self,
        key: PRNGKeyArray,
        target_error: float,
        max_time: float | None,
        out: PathLike | None,
        options: dict[str, Any],
    ) -> None:
        self._began, self._key, self.options = time.monotonic(), as_key(key), options
        self.target = float(as_scalar("target_error", target_error, positive=True))
        if self.target >= 1:
            raise ValueError(f"target_error is a share, such as 0.05 for 5%; got {target_error}.")
        seconds = math.inf if max_time is None else as_scalar("max_time", max_time, positive=True)
        if out is not None and not isinstance(out, str | os.PathLike):
            raise TypeError(f"out must be the path of a folder; got {out!r}.")
        self.max_time, self.out = float(seconds), None if out is None else Path(out)
        # JAX can lose a KeyboardInterrupt, or crash at exit if one has cut its compiling short.
        self.stop = Stop(None, saves=False)
        self.n_steps = 0.0
        self.story: list[str] = []
        self.doubts: list[str] = []
        self._journal: dict[str, Any] = {}

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    @property
    def seconds_left(self) -> float:
        return self.max_time - self.seconds

    def key(self, stage: str) -> PRNGKeyArray:
        """Each stage has its own noise, and none has that of `jams.run` with the caller's key."""
        return jax.random.fold_in(self._key, zlib.crc32(f"estimate: {stage}".encode()))

    def path(self, stage: str) -> Path | None:
        return None if self.out is None else self.out / re.sub(r"[^\w.]+", "-", stage)

    def go_on(self, reserve: float = 0.0) -> None:
        """Raises after Ctrl-C, or if no more than `reserve` seconds are left."""
        if self.stop.interrupted.is_set():
            raise KeyboardInterrupt
        if self.seconds_left <= reserve:
            raise OutOfTime

    @contextlib.contextmanager
    def stage(self, label: str, share: float = 1.0) -> Iterator[Callable[[str], None]]:
        """Gives a function that shows a text, and ends the stage after a share of the time left."""
        reserve = 0.0 if self.max_time == math.inf else (1 - share) * self.seconds_left
        with Progress(label) as line:

            def tell(text: str) -> None:
                line.say(text)
                self.go_on(reserve)

            yield tell

    def open(self, question: dict[str, Any], problem: Problem) -> None:
        """Make the folder, or check that it is for this very question, key and problem."""
        if self.out is None:
            return
        if (self.out / JOURNAL).exists():
            self._journal = _read(self.out / JOURNAL)
            if self._journal["question"] != question:
                raise ValueError(
                    f"{self.out} answers another question, {self._journal['question']}. "
                    "Repeat the original call, or pass another folder as out."
                )
        elif self.out.exists() and (self.out.is_file() or any(self.out.glob("[!.]*"))):
            raise ValueError(f"{self.out} is in use for something else. Pass a new folder as out.")
        else:
            self.out.mkdir(parents=True, exist_ok=True)
            self._journal = {"format": FORMAT, "version": VERSION}
            self.note("question", question)
        claim(self._key, problem, n_rep=2, n_runs=1, out=self.path("problem"), **self.options)

    def noted(self, name: str) -> Any:
        """None if no earlier call got this far."""
        return self._journal.get(name)

    def note(self, name: str, value: Any) -> None:
        self._journal[name] = value
        if self.out is not None:
            publish(self.out / JOURNAL, json.dumps(self._journal, indent=1).encode(), replace=True)


def _read(path: Path) -> dict[str, Any]:
    try:
        journal = json.loads(path.read_bytes())
        known, newer = journal["format"] == FORMAT, journal["version"] > VERSION
    except (ValueError, KeyError, TypeError):
        known = newer = False
    if not known or newer or "question" not in journal:
        remedy = "Upgrade jams" if known and newer else "Restore it"
        raise ValueError(f"{path} cannot be read. {remedy}, or pass another folder as out.")
    return journal
