"""What the user describes: a Markov chain, two sets and a reaction coordinate."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jams.common.arguments import as_function, as_scalar
from jams.common.devices import share_the_gpu
from jams.common.types import PlainState

State: TypeAlias = PyTree[Array]


class StepObject(eqx.Module):
    """A step that holds arrays. `jax.jit(step)` needs a hash, which arrays do not have."""

    def __hash__(self) -> int:
        return id(self)


class Problem(eqx.Module):
    """A Markov chain, two sets A and B, and a reaction coordinate.

    The question is whether the chain reaches B before A.

    Every function takes one state and never sees a batch axis. A path ends at its first state in A
    or in B, and a state in both counts as A.

    Attributes:
        step: One transition, `step(key, x) -> x`.
        x0: The start: a pytree of arrays or numbers, or a function `key -> state`.
        level: The reaction coordinate (the paper's ξ), a float or integer scalar. It changes the
            variance and never the mean.
        in_a: Whether a state is in A.
        in_b: Whether a state is in B. Such a state counts as higher than every level.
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


def _as_state(x0: PlainState) -> State:
    """Turn numbers into arrays, so that changing the start does not trigger recompilation."""
    try:
        return jax.tree.map(jnp.asarray, x0)
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(
            f"x0 must be a pytree of arrays or numbers, or a function key -> state; got {x0!r}."
        ) from error


class ExternalProblem(Problem):
    """A `Problem` from `jams.external_problem`. Its functions are plain Python, run by workers."""

    step: Any
    x0: PlainState
    timeout: float | None

    def __init__(
        self,
        step: Callable[[np.random.Generator, PlainState], PlainState],
        x0: PlainState,
        level: Callable[[PlainState], Any],
        in_a: Callable[[PlainState], Any],
        in_b: Callable[[PlainState], Any],
        z_max: Float[ArrayLike, ""] = math.inf,
        timeout: float | None = None,
    ) -> None:
        share_the_gpu()
        functions = {"step": step, "level": level, "in_a": in_a, "in_b": in_b}
        for name, function in functions.items():
            if not callable(function):
                form = "(rng, state) -> state" if name == "step" else "of a state"
                raise TypeError(f"{name} must be a function {form}; got {function!r}.")
            setattr(self, name, function)
        self.x0, self.z_max = x0, as_scalar("z_max", z_max, finite=False)
        self.timeout = timeout and float(as_scalar("timeout", timeout, positive=True))


def external_problem(
    step: Callable[[np.random.Generator, PlainState], PlainState],
    x0: PlainState,
    level: Callable[[PlainState], Any],
    in_a: Callable[[PlainState], Any],
    in_b: Callable[[PlainState], Any],
    z_max: float = math.inf,
    *,
    timeout: float | None = None,
) -> ExternalProblem:
    """Make a problem for a simulator that is not written in JAX.

    Workers run the functions: by default a process on each core, or those of an `executor`. Each
    gets its own copy of them, so a set-up function with `functools.cache` runs once in each worker.

    Args:
        step: `step(rng, state) -> state`, with a `numpy.random.Generator`. It may change the state
            in place, and must return it.
        x0: The start, which is anything that can be pickled, or a function of an `rng`.
        level: The reaction coordinate, `state -> number`.
        in_a: Whether a state is in A.
        in_b: Whether a state is in B.
        z_max: Splitting stops once the level passes this value.
        timeout: A step that takes more seconds than this fails the call. Default: no limit.
    """
    if timeout is not None:
        as_scalar("timeout", timeout, positive=True)
    return ExternalProblem(step, x0, level, in_a, in_b, z_max, timeout)


def a_start(problem: Problem) -> PlainState:
    """An external problem's x0 or, if that is a function, one fixed draw from it."""
    x0: Any = problem.x0
    return x0(np.random.default_rng(0)) if callable(x0) else x0


def refuse_external(problem: Problem) -> None:
    if isinstance(problem, ExternalProblem):
        raise TypeError(
            "problem is external, and this needs one that JAX can trace: jit, vmap, grad, tilts "
            "and jams.init all compile the step, but workers run an external one as plain "
            "Python. Use jams.run or jams.study outside of them, or write the step in JAX."
        )
