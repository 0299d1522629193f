"""Plain Python versions of the functions that jams wraps around a user's own."""

import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jams.common.types import Fold, PlainState

OfState = Callable[[Any], Any]


def zero(x: PlainState) -> int:
    return 0


def nothing(x: PlainState) -> None:
    return None


def count(s: int, x: PlainState) -> int:
    return s + 1


def keep(s: Fold, x: PlainState) -> Any:
    return s


def running_max(level: OfState, s: Fold, x: PlainState) -> Any:
    return np.maximum(s, level(x))


def at_end(function: OfState, s: None, x: PlainState) -> Any:
    return function(x)


def flatten(x: PlainState) -> Any:
    if not isinstance(x, dict | tuple | list):
        return np.asarray(x, float)
    parts = [x[name] for name in sorted(x)] if isinstance(x, dict) else x
    return np.concatenate([np.ravel(flatten(part)) for part in parts])


def constant(value: float, x: PlainState) -> float:
    return value


def one_of(states: list[PlainState], rng: np.random.Generator) -> PlainState:
    return copy.deepcopy(states[rng.integers(len(states))])


def start_clock(duration: OfState, x: PlainState) -> tuple[float, float]:
    return 0.0, float(duration(x))


def tick(duration: OfState, clock: tuple[float, float], x: PlainState) -> tuple[float, float]:
    return clock[0] + clock[1], float(duration(x))


def read_clock(clock: tuple[float, float], x: PlainState) -> float:
    return clock[0]


def start_anew(init: OfState, in_a: OfState, x: PlainState) -> tuple[Fold, Any]:
    return init(x), in_a(x)


def update_anew(
    init: OfState, update: Callable[..., Any], in_a: OfState, s: tuple[Fold, Any], x: PlainState
) -> tuple[Fold, Any]:
    return copy.deepcopy(init(x)) if s[1] else update(s[0], x), in_a(x)


def value_anew(value: Callable[..., Any], s: tuple[Fold, Any], x: PlainState) -> Any:
    return value(s[0], x)


def timed_step(step: Callable[..., Any], rng: Any, state: PlainState) -> Any:
    return step(rng, state[0]), state[1] + 1


def timed_start(x0: OfState, rng: Any) -> Any:
    return x0(rng), 0


def censored_step(step: Callable[..., Any], deadline: float, rng: Any, state: PlainState) -> Any:
    x, following = copy.deepcopy(state[0]), step(rng, state)
    return (x, deadline) if following[1] > deadline else following


def of_state(function: OfState, state: PlainState) -> Any:
    return function(state[0])


def of_both(function: Callable[..., Any], state: PlainState) -> Any:
    return function(*state)


class Deadline(NamedTuple):
    """The set A of a problem with a horizon, for the state `(x, time)`."""

    in_a: OfState
    in_b: OfState
    end: float
    span: float

    def __call__(self, state: PlainState) -> bool:
        return bool(self.in_a(state) or (state[1] >= self.end and not self.in_b(state)))


def outside(in_a: OfState, of: OfState, x: PlainState) -> float:
    return -math.inf if in_a(x) else float(of(x))


def in_b_or_above(in_b: OfState, of: OfState, top: float, x: PlainState) -> bool:
    return bool(in_b(x) or of(x) > top)


def passed(grid: Any, in_a: OfState, maximum: float, last: Any) -> Any:
    above = maximum > grid
    return np.append(above, not above[-1] and not in_a(last))


class Distance:
    """A level: how far a state's numbers, or its `features`, are from those of `origin`."""

    def __init__(self, origin: Any, features: Any = None) -> None:
        self.features = features
        self.origin = self._numbers(origin)

    def __call__(self, state: PlainState) -> float:
        numbers = self._numbers(state)
        n = min(len(numbers), len(self.origin))  # A state may grow or shrink.
        return float(np.linalg.norm(numbers[:n] - self.origin[:n]))

    def _numbers(self, state: PlainState) -> np.ndarray:
        own = getattr(state, "positions", state)  # A molecule's velocities are no distance.
        return numbers_in(own if self.features is None else self.features(state))


def numbers_in(value: Any) -> np.ndarray:
    """The numbers in a value's containers and dataclasses, in the order of JAX's leaves."""
    if isinstance(value, np.ndarray | np.generic | int | float):
        array = np.ravel(value)
        return array.astype(float) if array.dtype.kind in "biuf" else np.zeros(0)
    if dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    parts = [value[name] for name in sorted(value, key=str)] if isinstance(value, dict) else value
    known = isinstance(value, dict | list | tuple)
    return np.concatenate([np.zeros(0), *map(numbers_in, parts if known else ())])
