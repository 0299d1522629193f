"""The sets and steps of a chain with a deadline, in JAX."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, PyTree

from jams.common.arguments import INT32_MAX, as_count, as_function, as_scalar, describe
from jams.common.types import Noise, Witness
from jams.dynamics.jumps import Jumps, censored
from jams.dynamics.repetition import Repeated, repeated
from jams.engine import Chain, GaussianStep
from jams.gradients.densities import Transition, Witnessing, has_witness, witnessed
from jams.gradients.transitions import transition
from jams.problem import Problem, State
from jams.remote import plain

Timed = tuple[State, Int[Array, ""]]


def with_deadline(problem: Problem, n_steps: Any, time: Any, level: Any, z_max: Any) -> Problem:
    # Mistakes are best reported in terms of the user's own state.
    state = Chain(problem, {}).point_like.state
    level = None if level is None else as_function("level", level, "(x, t) -> scalar")
    if time is not None:
        return _until(problem, state, as_scalar("time", time), level, z_max)
    if not isinstance(n_steps, jax.core.Tracer):
        n_steps = np.asarray(as_count("n_steps", n_steps, least=0, most=INT32_MAX - 1), np.int32)
    step, x0 = problem.step, problem.x0
    return Problem(
        step=_TimedGaussian(step) if isinstance(step, GaussianStep) else _TimedKeyed(step),
        x0=Partial(_timed_start, x0) if callable(x0) else (x0, np.int32(0)),
        level=Partial(_of_state, problem.level) if level is None else Partial(_of_both, level),
        in_a=Deadline(problem.in_a, problem.in_b, n_steps),
        in_b=Partial(_of_state, problem.in_b),
        z_max=z_max,
    )


def check_clock(state: State) -> None:
    clock = state[1] if isinstance(state, tuple) and len(state) == 2 else None
    if getattr(clock, "shape", None) != () or not jnp.issubdtype(clock.dtype, jnp.floating):  # type: ignore[union-attr]
        raise ValueError(
            "time is for a state (x, time) whose time is a float, as with gillespie; "
            f"got {describe(state)}. For other chains, pass n_steps."
        )


def _until(problem: Problem, state: State, time: Any, level: Any, z_max: ArrayLike) -> Problem:
    check_clock(state)
    return Problem(
        step=ending_at(problem.step, time),
        x0=problem.x0,
        level=problem.level if level is None else Partial(_of_both, level),
        in_a=Closing(problem.in_a, problem.in_b, time),
        in_b=problem.in_b,
        z_max=z_max,
    )


def ending_at(step: Any, time: Any) -> Any:
    if isinstance(step, Repeated):
        return repeated(ending_at(step.step, time), step.n)
    return step.until(time) if isinstance(step, Jumps) else Partial(_censored_step, step, time)


def before_the_horizon(in_a: Callable[[State], ArrayLike]) -> Callable[[State], ArrayLike]:
    """The user's own A. A state at the horizon is also in the problem's A, but it still counts."""
    if isinstance(in_a, plain.Deadline):
        return before_the_horizon(in_a.in_a)
    if isinstance(in_a, Deadline):
        return Partial(_of_state, before_the_horizon(in_a.in_a))
    return before_the_horizon(in_a.in_a) if isinstance(in_a, Closing) else in_a


def horizon_of(problem: Problem) -> float | None:
    """The horizon, in steps or as the time from the start. None if there is none."""
    if isinstance(problem.in_a, plain.Deadline):
        return problem.in_a.span
    if isinstance(problem.in_a, Closing):
        return float(problem.in_a.time) - (0 if callable(problem.x0) else float(problem.x0[1]))
    return int(np.asarray(problem.in_a.n_steps)) if isinstance(problem.in_a, Deadline) else None


class Closing(eqx.Module):
    """The set A of a jump process with a deadline."""

    in_a: Callable[[State], ArrayLike]
    in_b: Callable[[State], ArrayLike]
    time: Any

    def __call__(self, state: State) -> Array:
        over = state[1] >= jnp.asarray(self.time, state[1].dtype)
        return jnp.logical_or(self.in_a(state), over & jnp.logical_not(self.in_b(state)))


class Deadline(eqx.Module):
    """The set A of a problem with a horizon."""

    in_a: Callable[[State], ArrayLike]
    in_b: Callable[[State], ArrayLike]
    n_steps: Int[ArrayLike, ""]

    def __call__(self, state: Timed) -> Array:
        x, time = state
        # A state in both sets counts as A, and arriving at the last step is in time.
        return jnp.logical_or(self.in_a(x), (time >= self.n_steps) & jnp.logical_not(self.in_b(x)))


class _Timed(Witnessing):
    step: Callable[[PRNGKeyArray, State], State]

    @property
    def has_witness(self) -> bool:
        return has_witness(self.step)

    def witnessed(self, noise: Noise, x: Timed) -> tuple[Timed, Any]:
        following, witness = witnessed(self.step, noise, x[0])
        return (following, x[1] + 1), witness

    def given(self, x: Timed, x_next: Timed, read: Any, witness: Witness) -> Transition:
        found = transition(self.step, x[0], x_next[0], read[0], witness)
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


def _censored_step(step: Callable[..., State], time: Any, key: PRNGKeyArray, state: State) -> State:
    return censored(state, step(key, state), time)


def _timed_start(x0: Callable[..., State], key: PRNGKeyArray) -> Timed:
    return x0(key), jnp.int32(0)


def _of_state(function: Callable[[State], ArrayLike], state: Timed) -> ArrayLike:
    return function(state[0])


def _of_both(function: Callable[[State, Array], ArrayLike], state: Timed) -> ArrayLike:
    return function(*state)
