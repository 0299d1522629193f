"""A replica's stretch, as a worker makes it: steps until the path ends or passes the bar."""

import math
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jams.remote.packing import packed
from jams.remote.serving import Session
from jams.remote.streams import Mark

# Those of the engine's `Place`, and its mark for a crossing that was not found.
BETWEEN, IN_A, IN_B, NOT_FINITE, GAVE_UP = 0, 1, 2, 4, -3


class Fold(NamedTuple):
    init: Callable[[Any], Any]
    update: Callable[[Any, Any], Any]
    value: Callable[[Any, Any], Any]


class Model(NamedTuple):
    """The user's functions, and what else stays the same during a call."""

    step: Callable[[np.random.Generator, Any], Any]
    x0: Any
    level: Callable[[Any], Any]
    in_a: Callable[[Any], Any]
    in_b: Callable[[Any], Any]
    folds: tuple[Fold, ...] = ()
    preference: Callable[[Any], Any] | None = None
    duration: Callable[[Any], Any] | None = None
    real: Any = np.float32  # Levels are compared as the engine compares them.
    max_path_length: int = 10**6
    max_redraws: int | None = None  # None unless crossings are drawn again.
    recorded: int = -1  # The last time whose state is recorded.

    def start(self, rng: np.random.Generator) -> Any:
        return self.x0(rng) if callable(self.x0) else pickle.loads(packed(self.x0))

    def moved(self, rng: np.random.Generator, state: Any) -> Any:
        if (following := self.step(rng, state)) is None and state is not None:
            raise TypeError("step returned None. Return the state, even if it is changed in place.")
        return following

    def place(self, state: Any) -> int:
        return IN_A if self.in_a(state) else IN_B if self.in_b(state) else BETWEEN


class Kept(NamedTuple):
    """A replica between two stretches. The driver holds it, and never looks inside."""

    path: bytes  # The state and the folds.
    mark: Mark | None = None
    before: bytes | None = None  # `path` a step earlier, from which a crossing is drawn again.
    tries: int = 0
    is_start: bool = False  # Then `path` is a state alone, or is empty and x0 gives one.


class Stretch(NamedTuple):
    kept: Kept
    address: int
    time: int
    max_level: float
    bar: float
    redraws: bool


class Outcome(NamedTuple):
    kept: Kept | None  # None if nothing can go on from it.
    place: int
    time: int
    n_steps: int
    done: bool  # Otherwise the worker's time was up.
    numbers: list[float]  # The maximum, the preference, that before it, and the values.
    states: list[bytes]  # The new ones, if they are recorded.


def make(session: Session, stretch: Stretch) -> Outcome:
    model: Model = session.model
    kept, now, top = stretch.kept, stretch.time, stretch.max_level
    stream = session.stream(stretch.address, kept.mark)
    rng, walk, states = stream.rng, _Walk(session), []
    if kept.is_start:
        state = pickle.loads(kept.path) if kept.path else model.start(rng)
        top = walk.begin(state)
        states += walk.recorded(0)
    else:
        walk.load(kept.path)
    before, tries, n_steps = kept.before, kept.tries if stretch.redraws else 0, 0

    if stretch.redraws and now > 0:
        while not (done := tries >= (model.max_redraws or 0)) and not (n_steps and session.is_up()):
            walk.load(before)
            level, tries, n_steps = walk.step(rng), tries + 1, n_steps + 1
            if done := level > stretch.bar or walk.place in (IN_B, NOT_FINITE):
                top, tries, states = level, 0, walk.recorded(now)
                break
        else:
            walk.load(kept.path)
            walk.place = GAVE_UP if done else BETWEEN
    else:
        while not (done := walk.place or top > stretch.bar or now >= model.max_path_length):
            if n_steps and session.is_up():
                break
            before = None if model.max_redraws is None else walk.packed()
            level, now, n_steps = walk.step(rng), now + 1, n_steps + 1
            top = level if level > top else top
            if now <= model.recorded:
                states += walk.recorded(now)

    numbers = [top, walk.preference(), walk.preference(before), *walk.values()]
    needed = walk.place == BETWEEN or model.max_redraws is not None
    new = Kept(walk.packed(), stream.mark(), before, tries) if needed else None
    return Outcome(new, walk.place, now, n_steps, bool(done), numbers, states)


class _Walk:
    """A path's last state, with its folds and its place."""

    def __init__(self, session: Session) -> None:
        self._session, self._model, self.place = session, session.model, BETWEEN
        self._most = _MOST[self._model.real]

    def begin(self, state: Any) -> float:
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
        state, most = self.state, self._most
        level = number_of(self._model.level(state))
        self.place = NOT_FINITE if math.isnan(level) else self._model.place(state)
        return float(self._model.real(min(level, most))) if level >= -most else -math.inf


_MOST = {real: float(np.finfo(real).max) for real in (np.float32, np.float64)}


def number_of(level: Any) -> float:
    try:
        return float(level)
    except (TypeError, ValueError):
        raise TypeError(f"level must return one real number; got {level!r}.") from None
