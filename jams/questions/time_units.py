"""How long a step lasts, and in which unit."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray

from jams.common.arguments import as_scalar
from jams.compiler import trace
from jams.dynamics.jumps import Jumps
from jams.dynamics.repetition import Repeated, duration_of
from jams.dynamics.thermal import innermost
from jams.engine import Chain
from jams.external.steps import AdaptedStep
from jams.molecules.langevin import LangevinMiddle
from jams.problem import Problem, State, StepObject

STEPS, MODEL_TIME, GIVEN = "steps", "units of the model's time", "units of dt"


class Timing(NamedTuple):
    problem: Problem  # With another clock, if the given one cannot tell how long a step lasts.
    dt: Any  # A number, or a function of the state that a step leaves.
    unit: str


def timing_of(problem: Problem, dt: Any) -> Timing:
    """A `dt` of None asks for the step's own."""
    step = problem.step
    if dt is not None:
        return Timing(
            problem, dt if callable(dt) else float(as_scalar("dt", dt, positive=True)), GIVEN
        )
    if isinstance(step, AdaptedStep) and step.duration is not None:
        return Timing(problem, step.duration, step.time_unit)
    if isinstance(step, Jumps):
        return Timing(problem, Partial(_mean_wait, step), MODEL_TIME)
    if isinstance(step, Repeated) and isinstance(innermost(step), Jumps):
        _check_clock_is_unread(problem)
        return timing_of(dataclasses.replace(problem, step=_FromTimeZero(step)), None)
    if isinstance(step, _FromTimeZero):
        return Timing(problem, _clock, MODEL_TIME)
    if (duration := duration_of(step)) is None:
        return Timing(problem, 1.0, STEPS)
    return Timing(
        problem, duration, "ps" if isinstance(innermost(step), LangevinMiddle) else MODEL_TIME
    )


class _FromTimeZero(StepObject):
    """Several jumps as one step. The clock shows how long it took, which counts for the next."""

    step: Any

    def __call__(self, key: PRNGKeyArray, state: State) -> State:
        *counts, time = jax.tree.leaves(state)
        return self.step(key, jax.tree.unflatten(jax.tree.structure(state), [*counts, 0 * time]))


def _check_clock_is_unread(problem: Problem) -> None:
    chain, jumps = Chain(problem, {}), innermost(problem.step)
    state = chain.point_like.state
    functions = [chain.scalar("level", problem.level), *chain.sets]
    if hasattr(jumps, "bound"):
        functions += [trace(f, *state) for f in (jumps.rates, jumps.bound)]
    if any(function.reads()[-1] for function in functions):
        raise ValueError(
            "problem repeats jumps whose rates, level or sets read the time, so jams cannot tell "
            "how long a step lasts. Leave out `repeated`, or pass dt."
        )


def _mean_wait(step: Jumps, state: State) -> Array:
    return step.mean_wait(state)


def _clock(state: State) -> Array:
    return state[1]
