"""Steps for learning, taken by JAX. Plain ones have one kernel, which compiles in a second."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray
from numpy.typing import NDArray

from jams.backends.cores import map_on_cores
from jams.common.rows import concatenate, n_rows, rows
from jams.common.types import Carry
from jams.compiler import Traced, reusable, stamp, trace
from jams.dynamics import thermal
from jams.engine import (
    MAX_PATH_LENGTH,
    Chain,
    Place,
    Plan,
    Point,
    bound,
    choose,
    draft_plan,
    has_lanes,
    mapped,
    n_bytes,
    noise,
    once,
    original_errors,
    profile_of,
)
from jams.learning.near_misses import NearMisses
from jams.learning.network import Features, LogCommittor, Network, encoder, untrained
from jams.learning.short_trials import Ends, Probes, probe
from jams.learning.stepper import Stepper, Walkers
from jams.policy import POLICY
from jams.problem import Problem, State
from jams.questions.exits import ExitRequest, in_one_row, one_of, sample_exits

_TUNED = POLICY.exploring
_DRAWN = 256  # The number of starts that are drawn at a time.


class TracedStepper(Stepper):
    def __init__(
        self, problem: Problem, features: Features | None, max_path_length: int = MAX_PATH_LENGTH
    ) -> None:
        super().__init__()
        self.problem, self._features, self._limit = problem, features, max_path_length
        self.plan = plan = draft_plan(problem, n_rep=100)
        self._like = like = plan.chain.point_like.state
        self._encode = encoder(like, features)
        self.size, self.seen = _size_for(plan), np.ones(self._encode.shapes.shape, bool)
        if features is None:  # A clock that nothing reads would only spread the walkers in time.
            sizes = [x.size * (1 + (x.dtype.kind == "c")) for x in jax.tree.leaves(like)]
            read = np.repeat(plan.chain.leaves_read(), sizes)
            self.seen = read if read.any() else self.seen
        self.memory = thermal.memory_of(problem.step) if thermal.has_inertia(problem.step) else None
        self._kernel_at = functools.cache(self._kernel)

    @property
    def multiple(self) -> int:
        return self.size

    def _kernel(self, heat: float) -> Any:
        if heat == 1:
            return bound(_walk, self.plan, self._encode)
        problem = dataclasses.replace(self.problem, step=thermal.heated(self.problem.step, heat))
        return bound(_walk, draft_plan(problem, n_rep=100), self._encode)

    def _walk(
        self, walkers: Walkers, n_steps: int, through_a: bool, heat: float, with_features: bool
    ) -> Any:
        halves, kernel = self.size <= _TUNED.few_walkers, self._kernel_at(heat)
        piece, began = self.size // (1 + halves), time.monotonic()
        firsts = range(0, len(walkers.level), piece)
        words = self.rng.integers(2**32, size=(len(firsts), 2), dtype=np.uint32)

        def walk(i: int) -> Any:
            states = rows(walkers.state, slice(firsts[i], firsts[i] + piece))
            found = kernel(words[i], states, np.int32(n_steps), np.bool(through_a))
            return jax.device_get(found) if halves else found

        with original_errors():
            each = range(len(firsts))
            found = concatenate(map_on_cores(walk, each) if halves else [*map(walk, each)])
        self.seconds += time.monotonic() - began
        return found

    def first_states(self) -> State:
        if not callable(self.problem.x0):
            return self.as_rows([self.problem.x0] * self.size)
        keys = jax.random.split(self._key, math.ceil(self.size / _DRAWN))
        return rows(concatenate([_starts(self.plan.chain, key) for key in keys]), slice(self.size))

    def exits(self, key: PRNGKeyArray, n_chains: int, n_exits: int) -> State:
        plan = draft_plan(self.problem, n_rep=100, max_path_length=self._limit)
        asked = ExitRequest(plan, key, plan.chain.scalar("dt", lambda x: 1.0))
        return in_one_row(sample_exits(asked, range(n_chains), n_exits).states)

    def trials(
        self, level: LogCommittor, states: State, leak: float, misses: NearMisses | None
    ) -> tuple[Probes, Ends]:
        key = jax.random.key(self.rng.integers(2**31))
        chance = np.asarray(leak) if leak < 1 else None
        return jax.device_get(
            probe(self.plan, key, level, states, self.stamp(level), chance, misses)
        )

    def turned(self, states: State, wanted: NDArray | None = None) -> State:
        return jax.device_get(_each(self._turned, states))

    def shaken(self, states: State, wanted: NDArray | None = None) -> State:
        normals = jax.tree.map(lambda x: self.rng.normal(size=x.shape).astype(x.dtype), states[1])
        return jax.device_get(_each(self._shaken, states, normals))

    @functools.cached_property
    def _turned(self) -> Traced:
        return trace(Partial(thermal.turned, self.problem.step), self._like)

    @functools.cached_property
    def _shaken(self) -> Traced:
        return trace(Partial(thermal.shaken, self.problem.step), self._like, self._like[1])

    def blank(self, network: Network | None) -> LogCommittor:
        return untrained(self.rng, self._like, self._features, network)

    def stamp(self, level: LogCommittor) -> Hashable:
        return stamp(level, self._like)

    def with_level(self, level: LogCommittor, z_max: float) -> Problem:
        return dataclasses.replace(self.problem, level=level, z_max=z_max)

    def mean_of(self, function: Callable[[State], Any], states: State) -> float:
        return float(np.mean(_each(self.plan.chain.scalar("dt", function), states)))

    def as_rows(self, states: list[State]) -> State:
        return jax.tree.map(
            lambda like, *x: np.array(x).astype(like.dtype), self._like, *jax.device_get(states)
        )

    def one_of(self, states: State) -> Callable[[Any], State]:
        return one_of(states)

    def examples(self, states: State) -> State:
        return states


def _size_for(plan: Plan) -> int:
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


@reusable
def _starts(markov: Chain, key: PRNGKeyArray) -> State:
    return jax.vmap(markov.start)(noise.hashed(noise.words_of(key), jnp.arange(_DRAWN), 0)).state


@reusable
def _each(function: Callable[..., Any], *arguments: Any) -> Any:
    return jax.vmap(function)(*arguments)
