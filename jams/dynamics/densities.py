"""Any step, with a density that the user writes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jams.common.arguments import as_function, blaming, describe
from jams.dynamics.shared import Step
from jams.engine import GaussianStep
from jams.gradients.densities import GivenDensity, Transition
from jams.problem import State


def with_density(step: Step, log_density: Callable[[State, State], ArrayLike]) -> Step:
    """Add a transition density to a step, so that `jams.run` can be differentiated through it.

    Args:
        step: Any `step(key, x)`. It is never differentiated, and its runs stay the same.
        log_density: `(x, x_next) -> scalar`, the logarithm of the probability or the density of
            that transition. Terms that depend on no differentiated parameter may be left out. Which
            transitions are possible must not depend on such a parameter.
    """
    step = as_function("step", step, "(key, x) -> x")
    log_density = as_function("log_density", log_density, "(x, x_next) -> scalar")
    if isinstance(step, GaussianStep):
        return _Gaussian(step, log_density)
    return _Keyed(step, log_density)


class _Given(GivenDensity):
    step: Step
    log_density: Callable[[State, State], ArrayLike]

    def transition(self, x: State, x_next: State, read: PyTree[bool]) -> Transition:
        with blaming("log_density", lambda: describe((x, x_next))):
            value = jnp.asarray(self.log_density(x, x_next))
        if value.shape != () or jnp.iscomplexobj(value):
            raise ValueError(
                f"log_density must return one real number; got {describe(value)}. "
                "Sum over the components."
            )
        return Transition(value.astype(float), x_next)


class _Keyed(_Given):
    def __call__(self, key: PRNGKeyArray, x: State) -> State:
        return self.step(key, x)


class _Gaussian(_Given, GaussianStep):
    step: GaussianStep

    def noise_like(self, x: State) -> PyTree[jax.ShapeDtypeStruct]:
        return self.step.noise_like(x)

    def apply(self, x: State, normals: PyTree[Array]) -> State:
        return self.step.apply(x, normals)
