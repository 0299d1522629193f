"""What the user describes: a Markov chain, two sets and a reaction coordinate."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jams._arguments import as_function, as_scalar

State: TypeAlias = PyTree[Array]


class Problem(eqx.Module):
    """The probability that a Markov chain reaches B before A.

    Every function takes one state and never sees a batch axis. A path ends at
    its first state in A or in B, and a state in both counts as A.

    Attributes:
        step: One transition, `step(key, x) -> x`.
        x0: The start: a pytree of arrays or numbers, or a function `key -> state`.
        level: The reaction coordinate (the paper's ξ), a float or integer
            scalar. It changes the variance and never the mean.
        in_a: Whether a state is in A.
        in_b: Whether a state is in B. Such a state outranks every level.
        z_max: Splitting stops once the level passes this value.
    """

    step: Callable[[PRNGKeyArray, State], State]
    x0: State | Callable[[PRNGKeyArray], State]
    level: Callable[[State], ArrayLike]
    in_a: Callable[[State], ArrayLike]
    in_b: Callable[[State], ArrayLike]
    z_max: Float[ArrayLike, ""]

    def __init__(
        self,
        step: Callable[[PRNGKeyArray, State], State],
        x0: State | Callable[[PRNGKeyArray], State],
        level: Callable[[State], ArrayLike],
        in_a: Callable[[State], ArrayLike],
        in_b: Callable[[State], ArrayLike],
        z_max: Float[ArrayLike, ""] = math.inf,
    ) -> None:
        self.step = as_function("step", step, "(key, x) -> x")
        self.x0 = as_function("x0", x0, "key -> x") if callable(x0) else _as_state(x0)
        self.level = as_function("level", level, "x -> scalar")
        self.in_a = as_function("in_a", in_a, "x -> bool")
        self.in_b = as_function("in_b", in_b, "x -> bool")
        self.z_max = as_scalar("z_max", z_max, finite=False)


def as_problem(value: Any) -> Problem:
    if not isinstance(value, Problem):
        raise TypeError(f"problem must be a jams.Problem; got {value!r}.")
    return value


def _as_state(x0: Any) -> State:
    """Turn numbers into arrays, so that another start does not compile again."""
    try:
        return jax.tree.map(jnp.asarray, x0)
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(
            f"x0 must be a pytree of arrays or numbers, or a function key -> state; got {x0!r}."
        ) from error
