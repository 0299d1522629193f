"""`jams.study`: when to stop, and what a stop leaves behind."""

import contextlib
import dataclasses
import functools
import math
import os
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jams._arguments import INT32_MAX, as_count, as_key, as_scalar
from jams._rows import concatenate
from jams.analysis.summary import Summary, summary_of
from jams.analysis.tables import Rows, Tabular
from jams.analysis.tally import Tally
from jams.engine import make_plan
from jams.problem import Problem
from jams.result import Result
from jams.store.folder import MANIFEST, PathLike, Store
from jams.studies.identity import check_same, describe_study
from jams.studies.ledger import Ledger
from jams.studies.progress import progress_bar, show_estimate
from jams.workers.crew import Crew
from jams.workers.spreading import lay_out
from jams.workers.worker import Worker

Reason = Literal["n_runs", "max_time", "target_error", "interrupt", "failure"]

# An error estimated from fewer runs is too rough to stop on.
_LEAST_RUNS_FOR_TARGET = 100


@dataclasses.dataclass(frozen=True, repr=False)
class Study(Tabular):
    """The outcome of `jams.study`: runs 0 to `n_runs - 1`, with none missing.

    Attributes:
        n_runs: The number of runs that count.
        stopped_by: "n_runs", "max_time", "target_error", "interrupt" or "failure".
        seconds: The wall time of this call.
        out: The folder that holds the runs, if they were stored.
    """

    n_runs: int
    stopped_by: Reason
    seconds: float
    out: Path | None
    _tally: Tally
    _kept: list[Result]

    @property
    def summary(self) -> Summary:
        """As `jams.summarize`. It raises a `ValueError` if a run failed."""
        return summary_of(self._tally)

    @functools.cached_property
    def result(self) -> Result:
        """Every run, as NumPy arrays in memory."""
        if self.n_runs == 0:
            raise ValueError("The study holds no runs yet. Repeat it, or wait for other shards.")
        return concatenate(list(self._chunks()))

    def _chunks(self) -> Iterator[Result]:
        return iter(self._kept) if self.out is None else Store(self.out).read_range(0, self.n_runs)

    def _table(self) -> tuple[Rows, Sequence[str]]:
        try:
            rows, notes = self.summary._table()
        except ValueError as error:
            rows, notes = [("runs", f"{self.n_runs:,}")], [str(error)] if self.n_runs else []
        return [*rows, ("time", f"{self.seconds:.1f} s"), ("stopped by", self.stopped_by)], notes


def study(
    key: PRNGKeyArray,
    problem: Problem,
    *,
    n_rep: int,
    n_runs: int | None = None,
    max_time: float | None = None,
    target_error: float | None = None,
    out: PathLike | None = None,
    chunk: int | None = None,
    shard: tuple[int, int] | None = None,
    n_workers: int | None = None,
    pool_size: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Study:
    """Make the runs of `jams.run` on every core and device, until a goal is met.

    It stops at the first of `n_runs`, `max_time` and `target_error`, at a chunk
    with a failed run, or on Ctrl-C, which returns the finished chunks.

    Args:
        key: A JAX random key. Run i is the same as in `jams.run`.
        problem: The chain, the sets and the reaction coordinate.
        n_rep: The number of replicas in a run.
        n_runs: Stop at this many runs, stored ones included.
        max_time: Start no more runs after this many seconds. Those in progress
            are finished, because leaving them out would favour quick runs.
        target_error: Stop at the first chunk where the standard error is at
            most this share of the mean. Stopping so has a bias, of relative size
            about `target_error**2` if the tail is light.
        out: A folder to store the runs in. The same call resumes it, and a
            larger `n_runs` extends it.
        chunk: Runs are counted and stored this many at a time. Default: the
            store's, or about a tenth of `n_runs` and at most 10,000.
        shard: `(i, n)` makes only every n-th chunk, from chunk i, for job arrays
            that share `out`. Under `jax.distributed` each process is a shard.
        n_workers: Threads, each with a pool on every local device. Default: as
            many as fill a CPU's cores.
        pool_size: As in `jams.run`, for each pool.
        progress: Whether to show a bar. Default: on a terminal or in a notebook.
        **options: Those of `jams.run`, such as `k` and `observables`, but not `record`.
    """
    began = time.monotonic()
    key, plan = as_key(key), make_plan(problem, n_rep=n_rep, **options)
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((key, plan))):
        raise TypeError("study drives runs from the host; under jit or vmap, use jams.run.")
    if options.get("record") is not None:
        raise ValueError("record is not kept by a study. jams.run with the same key records runs.")
    if out is not None and not isinstance(out, str | os.PathLike):
        raise TypeError(f"out must be the path of a folder; got {out!r}.")
    goal = _Goal.of(n_runs, max_time, target_error, began)
    together = shard is None and jax.process_count() > 1
    shard = _as_shard((jax.process_index(), jax.process_count()) if together else shard, goal, out)
    chunk = (
        _default_chunk(n_runs and goal.n_runs, out) if chunk is None else as_count("chunk", chunk)
    )
    layout = lay_out(
        plan,
        n_runs=-(-goal.n_runs // shard[1]),
        n_results=goal.n_runs if n_runs and out is None else min(chunk, goal.n_runs),
        n_workers=None if n_workers is None else as_count("n_workers", n_workers),
        pool_size=None if pool_size is None else as_count("pool_size", pool_size),
    )

    store = None
    if out is not None:
        description = describe_study(plan, problem, options, key, chunk)
        store = Store.open_or_create(out, description)
        check_same(store, description)
    ledger = Ledger(goal.n_runs, chunk, shard, store)

    with _interruptible() as interrupted:
        reason = _count(ledger, goal)
        if reason is None:
            workers = [Worker(key, layout) for _ in range(layout.n_workers)]
            with progress_bar(progress, n_runs and ledger.n_own, ledger.n_stored) as bar:
                reason = _drive(Crew(workers, ledger.missing()), ledger, goal, bar, interrupted)
        tally = ledger.tally
        if store is not None and shard[1] > 1:
            tally, reason = _all_shards(store, goal, reason, together, interrupted)
    seconds = time.monotonic() - began
    folder = None if store is None else store.path.absolute()
    return Study(tally.n_runs, reason, seconds, folder, tally, ledger.kept)


@dataclasses.dataclass(frozen=True)
class _Goal:
    n_runs: int
    deadline: float
    target_error: float | None

    @classmethod
    def of(cls, n_runs: Any, max_time: Any, target_error: Any, began: float) -> "_Goal":
        if n_runs is None and max_time is None and target_error is None:
            raise ValueError("Say when to stop: pass n_runs, max_time or target_error.")
        if target_error is not None:
            target_error = float(as_scalar("target_error", target_error, positive=True))
        seconds = math.inf if max_time is None else as_scalar("max_time", max_time, positive=True)
        n_runs = INT32_MAX if n_runs is None else as_count("n_runs", n_runs)
        return cls(n_runs, began + float(seconds), target_error)

    def is_precise(self, tally: Tally) -> bool:
        if self.target_error is None or tally.n_runs < _LEAST_RUNS_FOR_TARGET:
            return False
        return tally.relative_error <= self.target_error


def _drive(
    crew: Crew, ledger: Ledger, goal: _Goal, bar: Any, interrupted: threading.Event
) -> Reason:
    try:
        crew.start()
        for index, results in crew.reports():
            ledger.receive(index, results)
            reason = _count(ledger, goal)
            show_estimate(bar, ledger.tally)
            bar.update(len(index))
            if reason is not None:
                return reason
            if interrupted.is_set():
                crew.halt()
            elif time.monotonic() > goal.deadline:
                crew.close()
    finally:
        crew.halt()
    if interrupted.is_set():
        ledger.save_finished()
        return "interrupt"
    ledger.count_next(partial=True)
    return "failure" if ledger.tally.failed else "max_time"


def _count(ledger: Ledger, goal: _Goal) -> Reason | None:
    """Count every whole chunk in order. A stop thus depends on the runs and not on timing."""
    while ledger.count_next():
        if ledger.tally.failed:
            return "failure"
        if goal.is_precise(ledger.tally):
            return "target_error"
    return "n_runs" if ledger.complete else None


def _all_shards(
    store: Store, goal: _Goal, reason: Reason, wait: bool, interrupted: threading.Event
) -> tuple[Tally, Reason]:
    """The complete range in the folder. The processes of one job wait for each other."""
    tally = Tally()
    while True:
        for part in store.read_range(tally.n_runs, goal.n_runs):
            tally.add(part)
        if tally.failed:
            return tally, "failure"
        if not wait or reason != "n_runs" or tally.n_runs == goal.n_runs:
            return tally, reason
        if interrupted.wait(0.2):
            reason = "interrupt"
        elif time.monotonic() > goal.deadline:
            reason = "max_time"


@contextlib.contextmanager
def _interruptible() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into a flag, so that it cannot strike in the middle of a count."""
    interrupted = threading.Event()
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield interrupted
        return

    def note(number: int, frame: Any) -> None:
        interrupted.set()
        signal.signal(signal.SIGINT, previous)

    signal.signal(signal.SIGINT, note)
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, previous)


def _as_shard(shard: Any, goal: _Goal, out: PathLike | None) -> tuple[int, int]:
    if shard is None:
        return 0, 1
    if not isinstance(shard, tuple | list) or len(shard) != 2:
        raise TypeError(f"shard must be a pair (i, n); got {shard!r}.")
    i, n = as_count("shard", shard[0], least=0), as_count("shard", shard[1])
    if i >= n:
        raise ValueError(f"shard counts from 0 to {n - 1}; got {i} of {n}.")
    if n > 1 and out is None:
        raise ValueError(
            "Shards and processes meet in a folder: pass one that all can reach as out."
        )
    if n > 1 and goal.target_error is not None:
        raise ValueError("target_error needs all runs in one process: with shards, pass n_runs.")
    return i, n


def _default_chunk(n_runs: int | None, out: PathLike | None) -> int:
    if out is not None and Path(out, MANIFEST).is_file():
        return Store(out).chunk
    return 1000 if n_runs is None else 10 ** int(np.clip(len(str(n_runs)) - 2, 0, 4))
