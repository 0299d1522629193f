"""The recorded paths of an external problem. Clones share the pieces that they have in common."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jams.backends.simulator import Simulator
from jams.engine import Plan, Run
from jams.result import Paths, Result

_NUMBERS = (np.ndarray, np.generic, jax.Array, int, float, complex)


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
        """Add the paths to the results.

        Each is a function that returns its states; see `as_arrays`.
        """
        replicas = runs.replicas
        bits = np.unpackbits(runs.working.view(np.uint8), axis=1, bitorder="little")
        working = bits[:, : replicas.time.shape[1]] > 0
        states = np.full(working.shape, None, object)
        for at in zip(*np.nonzero(working), strict=True):
            last = self._pieces.get(int(replicas.point.state.id[at]))
            states[at] = functools.partial(_path, last, self._simulator.unpacked)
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


def _path(piece: _Piece | None, unpacked: Callable[[bytes], Any]) -> list[Any]:
    found: dict[int, bytes] = {}
    while piece is not None:  # A crossing that was drawn again hides the earlier one.
        for time, data in enumerate(piece.states, piece.first):
            found.setdefault(time, data)
        piece = piece.earlier
    return [unpacked(found[time]) for time in sorted(found)]


def as_arrays(trails: np.ndarray, room: int) -> Any:
    """The states of a record. After its end a path repeats its last state."""
    frames: list[Any] = []
    for path in (trail() if trail else [None] for trail in trails.flat):
        frames += path + path[-1:] * (room - len(path))
    return jax.tree.map(lambda x: x.reshape(*trails.shape, room, *x.shape[1:]), stacked(frames))


def stacked(states: list[Any], as_objects: bool = False) -> Any:
    """Stack the states into arrays if they all have the same structure, and otherwise into objects.

    None stands for an empty slot.
    """
    like, objects = next((x for x in states if x is not None), None), np.empty(len(states), object)
    for i, state in enumerate(states):
        objects[i] = state
    if as_objects or not all(isinstance(x, _NUMBERS) for x in jax.tree.leaves(like)):
        return objects
    try:
        empty = jax.tree.map(np.zeros_like, like)
        found = jax.tree.map(lambda *x: np.stack(x), *(empty if x is None else x for x in states))
    except (TypeError, ValueError):
        return objects
    leaves = jax.tree.leaves(found)
    return found if leaves and all(x.dtype.kind in "biufc" for x in leaves) else objects
