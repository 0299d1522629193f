"""Counting runs in the order of their indices, whatever order they finish in."""

from collections.abc import Iterator

import numpy as np

from jams.analysis.tally import Tally
from jams.backends.worker import Indices
from jams.common.rows import concatenate, n_rows, rows
from jams.result import Result
from jams.store.folder import Store

# Among so many runs, the bias from stopping at a slow one is far below their standard error.
_MANY_RUNS = 100


class Ledger:
    """This shard's chunks: those stored before, those being filled, and those counted."""

    def __init__(
        self, n_runs: int, chunk: int, shard: tuple[int, int], store: Store | None
    ) -> None:
        self.tally = Tally()
        self.kept: list[Result] = []  # Without a store, the chunks that were counted.
        self._n_runs, self._chunk, self._store = n_runs, chunk, store
        self._own = self._uncounted = range(shard[0] * chunk, n_runs, shard[1] * chunk)
        self._n_started = self._n_early = 0
        self._arrived: dict[int, list[tuple[Indices, Result]]] = {}
        self._n_arrived: dict[int, int] = {}
        self.n_own = len(self._uncounted) * chunk
        if self._uncounted:
            self.n_own -= self._uncounted[-1] + chunk - self._stop(self._uncounted[-1])

        # Where the missing runs begin in each chunk that has some. Reading the
        # parts now finds any damage before time is spent.
        self._resume_at: dict[int, int] = {}
        self.n_stored = 0
        if store is not None:
            for first in filter(self._uncounted.__contains__, store.firsts()):
                n = sum(map(n_rows, store.read_range(first, self._stop(first))))
                self._resume_at[first] = first + n
                self.n_stored += n

    @property
    def complete(self) -> bool:
        return not self._uncounted

    def missing(self) -> Iterator[range]:
        return map(self._missing, self._uncounted)

    def wants(self, number: int) -> bool:
        return number < self._n_runs and number - number % self._chunk in self._own

    def lacks(self, number: int) -> bool:
        """Whether it wants a run that was not stored before."""
        return self.wants(number) and number in self._missing(number - number % self._chunk)

    def unstored(self) -> tuple[Indices, list[Result]]:
        """The runs that have arrived and wait for others."""
        pieces = [piece for pieces in self._arrived.values() for piece in pieces]
        return np.concatenate([np.empty(0, int), *(i for i, _ in pieces)]), [r for _, r in pieces]

    def drop_unstored(self) -> None:
        self._arrived, self._n_arrived = {}, {}

    def receive(self, index: Indices, results: Result) -> None:
        firsts = index - index % self._chunk
        for first in np.unique(firsts).tolist():
            mine = firsts == first
            self._arrived.setdefault(first, []).append((index[mine], rows(results, mine)))
            self._n_arrived[first] = self._n_arrived.get(first, 0) + int(mine.sum())

    def count_next(self, *, partial: bool = False) -> bool:
        """Count the next chunk if it is whole, or with `partial` its unbroken beginning."""
        if self.complete or not (partial or self._is_whole(self._uncounted[0])):
            return False
        first = self._uncounted[0]
        pieces = []
        if self._store is not None:
            pieces = list(self._store.read_range(first, self._missing(first).start))
        pieces += self._save(first)
        if pieces:
            # As one piece, so that the totals do not depend on where a study was resumed.
            chunk = concatenate(pieces)
            self.tally.add(chunk)
            self.kept += [chunk] if self._store is None else []
        self._uncounted = self._uncounted[1:]
        return True

    def note_started(self, n: int, *, early: bool) -> None:
        """The first report counts as early, since compiling may have taken all of the time."""
        self._n_started = n
        self._n_early = n if early or not self._n_early else self._n_early

    def fair_tally(self) -> Tally:
        """When time has run out, the counted range ends at a slow run, and so favours quick ones.

        If the range is short, only the runs that started early count, and only if all have ended.
        """
        n = self.tally.n_runs
        if n >= min(self._n_started, _MANY_RUNS) or self._own.step > self._chunk:
            return self.tally
        fair, n = Tally(), self._n_early if n >= self._n_early else 0
        parts = self.kept if self._store is None else [*self._store.read_range(0, n)]
        self.kept = [rows(concatenate(parts), slice(n))] if n else []
        for part in self.kept:
            fair.add(part)
        return fair

    def save_finished(self) -> None:
        """Store the whole chunks that lie beyond a gap. They count once the gap is filled."""
        if self._store is not None:
            for first in filter(self._is_whole, sorted(self._arrived)):
                self._save(first)

    def _save(self, first: int) -> list[Result]:
        """Put a chunk's new runs in order and store them, up to the first that is missing."""
        if first not in self._arrived:
            return []
        indices, results = zip(*self._arrived.pop(first), strict=True)
        del self._n_arrived[first]
        index, start = np.concatenate(indices), self._missing(first).start
        order, arrived = np.argsort(index), concatenate(results)
        unbroken = index[order] == start + np.arange(len(index))
        result = rows(arrived, order[unbroken])
        self.receive(index[order[~unbroken]], rows(arrived, order[~unbroken]))
        if self._store is not None:
            self._store.write(start, result)
        return [result] if n_rows(result) else []

    def _is_whole(self, first: int) -> bool:
        return self._n_arrived.get(first, 0) == len(self._missing(first))

    def _missing(self, first: int) -> range:
        return range(self._resume_at.get(first, first), self._stop(first))

    def _stop(self, first: int) -> int:
        return min(first + self._chunk, self._n_runs)
