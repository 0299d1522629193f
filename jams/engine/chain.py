"""The user's functions for one replica, checked and given fixed dtypes.

The checks run while JAX traces, so they come before any compilation and cost
nothing on later calls.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from jams._arguments import blaming, describe
from jams.engine import noise
from jams.engine.noise import Words
from jams.observables import Observable
from jams.problem import Problem, State

# Where a state lies.
BETWEEN, IN_A, IN_B, NOT_FINITE = range(4)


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

    def draw(self, key: Words, counter: Array | int, x: State) -> list[Array]:
        drawn, offset = [], 0
        for leaf in jax.tree.leaves(self.noise_like(x)):
            drawn.append(noise.packed_normals(key, counter, offset, leaf.size, leaf.dtype))
            offset += leaf.size + 1
        return drawn

    def move(self, x: State, drawn: list[Array]) -> State:
        leaves, structure = jax.tree.flatten(self.noise_like(x))
        normals = [
            noise.unpack_normals(packed, leaf.size).reshape(leaf.shape).astype(leaf.dtype)
            for packed, leaf in zip(drawn, leaves, strict=True)
        ]
        return self.apply(x, jax.tree.unflatten(structure, normals))

    def __call__(self, key: PRNGKeyArray, x: State) -> State:
        x = jax.tree.map(jnp.asarray, x)
        bits = jax.random.bits(key, (2,), jnp.uint32)
        return self.move(x, self.draw(Words(bits[0], bits[1]), 0, x))


class StartByRun(eqx.Module):
    """An `x0` whose law depends on the run's index."""

    @abc.abstractmethod
    def __call__(self, key: PRNGKeyArray, run: ArrayLike = 0) -> State:
        """A start for a replica of that run."""


class Point(NamedTuple):
    """All that a path's future and value depend on."""

    state: State
    folds: dict[str, PyTree[Array]]


class Chain:
    """A problem and its observables, as functions of one `Point`."""

    def __init__(self, problem: Problem, observables: dict[str, Observable]) -> None:
        self.problem = problem
        self.observables = observables
        key = jax.eval_shape(lambda: jax.random.key(0))
        x0 = _shapes("x0", self._x0, key)
        if not jax.tree.leaves(x0):
            raise ValueError("x0 holds no arrays: pass a number, an array or a pytree of them.")
        if any(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in jax.tree.leaves(x0)):
            raise TypeError(
                "x0 holds a random key, so a copied replica would repeat its parent's noise. "
                "Take it out of the state and use the key that step is given."
            )
        state = _fixed_point("step", "the state", lambda k, x: problem.step(k, x), x0, key)
        folds = {}
        for name, observable in observables.items():
            label = f"observables[{name!r}]"
            start = _shapes(f"{label}.init", observable.init, state)
            update = _swapped(observable.update)
            folds[name] = _fixed_point(f"{label}.update", "s", update, start, state)
            _check_array(f"{label}.value", observable.value, folds[name], state)
        _check_scalar("level", problem.level, state)
        _check_set("in_a", problem.in_a, state)
        _check_set("in_b", problem.in_b, state)
        self.point_like = Point(state, folds)
        self._fast_keys = not isinstance(problem.step, GaussianStep) and _takes_fast_keys(
            problem.step, state
        )

    def start(self, key: Words, run: ArrayLike = 0) -> Point:
        state = _cast(self._x0(noise.as_jax_key(key), run), self.point_like.state)
        folds = {name: o.init(state) for name, o in self.observables.items()}
        return Point(state, _cast(folds, self.point_like.folds))

    def draw(self, key: Words, counter: Int[Array, ""]) -> Any:
        """The randomness of one step."""
        if isinstance(self.problem.step, GaussianStep):
            return self.problem.step.draw(key, counter, self.point_like.state)
        return noise.threefry(key, counter, 0)

    def move(self, point: Point, drawn: Any) -> Point:
        state = self.next_state(point.state, drawn)
        return Point(state, self.next_folds(point.folds, state))

    def next_state(self, state: State, drawn: Any) -> State:
        step = self.problem.step
        if isinstance(step, GaussianStep):
            state = step.move(state, drawn)
        else:
            state = step(noise.as_jax_key(drawn, fast=self._fast_keys), state)
        return _cast(state, self.point_like.state)

    def next_folds(self, folds: dict[str, Any], state: State) -> dict[str, Any]:
        folds = {name: o.update(folds[name], state) for name, o in self.observables.items()}
        return _cast(folds, self.point_like.folds)

    def level(self, point: Point) -> Float[Array, ""]:
        """The level, kept below +inf, which stands for B."""
        level = jnp.asarray(self.problem.level(point.state)).astype(float)
        return jnp.minimum(level, jnp.finfo(level.dtype).max)

    def place(self, point: Point) -> Int[Array, ""]:
        x = point.state
        place = jnp.where(self.problem.in_b(x), jnp.int32(IN_B), jnp.int32(BETWEEN))
        place = jnp.where(self.problem.in_a(x), IN_A, place)
        for leaf in jax.tree.leaves(x):
            if jnp.issubdtype(leaf.dtype, jnp.inexact):
                place = jnp.where(_all_finite(leaf), place, NOT_FINITE)
        return place

    def values(self, point: Point) -> dict[str, Float[Array, "..."]]:
        return {
            name: jnp.asarray(o.value(point.folds[name], point.state)).astype(float)
            for name, o in self.observables.items()
        }

    def check_scalar(self, name: str, function: Callable[[State], Any]) -> None:
        """Refuse a user's function unless it maps a state to one real number."""
        _check_scalar(name, function, self.point_like.state)

    def _x0(self, key: PRNGKeyArray, run: ArrayLike = 0) -> State:
        x0 = self.problem.x0
        if isinstance(x0, StartByRun):
            return x0(key, run)
        return x0(key) if callable(x0) else x0


def is_broken(level: Float[Array, "..."], place: Int[Array, "..."]) -> Bool[Array, "..."]:
    return jnp.isnan(level) | (place == NOT_FINITE)


def rank(level: Float[Array, "..."], place: Int[Array, "..."]) -> Float[Array, "..."]:
    """The level by which a replica is ranked: B outranks every level."""
    return jnp.where(place == IN_B, jnp.inf, level)


def n_bytes(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def _all_finite(leaf: Array) -> Bool[Array, ""]:
    finite = jnp.isfinite(leaf).ravel()
    if not 0 < finite.size <= 4:
        return finite.all()
    # A short reduction is a kernel of its own; written out, it fuses and vectorizes.
    result = finite[0]
    for i in range(1, finite.size):
        result = result & finite[i]
    return result


def _cast(tree: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: jnp.asarray(x).astype(y.dtype), tree, like)


def _swapped(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: function(b, a)


def _shapes(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    with blaming(name, describe(arguments)):
        return jax.eval_shape(lambda *a: jax.tree.map(jnp.asarray, function(*a)), *arguments)


def _fixed_point(
    name: str, what: str, function: Callable[[Any, Any], Any], start: Any, other: Any
) -> Any:
    """The shapes and dtypes that `function(other, value)` keeps, beginning from `start`.

    A Python number in `start` has no dtype of its own, so it adopts the one
    that the function returns: `x0=1` works for a chain of floats.
    """

    def adopt(before: Any, after: Any) -> jax.ShapeDtypeStruct:
        widens = jnp.issubdtype(after.dtype, jnp.inexact) or (
            jnp.issubdtype(before.dtype, jnp.integer) and jnp.issubdtype(after.dtype, jnp.integer)
        )
        dtype = after.dtype if before.weak_type and widens else before.dtype
        return jax.ShapeDtypeStruct(before.shape, dtype)

    def layout(tree: Any) -> Any:
        return jax.tree.structure(tree), [leaf.shape for leaf in jax.tree.leaves(tree)]

    after = _shapes(name, function, other, start)
    if layout(after) != layout(start):
        raise ValueError(
            f"{name} must keep the shape and structure of {what}: "
            f"it turned {describe(start)} into {describe(after)}."
        )
    value = jax.tree.map(adopt, start, after)
    after = _shapes(name, function, other, value)
    for old, new in zip(jax.tree.leaves(value), jax.tree.leaves(after), strict=True):
        same_kind = jnp.issubdtype(old.dtype, jnp.inexact) >= jnp.issubdtype(new.dtype, jnp.inexact)
        if old.dtype != new.dtype and not (new.weak_type and same_kind and old.dtype != bool):
            raise TypeError(
                f"{name} must keep the dtype of {what}: it turned {describe(value)} into "
                f"{describe(after)}. Start from that dtype, or convert with .astype."
            )
    return value


def _check_array(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    value = _shapes(name, function, *arguments)
    if not isinstance(value, jax.ShapeDtypeStruct):
        raise TypeError(f"{name} must return one array or number; got {describe(value)}.")
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"{name} must return real values; got {describe(value)}.")
    return value


def _check_scalar(name: str, function: Callable[..., Any], state: State) -> None:
    value = _check_array(name, function, state)
    if value.shape != ():
        raise ValueError(
            f"{name} must return a scalar; got {describe(value)}. Pick or combine its components."
        )


def _check_set(name: str, function: Callable[..., Any], state: State) -> None:
    value = _check_array(name, function, state)
    if value.dtype != bool:
        raise TypeError(f"{name} must return a boolean, such as `x < 0.1`; got {describe(value)}.")
    if value.shape != ():
        raise ValueError(
            f"{name} must return one boolean; got {describe(value)}. Use jnp.all or jnp.any."
        )


def _takes_fast_keys(step: Callable[..., Any], state: State) -> bool:
    """Some samplers, such as `jax.random.poisson`, accept JAX's own keys only."""
    zero = jnp.uint32(0)
    try:
        jax.eval_shape(lambda x: step(noise.as_jax_key(Words(zero, zero), fast=True), x), state)
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True
