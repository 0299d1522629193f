"""Functions of a whole path, computed without storing it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, PyTree

from jams.common.arguments import as_function
from jams.problem import State

__all__ = ["Observable", "duration", "final_state", "max_level"]


class Observable(eqx.Module):
    """A function of a path (the paper's φ), computed one state at a time from a running value `s`.

    A copy of a replica inherits its parent's running value.

    Attributes:
        init: `x0 -> s`, where `s` is any pytree of arrays.
        update: `(s, x) -> s`, called with each new state.
        value: `(s, x_last) -> array`, called once the path has ended.
    """

    init: Callable[[State], PyTree]
    update: Callable[[PyTree, State], PyTree]
    value: Callable[[PyTree, State], ArrayLike]

    def __init__(
        self,
        init: Callable[[State], PyTree],
        update: Callable[[PyTree, State], PyTree],
        value: Callable[[PyTree, State], ArrayLike],
    ) -> None:
        self.init = as_function("init", init, "x0 -> s")
        self.update = as_function("update", update, "(s, x) -> s")
        self.value = as_function("value", value, "(s, x_last) -> array")


def duration() -> Observable:
    """The number of steps in the path."""
    return Observable(_zero, _count, _keep)


def max_level(level: Callable[[State], ArrayLike]) -> Observable:
    """The largest value of `level` along the path, its start included."""
    level = as_function("level", level, "x -> scalar, such as problem.level")
    return Observable(level, Partial(_running_max, level), _keep)


def final_state(function: Callable[[State], ArrayLike] | None = None) -> Observable:
    """The last state, or `function` of it. A state of several arrays is flattened into one."""
    function = as_function("function", _flatten if function is None else function, "x -> array")
    return Observable(_nothing, _keep, Partial(_at_end, function))


# Named functions, not lambdas: two calls of a factory then give equal
# observables, and the second does not compile again.


def _zero(x: State) -> int:
    return 0


def _nothing(x: State) -> None:
    return None


def _count(s: Array, x: State) -> Array:
    return s + 1


def _keep(s: Any, x: State) -> Any:
    return s


def _running_max(level: Callable[[State], ArrayLike], s: Array, x: State) -> Array:
    return jnp.maximum(s, level(x))


def _at_end(function: Callable[[State], ArrayLike], s: None, x: State) -> ArrayLike:
    return function(x)


def _flatten(x: State) -> Array:
    leaves = jax.tree.leaves(x)
    if len(leaves) == 1:
        return leaves[0]
    return jnp.concatenate([leaf.astype(float).ravel() for leaf in leaves])
