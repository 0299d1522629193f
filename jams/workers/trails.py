"""The recorded paths of an external problem. Clones share the pieces that they have in common."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jams.engine import Plan, Run
from jams.result import Paths, Result
from jams.workers.simulator import Simulator


class _Piece(NamedTuple):
    earlier: Any
    first: int  # The time of its first state.
    states: list[bytes]


class Trails:
    def __init__(self, simulator: Simulator, plan: Plan) -> None:
        self._simulator, self._n_rep, self._room = (
            simulator,
            plan.n_rep,
            simulator.model.recorded + 1,
        )
        self._pieces: dict[int, _Piece] = {}

    def __len__(self) -> int:
        return len(self._pieces)

    def extend(self, old: int, new: int, time: int, states: list[bytes]) -> None:
        """The `states` are the last ones up to `time`, or up to the end of the record."""
        first = min(time + 1, self._room) - len(states)
        self._pieces[new] = _Piece(self._pieces.get(old), first, states)

    def keep_only(self, ids: set[int]) -> None:
        self._pieces = {i: piece for i, piece in self._pieces.items() if i in ids}

    def added_to(self, results: Result, runs: Run) -> Result:
        """With states as objects; see `as_arrays`."""
        replicas = runs.replicas
        bits = np.unpackbits(runs.working.view(np.uint8), axis=1, bitorder="little")
        working = bits[:, : replicas.time.shape[1]] > 0
        states = np.full((*working.shape, self._room), None, object)
        for at in zip(*np.nonzero(working), strict=True):
            for time, state in enumerate(self._path(int(replicas.point.state.id[at]))):
                states[(*at, time)] = state
        own = 0 if replicas.log_weight is None else replicas.log_weight
        log_weight = runs.log_weight.value[:, None] - np.log(self._n_rep, dtype=np.float32) + own
        length, in_b = np.where(working, replicas.time, 0), working & (replicas.max_level == np.inf)
        parts = (
            length,
            np.where(working, log_weight, -np.inf),
            in_b,
            (length >= self._room).any(1),
        )
        return dataclasses.replace(results, paths=Paths(states, *parts))  # type: ignore[arg-type]

    def _path(self, id_: int) -> list[Any]:
        found: dict[int, bytes] = {}
        piece = self._pieces.get(id_)
        while piece is not None:  # A crossing that was drawn again hides the earlier one.
            for time, data in enumerate(piece.states, piece.first):
                found.setdefault(time, data)
            piece = piece.earlier
        path = [self._simulator.unpacked(found[time]) for time in sorted(found)]
        return path + path[-1:] * (self._room - len(path))


def as_arrays(states: np.ndarray) -> Any:
    """States that are all arrays or numbers of one form are stacked, as those of JAX would be."""
    like = next((x for x in states.flat if x is not None), None)
    try:
        empty = jax.tree.map(np.zeros_like, like)
        stacked = jax.tree.map(
            lambda *x: np.stack(x).reshape(*states.shape, *np.shape(x[0])),
            *(empty if x is None else x for x in states.flat),
        )
    except (TypeError, ValueError):
        return states
    leaves = jax.tree.leaves(stacked)
    return stacked if leaves and all(x.dtype.kind in "biufc" for x in leaves) else states
