"""The runs of an external problem: the engine's pool here, and its segments on the workers."""

import itertools
import math
import pickle
import time
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jams.backends.protocol import Coordinator
from jams.backends.run_numbers import Numbers
from jams.backends.simulator import Simulator
from jams.backends.trails import Trails
from jams.backends.worker import Indices, Layout
from jams.common.arguments import INT32_MAX
from jams.common.rows import concatenate, rows
from jams.common.types import PlainState, Suspended
from jams.engine import Outlook, batches, suspension, tasks
from jams.remote.segments import Outcome, Segment, make, state_in
from jams.result import Result

_REPORT_EVERY = 0.2  # Seconds.
# If the states take more memory than this, a run starts only when a worker would otherwise be idle.
_STATE_BYTES = 2**28


class SegmentCoordinator(Coordinator):
    """A segment is one replica's steps up to its next level. All work is done in `reports`."""

    def __init__(
        self,
        key: PRNGKeyArray,
        layout: Layout,
        simulator: Simulator,
        starts: PlainState,
        ranges: Iterator[range],
        suspended: Sequence[Suspended] = (),
        done: Any = (),
    ) -> None:
        plan, sizes = self._plan, self._sizes = layout[:2]
        self._simulator, self._dispatcher, self._starts = simulator, simulator.dispatcher, starts
        self._numbers = Numbers(ranges, [*done, *(row.number for row in suspended)])
        self._exchange, self._suspended = tasks.exchange(plan, sizes, key), list(suspended)
        self._pool = tasks.empty(plan, sizes)
        self._away = np.zeros((sizes.pool, plan.capacity), bool)
        self._owners = [-1] * sizes.pool  # The number of each row's run.
        self._kept: dict[int, bytes] = {}
        self._ids, self._n_in_use = itertools.count(), 0
        self._trails = Trails(simulator, plan) if simulator.model.recorded >= 0 else None
        self._halted = self._begun = False
        self._dispatcher.begin(make, self._start_of)

    def reports(self) -> Iterator[tuple[Indices, Result]]:
        found: list[tuple[Indices, Result]] = []
        arrived: list[tuple[Any, Outcome]] = []
        reported, dispatcher = time.monotonic(), self._dispatcher
        while not self._halted:
            new = self._to_open()
            if over := not (new or arrived or dispatcher.n_jobs or self._is_busy()):
                self._halted = True
            if not over and (new or arrived or not dispatcher.n_jobs):
                found += self._exchanged(arrived[: tasks.ARRIVALS], new, keep_empty=not self._begun)
                arrived = arrived[tasks.ARRIVALS :]
                self._add_segments()
            dispatcher.send()
            if found and not self._begun:
                self._begun, self._nothing = True, rows(found[0], slice(0))
            if self._begun and (over or time.monotonic() > reported + _REPORT_EVERY):
                yield concatenate([self._nothing, *found])
                found, reported = [], time.monotonic()
            if dispatcher.n_jobs and not arrived:
                arrived = dispatcher.receive(_REPORT_EVERY)

    @property
    def n_started(self) -> int:
        return self._numbers.n_started

    def close(self) -> None:
        self._numbers.close()

    def halt(self) -> None:
        self._halted = True

    def outlooks(self) -> list[Outlook]:
        return [batches.outlook(self._pool)] if self._begun else []

    def suspended(self) -> dict[int, Suspended]:
        """Each row holds its pickled states as its `index`.

        Segments in progress are repeated on resume.
        """
        found = suspension.by_number(jax.device_get(self._pool))
        for number, row in found.items():
            ids = set(row.run.replicas.point.state.id.tolist()) & self._kept.keys()
            states = pickle.dumps({i: self._kept[i] for i in ids})
            found[number] = row._replace(index=np.array([states], object))
        return found

    def _new_id(self) -> int:
        """A handle that is not in use. The numbers wrap around after 2**31 segments."""
        while (id_ := next(self._ids) % INT32_MAX + 1) in self._kept:
            pass
        return id_

    def _is_busy(self) -> bool:
        return max(self._owners) >= 0

    def _to_open(self) -> list[int]:
        """The runs to start, so that the workers have enough to do.

        Suspended runs are resumed first.
        """
        dispatcher, n_vacant = self._dispatcher, self._owners.count(-1)
        size, n_open = dispatcher.workers.size, self._sizes.pool - n_vacant
        plenty = dispatcher.depth * max(1, dispatcher.batch_seconds / dispatcher.seconds_each)
        if not n_vacant or dispatcher.n_jobs >= size * (plenty + 1):
            return []
        if dispatcher.n_jobs >= 2 * size and self._n_bytes() > _STATE_BYTES:
            return []
        wanted = min(n_vacant, max(1 + n_open // 4, math.ceil(2 * size / int(self._plan.n_rep))))
        if self._suspended:
            self._resume(wanted)
            return []
        return self._numbers.take(wanted)

    def _n_bytes(self) -> int:
        newest = next(reversed(self._kept.values()), None)
        return len(newest) * len(self._kept) if newest else 0

    def _resume(self, n: int) -> None:
        chosen, self._suspended = self._suspended[:n], self._suspended[n:]
        for i, row in enumerate(chosen):
            new = {old: (self._new_id(), k) for old, k in pickle.loads(row.index[0]).items()}
            self._kept.update(new.values())
            chosen[i] = row = jax.tree.map(np.array, row._replace(index=None))
            ids = row.run.replicas.point.state.id
            ids[:] = [new[x][0] if x in new else min(x, tasks.NOWHERE) for x in ids.tolist()]
        self._pool = suspension.resumed(self._plan, self._pool, chosen, self._sizes.pool)
        self._owners = self._pool.number.tolist()
        self._add_segments()

    def _exchanged(
        self, arrived: list[tuple[Any, Outcome]], new: list[int], keep_empty: bool
    ) -> list[tuple[Indices, Result]]:
        whole = np.zeros((tasks.ARRIVALS, 8), np.int32)
        width = 3 + self._plan.chain.point_like.state.values.size
        real = np.zeros((tasks.ARRIVALS, width), jnp.result_type(float))
        # The run of a segment may have failed in the meantime.
        arrived = [(tag, x) for tag, x in arrived if self._owners[tag[1]] == tag[0]]
        if arrived:
            whole[: len(arrived)] = [self._noted(*pair) for pair in arrived]
            self._away[whole[: len(arrived), 0], whole[: len(arrived), 1]] = False
            with np.errstate(over="ignore"):
                real[: len(arrived)] = [_padded(x[2], width) for _, x in arrived]
        numbers = np.full(self._sizes.pool, -1, np.int32)
        numbers[: len(new)] = new
        before, arrivals = self._owners, tasks.Arrivals(whole, real)  # type: ignore[arg-type]
        self._pool, report = self._exchange(self._pool, arrivals, numbers)
        self._owners, n = np.asarray(self._pool.number).tolist(), int(report.n_finished)
        if not (n or keep_empty):
            return []
        index, results = rows(jax.device_get((report.numbers, report.results)), slice(n))
        ended = [before.index(number) for number in index.tolist()]
        self._away[ended] = False
        if self._trails is not None:
            results = self._trails.added_to(results, rows(jax.device_get(self._pool.run), ended))
        return [(index, results)]

    def _noted(self, tag: Any, outcome: Outcome) -> tuple[int, ...]:
        (_, row, slot, old), (replica, counts, _, states), id_ = tag, outcome, tasks.NOWHERE
        if replica is not None:
            self._kept[id_ := self._new_id()] = replica
        if self._trails is not None:
            self._trails.extend(old, id_ := id_ or self._new_id(), counts[1], states)
        return row, slot, id_, *counts, 1

    def _add_segments(self) -> None:
        moves, add = tasks.moves(self._pool, self._away), self._dispatcher.add
        self._away[moves.rows, moves.slots] = True
        for row, slot, id_, *rest in zip(*(x.tolist() for x in moves), strict=True):
            replica = self._kept[id_] if id_ > 0 else self._start(id_)
            add((self._owners[row], row, slot, id_), (replica, id_ < 0, *rest))
        if len(self._kept) + len(self._trails or ()) > 1.1 * self._n_in_use + 8:
            self._forget()

    def _start(self, id_: int) -> bytes:
        return b"" if self._starts is None else self._starts[-2 - id_]

    def _forget(self) -> None:
        """Drop the states that no slot refers to any more."""
        ids = np.asarray(self._pool.run.replicas.point.state.id)[np.array(self._owners) >= 0]
        used = set(ids.ravel().tolist())
        for id_ in self._kept.keys() - used:
            del self._kept[id_]
        if self._trails is not None:
            self._trails.keep_only(used)
        self._n_in_use = len(self._kept) + len(self._trails or ())

    def _start_of(self, segment: Segment) -> Any:
        replica, is_start = segment[:2]
        if not is_start:
            return self._simulator.unpacked(state_in(replica))[0]
        return self._simulator.unpacked(replica) if replica else self._simulator.fixed_x0()


def _padded(numbers: list[float], width: int) -> list[float]:
    if len(numbers) not in (3, width):
        raise ValueError("observables must each have a value of one shape, for every path.")
    return numbers if len(numbers) == width else numbers + [0.0] * (width - 3)
