"""Steps that know the density of their transitions, which is what a derivative of p needs."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jams.problem import State

REMEDY = "or pass the parameter through jax.lax.stop_gradient there."


class Transition(NamedTuple):
    """One step from `x` to `x_next`, as a function of `x` and of the step's parameters.

    Attributes:
        log_density: That of the part of `x_next` that is random, up to a constant.
        following: `x_next`. A part that the rest determines has the derivative that follows.
        pinned: A number that must not depend on a differentiated parameter, or None. It stands
            for what the chain cannot do, such as a jump of rate 0: no path would show a change.
    """

    log_density: Float[Array, ""]
    following: State
    pinned: Any = None


class HasDensity(eqx.Module):
    @abc.abstractmethod
    def transition(self, x: State, x_next: State, read: PyTree[bool]) -> Transition:
        """`read` says which arrays of the state the sets and the observables look at."""


class GivenDensity(HasDensity):
    """One that the user wrote. It may hold a parameter that its step does not."""


def transition(step: Any, x: State, x_next: State, read: PyTree[bool]) -> Transition:
    if not isinstance(step, HasDensity):
        raise TypeError(
            "step has no known density. Build it with euler_maruyama, a Langevin step or "
            "gillespie from jams.dynamics, wrap it in jams.dynamics.with_density(step, "
            f"log_density), {REMEDY}"
        )
    return step.transition(x, x_next, read)


def pinned(where: Bool[Array, "..."], values: Float[Array, "..."]) -> Float[Array, ""]:
    """A sum that changes if any of the chosen values does. Its factors cannot cancel by chance."""
    factors = np.sqrt(np.pi + np.arange(values.size)).reshape(values.shape)
    return jnp.sum(jnp.where(where, values, 0) * factors.astype(values.dtype)).astype(float)


def moving_like(value: Array, other: Array) -> Array:
    """`value`, with the derivative of `other`."""
    return value + (other - jax.lax.stop_gradient(other)).astype(value.dtype)
