"""Steps that know the density of their transitions, which is what a derivative of p needs."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jams.common.types import Noise, Witness
from jams.engine import GaussianStep
from jams.problem import State, StepObject

REMEDY = "or pass the parameter through jax.lax.stop_gradient there."
_CANCELLED = 1e-3


class Transition(NamedTuple):
    """One step from `x` to `x_next`, as a function of `x` and of the step's parameters.

    Attributes:
        log_density: That of the part of `x_next` that is random, up to a constant.
        following: `x_next`. A part that the rest determines has the derivative that follows.
        pinned: Sums that must not depend on a differentiated parameter, or None. They stand
            for what the chain cannot do, such as a jump of rate 0: no path would show a change.
    """

    log_density: Float[Array, ""]
    following: State
    pinned: Any = None


class HasDensity(StepObject):
    @abc.abstractmethod
    def transition(self, x: State, x_next: State, read: PyTree[bool]) -> Transition:
        """`read` says which arrays of the state the sets and the observables look at."""


class GivenDensity(HasDensity):
    """A density that the user wrote. It may hold a parameter that its step does not."""


class Witnessing(HasDensity):
    """A step whose density may need more than its two ends.

    The *witness* records what happened between them.
    """

    @property
    @abc.abstractmethod
    def has_witness(self) -> bool: ...

    @abc.abstractmethod
    def witnessed(self, noise: Noise, x: State) -> tuple[State, Any]:
        """The next state and the witness, from a key or from a `GaussianStep`'s normals."""

    @abc.abstractmethod
    def given(
        self, x: State, x_next: State, read: PyTree[bool], witness: Witness
    ) -> Transition: ...

    def transition(self, x: State, x_next: State, read: PyTree[bool]) -> Transition:
        return self.given(x, x_next, read, None)


def has_witness(step: Any) -> bool:
    return isinstance(step, Witnessing) and step.has_witness


def witnessed(step: Any, noise: Noise, x: State) -> tuple[State, Any]:
    if has_witness(step):
        return step.witnessed(noise, x)
    return step.apply(x, noise) if isinstance(step, GaussianStep) else step(noise, x), None


def pinned(where: Bool[Array, "..."], values: Float[Array, "..."]) -> Float[Array, " 1"]:
    """A sum that changes if any of the chosen values does."""
    return mixed(jnp.where(where, values, 0).ravel())[None]


def nearly_pinned(values: Float[Array, " n"], parts: Float[Array, " m"]) -> Float[Array, " 4"]:
    """For values in which the `parts` cancel, up to rounding. It follows the sum of `pinned`."""
    return jnp.stack([mixed(values), *(mixed(parts, seed) for seed in (1, 2, 3))])


def has_moved(change: Float[Array, "sums ..."]) -> Bool[Array, "..."]:
    """From the derivatives of a transition's `pinned`."""
    rounding = _CANCELLED * abs(change[2:]).sum(axis=0)
    return (change[0] != 0) | (len(change) > 1 and ~(abs(change[1]) <= rounding))


def mixed(values: Float[Array, "n ..."], seed: int = 0) -> Float[Array, "..."]:
    """A sum over the first axis, with factors that cannot cancel by chance."""
    factors = np.random.default_rng(seed).uniform(1, 3, len(values))
    factors = factors.reshape(-1, *[1] * (values.ndim - 1)).astype(jnp.result_type(float))
    return jnp.sum(values.astype(float) * factors, axis=0)


def moving_like(value: Array, other: Array) -> Array:
    """`value`, with the derivative of `other`."""
    return value + (other - jax.lax.stop_gradient(other)).astype(value.dtype)
