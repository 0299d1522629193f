"""Checks that two copies of a state diverge, and finds where their noise comes from.

Copies are compared by their levels and sets, since a state may hold a log or the time of day.
"""

import hashlib
import itertools
import os
import pickle
import platform
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jams.remote.fingerprints import fingerprint
from jams.remote.packing import is_plain, packed
from jams.remote.segments import BETWEEN, Model, number_of
from jams.remote.server import Session

_STEPS, _SECONDS, _FIRST = 2000, 5.0, 2**64  # No run has an address from there on.
# Levels that differ by less than this share of their change may differ by rounding alone, as where
# threads add in no fixed order. The copies get so many steps to part further.
_ROUNDING, _STEPS_APART = 1e-4, 8
_SAME_MOVES = 8  # So many equal changes of the level are no accident.
_TELLING_MOVES = 32  # Independent walks in whole numbers never share so many.
_PATH_LENGTH, _LEAST_TRACED, _MOST_TRACED = 16, 48, 512

Trace = list[tuple[float, int]]  # Levels and places.


class Findings(NamedTuple):
    parts: bool
    must_part: bool  # As where a program is given a seed, which it may ignore or only log.
    n_steps: int
    draws: bool  # Whether a step takes numbers from its `rng`, or from the global generators.
    uses_globals: bool
    repeats: bool  # Whether the same seed gives the same states.
    hidden_noise: list[Any]  # If it gives other levels too, what they were.
    is_plain: bool
    shapes: list[tuple[int, ...]]  # Of the observables' values.
    process: Any


class _Point(NamedTuple):
    data: bytes
    level: float
    place: int


class _Stepper:
    """Steps with given noise, which note where they take it from."""

    def __init__(self, session: Session, start: bytes) -> None:
        self._session, self.model, stream = session, session.model, session.stream(_FIRST)
        state = pickle.loads(start) if start else self.model.start(stream.rng)
        self.draws, self.uses_globals = False, stream.mark()[3] is not None
        self.first = self._point(state)
        self.is_program = getattr(state, "always_differs", 0) is True

    def step(self, point: _Point, number: int) -> _Point:
        stream, state = self._session.stream(_FIRST + number), pickle.loads(point.data)
        fresh = stream.mark()
        self._session.before_step(state)
        state = self.model.moved(stream.rng, state)
        mark = stream.mark()
        self.uses_globals |= mark[3] is not None
        self.draws |= mark[:3] != fresh[:3] or mark[3] is not None
        return self._point(state)

    def is_over(self, point: _Point) -> bool:
        return point.place != BETWEEN and self.first.place == BETWEEN

    def differ(self, a: _Point, b: _Point) -> bool:
        """The times of a program's files do not count."""
        if self.is_program:
            return fingerprint(pickle.loads(a.data)) != fingerprint(pickle.loads(b.data))
        return a.data != b.data

    def trace(self, is_enough: Callable[[Trace], bool]) -> Trace:
        """Short paths with fixed noise, from the start and from the highest state in turn."""
        found: Trace = []
        best, from_best = self.first, False
        while True:
            point, from_best = best if from_best else self.first, not from_best
            for _ in range(_PATH_LENGTH):
                point = self.step(point, 2 * _STEPS + 2 + len(found))
                found.append((point.level, point.place))
                if len(found) == _MOST_TRACED or is_enough(found):
                    return found
                if self.is_over(point):
                    break
                best = point if point.level > best.level and point.place == BETWEEN else best

    def retraced(self, trace: Trace) -> Trace:
        return self.trace(lambda again: len(again) == len(trace))

    def _point(self, state: Any) -> _Point:
        return _Point(packed(state), number_of(self.model.level(state)), self.model.place(state))


def probe(session: Session, start: bytes) -> Findings:
    model: Model = session.model
    stepper = _Stepper(session, start)
    state = pickle.loads(stepper.first.data)
    folds = [fold.init(state) for fold in model.folds]
    plain = is_plain((state, folds))

    parts, states_differ, n_steps, (before, one, number) = _part(stepper)
    repeats, hidden = parts and not stepper.differ(stepper.step(before, number), one), list[Any]()
    if parts:
        end = time.monotonic() + _SECONDS / 5
        trace = stepper.trace(lambda x: _is_telling(x) or time.monotonic() > end)
        if repr(again := stepper.retraced(trace)) != repr(trace):
            is_noise = not (stepper.draws and _differ_by_rounding(trace, again))
            repeats, hidden = False, trace * (is_noise and _is_telling(trace))
        elif not repeats and not stepper.draws and not _is_telling(trace):
            hidden = [hashlib.blake2b(one.data).digest()]

    state = pickle.loads(one.data)
    pairs = zip(model.folds, folds, strict=True)
    shapes = [np.shape(f.value(f.update(s, state), state)) for f, s in pairs]
    noise = (stepper.draws, stepper.uses_globals, repeats, hidden)
    process = platform.node(), os.getpid()
    return Findings(
        parts,
        stepper.is_program or states_differ,
        n_steps,
        *noise,
        plain and is_plain(state),
        shapes,
        process,
    )


def behaviour(session: Session, start: bytes) -> Trace | None:
    """The model's levels under fixed noise, by which a stored study recognizes it."""
    stepper, began = _Stepper(session, start), time.monotonic()

    def is_enough(trace: Trace) -> bool:
        seconds = time.monotonic() - began
        return seconds > _SECONDS or (len(trace) >= _LEAST_TRACED and seconds > _SECONDS / 20)

    trace = stepper.trace(is_enough)
    return trace if repr(stepper.retraced(trace)) == repr(trace) else None


def _part(stepper: _Stepper) -> tuple[bool, bool, int, tuple[_Point, _Point, int]]:
    """Whether two copies part, whether their states differ, their steps, and the last of one."""
    a = b = common = stepper.first
    began, states_differ, moves, n_apart = time.monotonic(), False, list[bool](), 0
    for n in range(1, _STEPS + 1):
        before, a, b = a, stepper.step(a, 2 * n), stepper.step(b, 2 * n + 1)
        last, gap = (before, a, 2 * n), abs(a.level - b.level)
        is_exact = stepper.draws and not stepper.is_program
        if a.place != b.place or gap > (0 if is_exact else _ROUNDING * abs(a.level - common.level)):
            return True, True, n, last
        states_differ = states_differ or stepper.differ(a, b)
        moves += [a.level > before.level] * (a.level != before.level)
        late = time.monotonic() > began + _SECONDS and not len(moves) == n < _SAME_MOVES
        if late or (states_differ and not moves and n >= _PATH_LENGTH):
            break
        n_apart = n_apart + 1 if gap else 0
        if stepper.is_over(a) or n_apart == _STEPS_APART:
            a = b = stepper.first if stepper.is_over(a) else a
            n_apart = 0
        common = common if n_apart else a

    # The noise of a step that draws may just not show in a level that stays, or counts the steps.
    is_a_clock = stepper.draws and not stepper.is_program and len({*moves}) == 1
    return states_differ and (len(moves) < _SAME_MOVES or is_a_clock), states_differ, n, last


def _differ_by_rounding(trace: Trace, again: Trace) -> bool:
    """As where a neighbour list, which the state does not hold, sets the order of a sum."""
    one, other = np.array(trace)[:, 0], np.array(again)[:, 0]
    with np.errstate(invalid="ignore"):
        return bool(np.abs(one - other).max() <= _ROUNDING * np.ptp(one) < np.inf)


def _is_telling(trace: Trace) -> bool:
    """Whether another generator could not give it by chance."""
    levels = [level for level, _ in trace]
    n_moves = sum(a != b for a, b in itertools.pairwise(levels))
    return (
        n_moves >= _TELLING_MOVES or len({x for x in levels if round(x, 6) != x}) == len(levels) > 7
    )
