"""The density of any step, or the reason why it has none."""

from typing import Any

from jaxtyping import PyTree

from jams.engine import as_gaussian
from jams.gradients.densities import REMEDY, HasDensity, Transition, Witnessing
from jams.gradients.gaussian import affine_transition
from jams.problem import State, StepObject


def may_have_density(step: Any) -> bool:
    """A step of jams says whether it has one. A user's own is examined when it is needed."""
    return isinstance(step, HasDensity) or not isinstance(step, StepObject)


def transition(
    step: Any, x: State, x_next: State, read: PyTree[bool], witness: Any = None
) -> Transition:
    if isinstance(step, Witnessing):
        return step.given(x, x_next, read, witness)
    if isinstance(step, HasDensity):
        return step.transition(x, x_next, read)
    if may_have_density(step) and (gaussian := as_gaussian(step, x)) is not None:
        return affine_transition(gaussian, x, x_next)
    raise TypeError(
        "step has no known density. Let it draw only from jax.random.normal, build it with "
        "gillespie from jams.dynamics, wrap it in jams.dynamics.with_density(step, "
        f"log_density), {REMEDY}"
    )
