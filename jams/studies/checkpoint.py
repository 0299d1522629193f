"""A study's checkpoint: its runs in progress, and those that are finished but not yet stored."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jams.backends.protocol import Backend
from jams.common.rows import concatenate, rows
from jams.common.types import Suspended
from jams.engine import result_like, suspended_like, suspension
from jams.store.checkpoints import PREFIX, load_checkpoint, path_of, save_checkpoint
from jams.store.folder import Store
from jams.studies.ledger import Ledger


class Checkpoint:
    """Each shard writes a file of its own, and takes its runs from any."""

    def __init__(self, store: Store, backend: Backend, shard: tuple[int, int]) -> None:
        self._store, self._path = store, path_of(store, "runs-{}-of-{}".format(*shard))
        self._row, row = suspended_like(backend.plan), backend.suspended_like()
        number = jax.ShapeDtypeStruct((), np.int32)
        one = {"suspended": row, "numbers": number, "results": result_like(backend.plan)}
        self._empty = jax.tree.map(lambda x: np.zeros((0, *x.shape), x.dtype), one)
        self._suspended: dict[int, Suspended] = {}
        self._finished: dict[int, Any] = {}
        self._others: dict[Path, list[int]] = {}

    def restore(self, ledger: Ledger) -> list[Suspended]:
        """Hand the finished runs to the ledger. Returns those to go on with."""
        for path in sorted(self._store.path.glob(f"{PREFIX}runs-*.zip")):
            if (found := load_checkpoint(self._store, path, self._empty)) is None:
                continue
            tree, own = found[1], path == self._path
            suspended, finished = tree["suspended"].number.tolist(), tree["numbers"].tolist()
            self._others |= {} if own else {path: suspended + finished}
            for i, number in enumerate(suspended):
                row, known = rows(tree["suspended"], i), self._suspended.get(number)
                newer = known is None or known.run.iteration <= row.run.iteration
                if newer and (own or ledger.lacks(number)):
                    self._suspended[number] = row
            for i, number in enumerate(finished):
                if own or ledger.lacks(number):
                    self._finished[number] = rows(tree["results"], i)
        if numbers := sorted(filter(ledger.lacks, self._finished)):
            ledger.receive(np.array(numbers), self._stacked("results", self._finished, numbers))
        going = (n for n in sorted(self._suspended) if ledger.lacks(n) and n not in self._finished)
        return [self._suspended[number] for number in going]

    def save(self, ledger: Ledger, suspended: dict[int, Suspended]) -> None:
        """`suspended` must be as of the last runs that the ledger has received."""
        is_stored, (numbers, results) = self._is_stored(), ledger.unstored()
        self._suspended |= {n: suspension.resized(row, self._row) for n, row in suspended.items()}
        held = set(numbers.tolist())
        self._finished = {
            n: x for n, x in self._finished.items() if n not in held and not is_stored(n)
        }
        over = held | set(self._finished)
        self._suspended = {
            n: x for n, x in self._suspended.items() if n not in over and not is_stored(n)
        }
        if self._suspended or over:
            older = sorted(self._finished)
            tree = {
                "suspended": self._stacked("suspended", self._suspended, sorted(self._suspended)),
                "numbers": np.append(older, numbers).astype(np.int32),
                "results": concatenate([self._stacked("results", self._finished, older), *results]),
            }
            save_checkpoint(self._store, self._path, tree)
        else:
            self._path.unlink(missing_ok=True)
        self._remove_others(is_stored)

    def forget(self, ledger: Ledger) -> None:
        """The goal is met, so drop the checkpoint.

        Only runs that an earlier call wanted beyond this goal are kept.
        """
        ledger.drop_unstored()
        for held in (self._suspended, self._finished):
            for number in list(filter(ledger.wants, held)):
                del held[number]
        self.save(ledger, {})

    def _remove_others(self, is_stored: Callable[[int], bool]) -> None:
        """Remove the files of another division into shards.

        A shard of this division may still be writing its own.
        """
        division = self._path.name.rpartition("-")[2]
        for path, numbers in self._others.items():
            if not path.name.endswith(f"-{division}") and all(map(is_stored, numbers)):
                path.unlink(missing_ok=True)

    def _stacked(self, kind: str, held: dict[int, Any], numbers: list[int]) -> Any:
        return concatenate([self._empty[kind], *(rows(held[n], None) for n in numbers)])

    def _is_stored(self) -> Callable[[int], bool]:
        ends: dict[int, int] = {}

        def is_stored(number: int) -> bool:
            if (first := number - number % self._store.chunk) not in ends:
                parts = self._store.read_range(first, first + self._store.chunk)
                ends[first] = first + sum(len(part.log_p) for part in parts)
            return number < ends[first]

        return is_stored
