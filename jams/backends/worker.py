"""A worker holds a pool of runs, and advances it in a series of short compiled calls.

A compiled call cannot be interrupted, so each lasts a fraction of a second. The pool persists
between calls, so a slow run does not delay the others.
"""

import time
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PRNGKeyArray
from numpy.typing import NDArray

from jams.common.rows import rows
from jams.common.types import Suspended, Tree
from jams.engine import (
    Order,
    Outlook,
    Plan,
    Report,
    Sizes,
    Work,
    compiled,
    engine_for,
    noise,
    original_errors,
)
from jams.result import Result

Indices = NDArray[np.int64]
NO_RUNS: Indices = np.empty(0, np.int64)

_SECONDS_PER_CALL, _FIRST_TURNS = 0.25, 4000
# Each call copies its results, and on a CPU its pool. With large records, a call must last longer
# than that copying does. Otherwise calls would be made shorter and shorter, and do no work.
_BYTES_PER_SECOND = 1e8
_RESULT_BYTES = 2**21
_EACH, _ALL = PartitionSpec("device"), PartitionSpec()


class Layout(NamedTuple):
    """How runs are spread over this process.

    Each worker has a pool on every device of the mesh, or without one on the default device.
    A pool has at most `n_open` runs in progress.
    """

    plan: Plan
    sizes: Sizes
    n_workers: int
    n_open: int
    mesh: Mesh | None = None


class Worker:
    def __init__(self, key: PRNGKeyArray, layout: Layout) -> None:
        self._base, self._layout, sizes = noise.host_words_of(key), layout, layout.sizes
        self._n_devices = 1 if layout.mesh is None else layout.mesh.size
        fitting = _RESULT_BYTES // sizes.result_bytes
        self._length = int(np.clip(fitting, sizes.pool, max(sizes.backlog, sizes.pool)))
        self._effort = (1 + _FIRST_TURNS * sizes.overhead) * sizes.lanes
        copied = (self._length + sizes.pool) * sizes.result_bytes
        copied += sizes.pool * sizes.run_bytes * layout.plan.platform.serial
        self._seconds = max(_SECONDS_PER_CALL, copied / _BYTES_PER_SECOND)
        leading = () if layout.mesh is None else (self._n_devices,)
        self._engine = engine_for(layout.plan, sizes)
        self._work = self._placed(self._engine.idle(*leading))
        self.snapshot: Any = None  # The pools after the last call. No call changes them in place.
        self.busy = False
        self.n_steps = 0.0  # The steps of all its lanes, whether they were busy or not.
        self._n_places = self._n_devices * layout.n_open
        # How many runs to offer it next. If it took more than it can start, the finished runs would
        # have gaps.
        self.appetite = min(self._n_places, self._n_devices * self._length)

    def work(self, offered: Indices, more: bool) -> tuple[Indices, Indices, Result]:
        """Make one compiled call.

        Returns the runs that it did not start, those that finished, and their results.

        With `more`, it returns as soon as it has room for further runs.
        """
        sizes, room = self._layout.sizes, self._n_devices * self._length
        queue, began = self._queue(offered), time.monotonic()
        with original_errors(), jax.debug_nans(False), jax.debug_infs(False):
            self._work, report = _advance(*self._arguments(queue, more))
            report = jax.device_get(report)
        seconds = time.monotonic() - began
        if (spent := float(report.effort.max())) > 0:
            pace = spent * self._seconds / max(seconds, 1e-6)
            self._effort = min(pace, 32 * max(self._effort, spent), 2**20 * max(sizes.lanes, 32))
        self.n_steps += float(report.n_steps.sum())
        self.busy, self.snapshot = bool(report.n_open.any()), self._work
        if len(offered):
            self.appetite = min(2 * int(report.n_started.sum()) + -(-self._n_places // 8), room)
        waiting = (np.arange(self._length) >= report.n_started[:, None]) & (queue >= 0)
        finished = np.arange(report.numbers.shape[1]) < report.n_finished[:, None]
        return queue[waiting], *rows((report.numbers, report.results), finished)

    def lowered(self) -> Any:
        """The program that `work` calls."""
        return _advance.lower(*self._arguments(self._queue(NO_RUNS), True))

    def _queue(self, offered: Indices) -> NDArray[np.int32]:
        spare = self._n_devices * self._length - len(offered)
        padded = np.pad(offered, (0, spare), constant_values=-1)
        return padded.astype(np.int32).reshape(-1, self._n_devices).T

    def _arguments(self, queue: NDArray[np.int32], more: bool) -> tuple[Any, ...]:
        plan, sizes, _, n_open, mesh = self._layout
        offer = queue, (queue >= 0).sum(axis=1, dtype=np.int32)
        limits = (np.int32(n_open), np.asarray(self._effort, float), np.bool(more))
        return plan, sizes, mesh, self._work, offer, self._base, limits

    def outlook(self) -> Outlook | None:
        work = self.snapshot
        return None if work is None else self._engine.outlook(work)

    def suspended(self, snapshot: Work) -> dict[int, Suspended]:
        """The runs that were in progress in a snapshot, by number."""
        return {
            n: row
            for work in self._each(snapshot)
            for n, row in self._engine.suspended(work).items()
        }

    def resume(self, waiting: list[Suspended]) -> None:
        """Take as many suspended runs from the list as there is room for."""
        _, _, _, n_open, mesh = self._layout
        n_before = len(waiting)
        works = [self._engine.resumed(work, waiting, n_open) for work in self._each(self._work)]
        self._work = self._placed(
            jax.tree.map(lambda *x: np.stack(x), *works) if mesh else works[0]
        )
        self.busy |= len(waiting) < n_before

    def _each(self, work: Work) -> list[Work]:
        work = jax.device_get(work)
        return [rows(work, i) for i in range(self._n_devices)] if self._layout.mesh else [work]

    def _placed(self, work: Work) -> Work:
        mesh = self._layout.mesh
        return jax.device_put(work, NamedSharding(mesh, _EACH)) if mesh else work


@compiled
def _advance(
    plan: Plan,
    sizes: Sizes,
    mesh: Mesh | None,
    work: Work,
    offer: Tree,
    base: noise.Words,
    limits: Tree,
) -> tuple[Work, Report]:
    def on_device(work: Work, offer: Tree, base: noise.Words, limits: Tree) -> tuple[Work, Report]:
        n_open, effort, more = limits
        order = Order(base, offer[0][0], offer[1][0], n_open)
        work, report = engine_for(plan, sizes).advance(work, order, effort, more)
        return work, rows(report, None)

    def on_each(work: Work, *others: Tree) -> tuple[Work, Report]:
        work, report = on_device(rows(work, 0), *others)
        return rows(work, None), report

    if mesh is None:
        return on_device(work, offer, base, limits)
    specs = (_EACH, _EACH, _ALL, _ALL)
    spread = jax.shard_map(on_each, mesh=mesh, in_specs=specs, out_specs=_EACH, check_vma=False)
    return spread(work, offer, base, limits)
