"""The user's functions for one replica: traced, checked and given fixed dtypes."""

import abc
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from jams._tracing import Traced
from jams.engine.kernels import noise
from jams.engine.kernels.noise import Words
from jams.engine.request import checks
from jams.observables import Observable
from jams.problem import Problem, State
from jams.result import Status


class Place:
    """Where a state lies. From `NOT_FINITE` on, it is the `Status` of a failure."""

    BETWEEN, IN_A, IN_B = range(3)
    NOT_FINITE = Status.NOT_FINITE.value


class Fault(eqx.Module):
    """A mark in a state, which holds no array: if one of its arrays is all -inf, this is why."""

    status: Status = eqx.field(static=True)


class GaussianStep(eqx.Module):
    """A transition whose randomness is a fixed number of standard normals.

    It is a `step(key, x)` like any other, but the engine draws its normals
    directly: that is faster than `jax.random.normal` and reaches further into the tails.
    """

    @abc.abstractmethod
    def noise_like(self, x: State) -> PyTree[jax.ShapeDtypeStruct]:
        """The shapes and dtypes of the normals that one step takes."""

    @abc.abstractmethod
    def apply(self, x: State, normals: PyTree[Array]) -> State:
        """The next state."""

    def __call__(self, key: PRNGKeyArray, x: State) -> State:
        x = jax.tree.map(jnp.asarray, x)
        like, words = self.noise_like(x), Words(*jax.random.bits(key, (2,), jnp.uint32))
        return self.apply(x, noise.unpack_normals(noise.packed_normals(words, 0, like), like))


class StartByRun(eqx.Module):
    """An `x0` whose law depends on the run's index."""

    @abc.abstractmethod
    def __call__(self, key: PRNGKeyArray, run: ArrayLike = 0) -> State:
        """A start for a replica of that run."""


class Point(NamedTuple):
    """All that a path's future and value depend on."""

    state: State
    folds: dict[str, PyTree[Array]]


class Chain(eqx.Module):
    """A problem and its observables as they are now, as functions of one `Point`."""

    point_like: Point
    _normals_like: Any  # None, unless the step is a `GaussianStep`.
    _x0: Traced
    _step: Traced
    _level: Traced
    _sets: tuple[Traced, Traced]
    _observables: dict[str, tuple[Traced, ...]]

    def __init__(self, problem: Problem, observables: dict[str, Observable]) -> None:
        step, run = problem.step, jax.ShapeDtypeStruct((), jnp.int32)
        trace_x0 = checks.drawing if callable(problem.x0) else checks.with_key
        self._x0 = trace_x0("x0", Partial(_start, problem.x0), run)
        checks.is_a_state(self._x0.shapes)

        normals: list[Any] = [None]

        def traced_step(state: State) -> Traced:
            if not isinstance(step, GaussianStep):
                return checks.drawing("step", step, state)
            normals.append(checks.called("step", step.noise_like, state))
            return checks.traced("step", Partial(_apply, step), normals[-1], state)

        state, self._step = checks.fixed_point("step", "the state", traced_step, self._x0.shapes)
        self._normals_like = normals[-1]
        found = {name: checks.observable(name, o, state) for name, o in observables.items()}
        self._observables = {name: functions for name, (_, functions) in found.items()}
        self.point_like = Point(state, {name: fold for name, (fold, _) in found.items()})
        self._level = checks.scalar("level", problem.level, state)
        self._sets = (
            checks.a_set("in_a", problem.in_a, state),
            checks.a_set("in_b", problem.in_b, state),
        )

    @property
    def values_like(self) -> dict[str, jax.ShapeDtypeStruct]:
        shapes = {name: value.shapes.shape for name, (_, _, value) in self._observables.items()}
        return {name: jax.ShapeDtypeStruct(shapes[name], jnp.result_type(float)) for name in shapes}

    def start(self, key: Words, run: ArrayLike = 0) -> Point:
        state = _cast(self._x0(key, jnp.asarray(run, jnp.int32)), self.point_like.state)
        folds = {name: init(state) for name, (init, _, _) in self._observables.items()}
        return Point(state, _cast(folds, self.point_like.folds))

    def draw(self, key: Words, counter: Int[Array, ""]) -> Any:
        """The randomness of one step."""
        if self._normals_like is None:
            return noise.threefry(key, counter, 0)
        return noise.packed_normals(key, counter, self._normals_like)

    def move(self, point: Point, drawn: Any) -> Point:
        state = self.next_state(point.state, drawn)
        return Point(state, self.next_folds(point.folds, state))

    def next_state(self, state: State, drawn: Any) -> State:
        if self._normals_like is not None:
            drawn = noise.unpack_normals(drawn, self._normals_like)
        return _cast(self._step(drawn, state), self.point_like.state)

    def next_folds(self, folds: dict[str, Any], state: State) -> dict[str, Any]:
        new = {
            name: update(folds[name], state) for name, (_, update, _) in self._observables.items()
        }
        return _cast(new, self.point_like.folds)

    def level(self, point: Point) -> Float[Array, ""]:
        """The level, kept below +inf, which stands for B."""
        level = jnp.asarray(self._level(point.state)).astype(float)
        return jnp.minimum(level, jnp.finfo(level.dtype).max)

    def place(self, point: Point) -> Int[Array, ""]:
        in_a, in_b = (is_in(point.state) for is_in in self._sets)
        place = jnp.where(in_b, jnp.int32(Place.IN_B), jnp.int32(Place.BETWEEN))
        place = jnp.where(in_a, Place.IN_A, place)
        nodes = jax.tree.leaves(point.state, is_leaf=lambda node: isinstance(node, Fault))
        floats = [
            x for x in jax.tree.leaves(nodes) if jnp.issubdtype(x.dtype, jnp.inexact) and x.size
        ]
        for leaf in floats:
            place = jnp.where(jnp.isfinite(leaf).all(), place, Place.NOT_FINITE)
        for fault, leaf in itertools.product((x for x in nodes if isinstance(x, Fault)), floats):
            place = jnp.where((leaf == -jnp.inf).all(), fault.status.value, place)
        return place

    def values(self, point: Point) -> dict[str, Float[Array, "..."]]:
        return {
            name: jnp.asarray(value(point.folds[name], point.state)).astype(float)
            for name, (_, _, value) in self._observables.items()
        }

    def scalar(self, name: str, function: Callable[[State], Any]) -> Traced:
        """Refuse a user's function unless it maps a state to one real number."""
        return checks.scalar(name, function, self.point_like.state)


def is_broken(level: Float[Array, "..."], place: Int[Array, "..."]) -> Bool[Array, "..."]:
    return jnp.isnan(level) | (place >= Place.NOT_FINITE)


def rank(level: Float[Array, "..."], place: Int[Array, "..."]) -> Float[Array, "..."]:
    """The level by which a replica is ranked: B outranks every level."""
    return jnp.where(place == Place.IN_B, jnp.inf, level)


def _start(x0: Any, key: PRNGKeyArray, run: Array) -> State:
    if isinstance(x0, StartByRun):
        return x0(key, run)
    return x0(key) if callable(x0) else x0


def _apply(step: GaussianStep, normals: PyTree[Array], state: State) -> State:
    return step.apply(state, normals)


def _cast(tree: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: jnp.asarray(x).astype(y.dtype), tree, like)
