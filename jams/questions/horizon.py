"""Reaching B in time. A chain together with its clock is a Markov chain again."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, PyTree

from jams._arguments import INT32_MAX, as_count, as_function
from jams._densities import HasDensity, Transition, transition
from jams.engine import Chain, GaussianStep
from jams.problem import Problem, State, as_problem

Timed = tuple[State, Int[Array, ""]]


def with_horizon(
    problem: Problem,
    n_steps: Any,
    *,
    level: Callable[[State, Array], ArrayLike] | None = None,
    z_max: ArrayLike | None = None,
) -> Problem:
    """The problem of reaching B at or before step `n_steps`, and before A.

    Its state is the pair `(x, t)`, where `t` counts steps from 0. That pair is
    what observables, rules and recorded paths see. If there is no A, give
    `problem` the set `in_a=lambda x: False`.

    Args:
        problem: The problem without a horizon.
        n_steps: The last step that counts. Above 10**6, raise `max_path_length` too.
        level: A coordinate `(x, t) -> scalar` in place of the problem's. One that
            falls as time runs out keeps hopeless replicas from being copied.
        z_max: Default: the problem's, or none if `level` is given.
    """
    problem = as_problem(problem)
    Chain(problem, {})  # Mistakes are best reported in terms of the user's own state.
    if not isinstance(n_steps, jax.core.Tracer):
        n_steps = np.asarray(as_count("n_steps", n_steps, least=0, most=INT32_MAX - 1), np.int32)
    step, x0 = problem.step, problem.x0
    if level is None:
        timed_level = Partial(_of_state, problem.level)
    else:
        timed_level = Partial(_of_both, as_function("level", level, "(x, t) -> scalar"))
    if z_max is None:
        z_max = problem.z_max if level is None else math.inf
    return Problem(
        step=_TimedGaussian(step) if isinstance(step, GaussianStep) else _TimedKeyed(step),
        x0=Partial(_timed_start, x0) if callable(x0) else (x0, np.int32(0)),
        level=timed_level,
        in_a=Deadline(problem.in_a, problem.in_b, n_steps),
        in_b=Partial(_of_state, problem.in_b),
        z_max=z_max,
    )


class Deadline(eqx.Module):
    """The set A of a problem with a horizon."""

    in_a: Callable[[State], ArrayLike]
    in_b: Callable[[State], ArrayLike]
    n_steps: Int[ArrayLike, ""]

    def __call__(self, state: Timed) -> Array:
        x, time = state
        # A state in both sets counts as A, and arriving at the last step is in time.
        return jnp.logical_or(self.in_a(x), (time >= self.n_steps) & jnp.logical_not(self.in_b(x)))


class _Timed(HasDensity):
    step: Callable[[PRNGKeyArray, State], State]

    def transition(self, x: Timed, x_next: Timed, read: Any) -> Transition:
        found = transition(self.step, x[0], x_next[0], read[0])
        return found._replace(following=(found.following, x_next[1]))


class _TimedKeyed(_Timed):
    def __call__(self, key: PRNGKeyArray, state: Timed) -> Timed:
        return self.step(key, state[0]), state[1] + 1


class _TimedGaussian(_Timed, GaussianStep):
    step: GaussianStep

    def noise_like(self, x: Timed) -> PyTree[jax.ShapeDtypeStruct]:
        return self.step.noise_like(x[0])

    def apply(self, x: Timed, normals: PyTree[Array]) -> Timed:
        return self.step.apply(x[0], normals), x[1] + 1


def _timed_start(x0: Callable[..., State], key: PRNGKeyArray) -> Timed:
    return x0(key), jnp.int32(0)


def _of_state(function: Callable[[State], ArrayLike], state: Timed) -> ArrayLike:
    return function(state[0])


def _of_both(function: Callable[[State, Array], ArrayLike], state: Timed) -> ArrayLike:
    return function(*state)
