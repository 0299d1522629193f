"""What the integrators have in common."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jams.common.arguments import describe
from jams.engine import GaussianStep
from jams.problem import State

Step = Callable[[PRNGKeyArray, State], State]


class Remembering(GaussianStep):
    """A step that ends by computing what the next one begins with, such as a force."""

    @abc.abstractmethod
    def with_memory(self, x: State) -> tuple[State, Any]: ...

    @abc.abstractmethod
    def go_on(self, x: State, memory: Any, normals: PyTree[Array]) -> tuple[State, Any]: ...


def constant(value: Any, x: State) -> Any:
    return value


def force(potential: Callable[[State], ArrayLike], x: State) -> State:
    def energy(x: State) -> Array:
        value = jnp.asarray(potential(x))
        if value.shape != ():
            raise ValueError(f"potential must return a scalar; got {describe(value)}.")
        return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)

    return jax.tree.map(jnp.negative, jax.grad(energy)(x))


def as_arrays(name: str, value: Any) -> Any:
    try:
        return jax.tree.map(jnp.asarray, value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a number, an array or a function; got {value!r}."
        ) from error


def like(name: str, value: Any, x: State) -> State:
    """`value` with the structure, shapes and dtypes of `x`. One number stands for all."""
    value = jax.tree.map(jnp.asarray, value)
    spread = jax.tree.map(lambda _: value, x) if getattr(value, "shape", None) == () else value
    try:
        return jax.tree.map(lambda v, y: jnp.broadcast_to(v, y.shape).astype(y.dtype), spread, x)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a number or have the form of the state, {describe(x)}; "
            f"got {describe(value)}."
        ) from error


def real_dtype(leaf: Any) -> Any:
    if leaf is not None and jnp.issubdtype(leaf.dtype, jnp.floating):
        return leaf.dtype
    return jnp.result_type(float)


def normals_like(x: State) -> PyTree[jax.ShapeDtypeStruct]:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, real_dtype(leaf)), x)
