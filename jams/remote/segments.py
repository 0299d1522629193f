"""A replica's segment, as a worker makes it: steps until the path ends or passes the threshold."""

import math
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jams.common.types import PlainState
from jams.remote.levels import shares_its_level
from jams.remote.packing import packed
from jams.remote.server import Session

# Those of the engine's `Place`, and its mark for a crossing that was not found.
BETWEEN, IN_A, IN_B, NOT_FINITE, GAVE_UP = 0, 1, 2, 4, -3


class Fold(NamedTuple):
    init: Callable[[Any], Any]
    update: Callable[[Any, Any], Any]
    value: Callable[[Any, Any], Any]


class Model(NamedTuple):
    """The user's functions, and what else stays the same during a call."""

    step: Callable[[np.random.Generator, Any], Any]
    x0: PlainState
    level: Callable[[Any], Any]
    in_a: Callable[[Any], Any]
    in_b: Callable[[Any], Any]
    folds: tuple[Fold, ...] = ()
    preference: Callable[[Any], Any] | None = None
    duration: Callable[[Any], Any] | None = None
    features: Callable[[Any], Any] | None = None
    real: Any = np.float32  # Levels are compared as the engine compares them.
    max_path_length: int = 10**6
    max_redraws: int | None = None  # None unless crossings are drawn again.
    recorded: int = -1  # The last time whose state is recorded.

    def start(self, rng: np.random.Generator) -> Any:
        return self.x0(rng) if callable(self.x0) else pickle.loads(packed(self.x0))

    def moved(self, rng: np.random.Generator, state: PlainState) -> Any:
        if (following := self.step(rng, state)) is None and state is not None:
            raise TypeError("step returned None. Return the state, even if it is changed in place.")
        return following

    def rounded(self, level: float) -> float:
        most = _MOST[self.real]
        return float(self.real(min(level, most))) if level >= -most else -math.inf

    def place(self, state: PlainState) -> int:
        return IN_A if self.in_a(state) else IN_B if self.in_b(state) else BETWEEN


# Plain tuples travel several times as quickly as named ones.
# A segment: the replica's bytes, whether they are a start, and its noise's address, its time, its
# maximum, its threshold and whether it draws its crossing again. An empty start stands for x0.
Segment = tuple[bytes, bool, int, int, float, float, bool]
# Its outcome: the new bytes if any can go on from them; its place, time and steps, and whether it
# is done; its maximum, preference, preference before and values; and the states to be recorded.
Outcome = tuple[bytes | None, tuple[int, int, int, bool], list[float], list[bytes]]


def state_in(replica: bytes) -> bytes:
    """Packed, with its folds."""
    return pickle.loads(replica)[0]


def make(session: Session, segment: Segment) -> Outcome:
    model: Model = session.model
    replica, is_start, address, now, top, threshold, redraws = segment
    # `before` is the path a step earlier, from which a crossing is drawn again.
    path, mark, before, tries = (replica, None, None, 0) if is_start else pickle.loads(replica)
    stream = session.stream(address, mark)
    rng, walk, states, n_steps = stream.rng, _Walk(session), [], 0
    if is_start:
        top = model.rounded(walk.begin(pickle.loads(path) if path else model.start(rng)))
        states += walk.recorded(0)
    else:
        walk.load(path)

    if redraws and now > 0:
        while not (done := tries >= (model.max_redraws or 0)) and not (n_steps and session.is_up()):
            walk.load(before)
            level, tries, n_steps = model.rounded(walk.step(rng)), tries + 1, n_steps + 1
            if done := level > threshold or walk.place in (IN_B, NOT_FINITE):
                top, tries, states = level, 0, walk.recorded(now)
                break
        else:
            walk.load(path)
            walk.place = GAVE_UP if done else BETWEEN
    else:
        step, limit, recorded = walk.step, model.max_path_length, model.recorded
        while not (done := walk.place or top > threshold or now >= limit):
            if n_steps and session.heartbeat > session.deadline:
                break
            if model.max_redraws is not None:
                before = walk.packed()
            level, now, n_steps = step(rng), now + 1, n_steps + 1
            if level > top:
                top = model.rounded(level)
            if now <= recorded:
                states += walk.recorded(now)

    numbers = [top, walk.preference(), walk.preference(before), *walk.values()]
    needed = walk.place == BETWEEN or model.max_redraws is not None
    new = pickle.dumps((walk.packed(), stream.mark(), before, tries)) if needed else None
    return new, (walk.place, now, n_steps, bool(done)), numbers, states


class _Walk:
    """A path's last state, with its folds and its place."""

    def __init__(self, session: Session) -> None:
        self._session, self._model, self.place = session, session.model, BETWEEN
        self._shares_level = shares_its_level(self._model.in_a, self._model.level)

    def begin(self, state: PlainState) -> float:
        self.state, self.folds = state, [fold.init(state) for fold in self._model.folds]
        if self.folds:  # One that kept the state itself would see it change in place.
            self.folds = pickle.loads(packed(self.folds, self._session.is_plain))
        return self._look()

    def load(self, path: Any) -> None:
        (self.state, self.folds), self.place = pickle.loads(path), BETWEEN

    def step(self, rng: np.random.Generator) -> float:
        """Returns the new level."""
        self._session.before_step(self.state)
        self.state = state = self._model.moved(rng, self.state)
        if self.folds:
            pairs = zip(self._model.folds, self.folds, strict=True)
            self.folds = [fold.update(so_far, state) for fold, so_far in pairs]
        return self._look()

    def packed(self) -> bytes:
        return packed((self.state, self.folds), self._session.is_plain)

    def recorded(self, now: int) -> list[bytes]:
        return [packed(self.state, self._session.is_plain)] if now <= self._model.recorded else []

    def preference(self, path: bytes | None = b"") -> float:
        if self._model.preference is None:
            return 0.0
        return float(self._model.preference(pickle.loads(path)[0] if path else self.state))

    def values(self) -> list[float]:
        if self.place not in (IN_A, IN_B):
            return []
        pairs = zip(self._model.folds, self.folds, strict=True)
        return [
            x for f, s in pairs for x in np.ravel(f.value(s, self.state)).astype(float).tolist()
        ]

    def _look(self) -> float:
        state, model = self.state, self._model
        if type(level := model.level(state)) is not float:
            level = number_of(level)
        if level != level:
            self.place = NOT_FINITE
        elif self._shares_level:  # A learned level can take longer than the step.
            in_a = model.in_a(state, level)
            self.place = IN_A if in_a else IN_B if model.in_b(state) else BETWEEN
        else:
            self.place = model.place(state)
        return level


_MOST = {real: float(np.finfo(real).max) for real in (np.float32, np.float64)}


def number_of(level: Any) -> float:
    try:
        return float(level)
    except (TypeError, ValueError):
        raise TypeError(f"level must return one real number; got {level!r}.") from None
