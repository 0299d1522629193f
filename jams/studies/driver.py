"""`jams.study`: when to stop, and what a stop leaves behind."""

import dataclasses
import functools
import inspect
import os
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jams.analysis.summary import Summary, summary_of
from jams.analysis.tables import Rows, Tabular, from_log, with_error
from jams.analysis.tally import FEW_RUNS, Tally
from jams.backends.behaviour import as_text
from jams.backends.choice import backend_for
from jams.backends.protocol import Backend, Coordinator
from jams.backends.watch import Watch
from jams.common.arguments import INT32_MAX, as_count, as_key, as_scalar
from jams.common.progress import Progress
from jams.common.rows import concatenate
from jams.problem import Problem
from jams.result import Result
from jams.store.folder import MANIFEST, PathLike, Store
from jams.studies.checkpoint import Checkpoint
from jams.studies.identity import check_same, describe_study
from jams.studies.ledger import Ledger
from jams.studies.revisions import recheck, redrawn
from jams.studies.stop_conditions import Stop, Timer

Reason = Literal["n_runs", "max_time", "target_error", "interrupt", "failure"]
SAVED = "All work so far is saved. Repeat the call to go on."
NOTHING_SOUND = (
    "There is no estimate yet. The time ran out before the first runs had all ended, and the "
    "quicker ones alone would be biased. Allow more time, or take fewer replicas."
)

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
        """As `jams.summarize`. It raises a `ValueError` if a run failed, or if none counts."""
        if not self.n_runs and self.stopped_by == "max_time":
            raise ValueError(NOTHING_SOUND)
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
        if not self.n_runs and self.stopped_by == "max_time":
            notes = [NOTHING_SOUND]
        if self.out is not None and self.stopped_by in ("max_time", "interrupt"):
            notes = [*notes, SAVED]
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
    executor: Any = None,
    **options: Any,
) -> Study:
    """Make the runs of `jams.run` on every core and device, until a goal is met.

    It stops at the first of `n_runs`, `max_time` and `target_error`, at a chunk with a failed run,
    or on Ctrl-C, which returns the finished chunks.

    Args:
        key: A JAX random key. Run i is the same as in `jams.run`.
        problem: The chain, the sets and the reaction coordinate.
        n_rep: The number of replicas in a run.
        n_runs: Stop at this many runs, stored ones included.
        max_time: Start no more runs after this many seconds, and stop those in progress a second
            later. With `out` they are saved for the next call. The runs that ended in time are the
            quicker ones, so if there are few, they count only if all runs that started with them
            have ended too.
        target_error: Stop at the first chunk where the standard error is at most this share of the
            mean. Stopping in this way has a bias, of relative size about `target_error**2` if the
            tail is light.
        out: A folder to store the runs in. Repeating the call resumes it, and a larger `n_runs`
            extends it. Unfinished runs are saved twice a minute, on Ctrl-C and on SIGTERM.
        chunk: Runs are counted and stored this many at a time. Default: the store's, or about a
            tenth of `n_runs` and at most 10,000.
        shard: `(i, n)` makes only every n-th chunk, from chunk i, for job arrays that share `out`.
            Under `jax.distributed` each process is a shard.
        n_workers: Threads, each with a pool on every local device. Default: as many as fill a CPU's
            cores. For an external problem or an executor, its workers.
        pool_size: As in `jams.run`, for each pool.
        progress: Whether to show a progress line. Default: on a terminal or in a notebook.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, whose workers make the runs.
        **options: Those of `jams.run`, such as `k` and `observables`, but not `record`.
    """
    began, stop = time.monotonic(), Stop(max_time, saves=out is not None)
    key, options = as_key(key), options | {"n_rep": n_rep}
    if options.get("record") is not None:
        raise ValueError("record is not kept by a study. jams.run with the same key records runs.")
    _check_out(out)
    goal = _Goal.of(n_runs, max_time, target_error, stop)
    together = shard is None and jax.process_count() > 1
    shard = _as_shard((jax.process_index(), jax.process_count()) if together else shard, goal, out)
    chunk = _as_chunk(chunk, n_runs and goal.n_runs, out)
    pool_size = None if pool_size is None else as_count("pool_size", pool_size)

    with (
        Progress(show=progress) as line,
        backend_for(problem, options, executor, n_workers) as backend,
    ):
        if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((key, backend.plan))):
            raise TypeError("study drives runs from the host; under jit or vmap, use jams.run.")
        n_results = goal.n_runs if n_runs and out is None else min(chunk, goal.n_runs)
        layout, store = backend.lay_out(-(-goal.n_runs // shard[1]), n_results, pool_size), None
        if out is not None:
            store, description = _opened(out, backend, key, chunk)
            check_same(store, description, but=redrawn(store, backend.plan))
            recheck(store, backend, key)
        ledger = Ledger(goal.n_runs, chunk, shard, store)
        # Its workers must have ended before a SIGTERM is allowed to end the process.
        with stop, backend:
            checkpoint = None if store is None else Checkpoint(store, backend, shard)
            new_coordinator = functools.partial(backend.coordinator, key, layout)
            reason = _make_runs(new_coordinator, ledger, checkpoint, goal, line)
            tally = ledger.fair_tally() if reason == "max_time" else ledger.tally
            if store is not None and shard[1] > 1:
                line.say("waiting for the other shards")
                tally, reason = _all_shards(store, goal, reason, together)
    seconds = time.monotonic() - began
    folder = None if store is None else store.path.absolute()
    return Study(tally.n_runs, reason, seconds, folder, tally, ledger.kept)


def claim(key: PRNGKeyArray, problem: Problem, **options: Any) -> Store | None:
    """Check the options of a study to come, and open its folder, before other work is done."""
    out = options.get("out")
    _check_out(out)
    executor, n_workers = options.get("executor"), options.get("n_workers")
    with backend_for(problem, of_runs(options), executor, n_workers) as backend:
        if out is None:
            return None
        chunk = _as_chunk(options.get("chunk"), as_count("n_runs", options["n_runs"]), out)
        store, description = _opened(out, backend, key, chunk)
    check_same(store, description, but=redrawn(store, backend.plan))
    return store


def of_runs(options: dict[str, Any]) -> dict[str, Any]:
    """Those of a study's options that say what a run is."""
    own = inspect.signature(study).parameters.keys() - {"n_rep"}
    return {name: value for name, value in options.items() if name not in own}


def _opened(out: PathLike, backend: Backend, key: PRNGKeyArray, chunk: int) -> tuple[Store, Any]:
    """The folder, and the description of the study that is asked for."""
    description = describe_study(backend.plan, *backend.request(), key, chunk)
    if (behaviour := backend.behaviour()) is not None:
        description["behaviour"] = as_text(behaviour)
    stored = Store(out).manifest if Path(out, MANIFEST).is_file() else description
    description["fingerprints"] |= backend.fingerprints(stored.get("revision", 1))
    return Store.open_or_create(out, description), description


@dataclasses.dataclass(frozen=True)
class _Goal:
    n_runs: int
    stop: Stop
    target_error: float | None

    @classmethod
    def of(cls, n_runs: Any, max_time: Any, target_error: Any, stop: Stop) -> "_Goal":
        if n_runs is None and max_time is None and target_error is None:
            raise ValueError("Say when to stop: pass n_runs, max_time or target_error.")
        if target_error is not None:
            target_error = float(as_scalar("target_error", target_error, positive=True))
        n_runs = INT32_MAX if n_runs is None else as_count("n_runs", n_runs)
        return cls(n_runs, stop, target_error)

    def is_precise(self, tally: Tally) -> bool:
        if self.target_error is None or tally.n_runs < _LEAST_RUNS_FOR_TARGET:
            return False
        return tally.relative_error <= self.target_error


def _make_runs(
    new_coordinator: Callable[..., Coordinator],
    ledger: Ledger,
    checkpoint: Checkpoint | None,
    goal: _Goal,
    line: Progress,
) -> Reason:
    """Make the runs.

    Anything that ends this before its goal, including an error, leaves a checkpoint.
    """
    suspended = [] if checkpoint is None else checkpoint.restore(ledger)
    done, n_stored = ledger.unstored()[0], ledger.n_stored
    reason, coordinator = _count(ledger, goal), None
    try:
        if reason is None:
            coordinator = new_coordinator(ledger.missing(), suspended, done)
            total = None if goal.n_runs == INT32_MAX else ledger.n_own
            line.describe = watch = Watch(coordinator.outlooks, total, n_stored + len(done))
            reason = _drive(coordinator, ledger, checkpoint, goal, watch)
    finally:
        if checkpoint is not None and reason in ("n_runs", "target_error", "failure"):
            checkpoint.forget(ledger)
        elif checkpoint is not None and coordinator is not None:
            checkpoint.save(ledger, coordinator.suspended())
    return reason


def _drive(
    coordinator: Coordinator,
    ledger: Ledger,
    checkpoint: Checkpoint | None,
    goal: _Goal,
    watch: Watch,
) -> Reason:
    stop, timer = goal.stop, Timer()
    try:
        coordinator.start()
        half_time = stop.seconds_left / 2
        for index, results in coordinator.reports():
            ledger.receive(index, results)
            reason = _count(ledger, goal)
            watch.count(results)
            show_estimate(watch, ledger.tally)
            if reason is not None:
                return reason
            ledger.note_started(coordinator.n_started, early=stop.seconds_left > half_time)
            if stop.reason():
                coordinator.halt()
            elif stop.seconds_left < 0:
                coordinator.close()
            if checkpoint is not None and timer.is_due():
                checkpoint.save(ledger, coordinator.suspended())
    finally:
        coordinator.halt()
    if stop.interrupted.is_set():
        ledger.save_finished()
        return "interrupt"
    ledger.count_next(partial=True)
    return "failure" if ledger.tally.failed else "max_time"


def show_estimate(watch: Watch, tally: Tally) -> None:
    if tally.n_runs >= FEW_RUNS and tally.n_nonzero and not tally.failed:
        p = from_log(tally.log_unit, float(tally.p.mean))
        watch.estimate = with_error(f"p = {p}", tally.relative_error)


def _count(ledger: Ledger, goal: _Goal) -> Reason | None:
    """Count every whole chunk in order. A stop thus depends on the runs and not on timing."""
    while ledger.count_next():
        if ledger.tally.failed:
            return "failure"
        if goal.is_precise(ledger.tally):
            return "target_error"
    return "n_runs" if ledger.complete else None


def _all_shards(store: Store, goal: _Goal, reason: Reason, wait: bool) -> tuple[Tally, Reason]:
    """The complete range in the folder. The processes of one job wait for each other."""
    tally = Tally()
    while True:
        for part in store.read_range(tally.n_runs, goal.n_runs):
            tally.add(part)
        if tally.failed:
            return tally, "failure"
        if not wait or reason != "n_runs" or tally.n_runs == goal.n_runs:
            return tally, reason
        if goal.stop.interrupted.wait(0.2):
            reason = "interrupt"
        elif goal.stop.seconds_left < 0:
            reason = "max_time"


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
            "Shards and processes share their runs through a folder. Pass one that all can reach "
            "as out."
        )
    if n > 1 and goal.target_error is not None:
        raise ValueError("target_error needs all runs in one process: with shards, pass n_runs.")
    return i, n


def _check_out(out: Any) -> None:
    if out is not None and not isinstance(out, str | os.PathLike):
        raise TypeError(f"out must be the path of a folder; got {out!r}.")


def _as_chunk(chunk: Any, n_runs: int | None, out: PathLike | None) -> int:
    if chunk is not None:
        return as_count("chunk", chunk)
    if out is not None and Path(out, MANIFEST).is_file():
        return Store(out).chunk
    return 1000 if n_runs is None else 10 ** int(np.clip(len(str(n_runs)) - 2, 0, 4))
