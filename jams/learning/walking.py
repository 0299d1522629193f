"""Plain steps for many walkers, driven from the host. Its one kernel compiles in a second."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.typing import NDArray

from jams.common.rows import concatenate, n_rows, rows
from jams.common.types import Carry
from jams.compiler import Traced
from jams.engine import (
    Place,
    Plan,
    Point,
    bound,
    choose,
    has_lanes,
    mapped,
    n_bytes,
    noise,
    once,
    original_errors,
    profile_of,
)
from jams.policy import POLICY
from jams.problem import State
from jams.result import Status
from jams.workers.spreading import map_on_cores

_TUNED = POLICY.exploring


class Walkers(NamedTuple):
    """On the host, with a row for each."""

    state: State
    features: NDArray
    level: NDArray  # The problem's own.
    place: NDArray
    n_in_a: NDArray  # Steps since the last look.
    log_weight: NDArray
    age: NDArray  # Steps since its start.


class Stepper:
    """It takes any multiple of `size_for(plan)` walkers."""

    def __init__(self, rng: np.random.Generator, plan: Plan, encode: Traced) -> None:
        self.rng, self.size, self.n_steps = rng, size_for(plan), 0.0
        self.n_moves = 0  # Of a walker, from one look to the next.
        self._walk, self._halves = bound(_walk, plan, encode), self.size == _TUNED.few_walkers

    def at(self, states: State) -> Walkers:
        zero = np.zeros(n_rows(states))
        blank = Walkers(states, zero, zero, zero, zero, zero, zero)
        return self.walked(blank, 0, False)

    def walked(self, walkers: Walkers, n_steps: int, through_a: bool) -> Walkers:
        """The walkers so many steps later, or where they reached B, or A."""
        piece = self.size // (1 + self._halves)
        firsts = range(0, len(walkers.level), piece)
        words = self.rng.integers(2**32, size=(len(firsts), 2), dtype=np.uint32)

        def walk(i: int) -> Any:
            states = rows(walkers.state, slice(firsts[i], firsts[i] + piece))
            found = self._walk(words[i], states, np.int32(n_steps), np.bool(through_a))
            return jax.device_get(found) if self._halves else found

        with original_errors():
            each = range(len(firsts))
            found = concatenate(map_on_cores(walk, each) if self._halves else [*map(walk, each)])
        state, features, level, place, n_in_a, n_taken = found
        if place.max() >= Place.NOT_FINITE or np.isnan(level).any():
            status = Status(max(place.max(), Place.NOT_FINITE))
            raise ValueError(f"The exploration failed. {status.message}")
        if not np.isfinite(features[place == Place.BETWEEN]).all():
            raise ValueError("features gave NaN or infinity on a state of the chain; mend them.")
        self.n_steps, self.n_moves = self.n_steps + float(n_taken.sum()), self.n_moves + len(level)
        age = walkers.age + n_taken
        return Walkers(state, features, level, place, n_in_a, walkers.log_weight, age)


def size_for(plan: Plan) -> int:
    expensive = profile_of(plan).operations > _TUNED.expensive_operations and not has_lanes(plan)
    large = _TUNED.n_walkers * n_bytes(plan.chain.point_like.state) > _TUNED.large_bytes
    return _TUNED.few_walkers if expensive or large else _TUNED.n_walkers


def _walk(
    plan: Plan, encode: Traced, words: Array, states: State, n_steps: Array, through_a: Array
) -> Any:
    markov, size = plan.chain, n_rows(states)

    def walk(walker: tuple[noise.Words, State]) -> Any:
        key, point = walker[0], Point(walker[1], {})

        def step(time: Array, carry: Carry) -> Carry:
            old, place, n_in_a, n_taken = carry
            go = (place == Place.BETWEEN) | ((place == Place.IN_A) & through_a)
            point = choose(go, markov.move(old, once(lambda: markov.draw(key, time))), old)
            place = markov.place(point)
            n_in_a += (place == Place.IN_A) & (go | ~through_a)
            return point, place, n_in_a, n_taken + go

        place = markov.place(point)
        n_in_a = ((place == Place.IN_A) & ~through_a).astype(jnp.int32)
        point, *found = lax.fori_loop(1, n_steps + 1, step, (point, place, n_in_a, jnp.int32(0)))
        return point.state, encode(point.state), markov.level(point), *found

    return mapped(
        plan, walk, (noise.hashed(noise.Words(*words), jnp.arange(size), 0), states), size
    )
