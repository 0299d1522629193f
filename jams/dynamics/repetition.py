"""Several steps as one, so that the level and the sets are evaluated less often."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jams.common.arguments import as_count, as_function
from jams.common.types import Carry, Noise, Witness
from jams.dynamics.shared import Remembering, Step
from jams.engine import GaussianStep
from jams.gradients.densities import (
    GivenDensity,
    Transition,
    Witnessing,
    mixed,
    witnessed,
)
from jams.gradients.transitions import may_have_density, transition
from jams.problem import State


def repeated(step: Step, n: int) -> Step:
    """Make `n` steps into one. The level, the sets and the observables see only every n-th state.

    A visit to A or B between two such states goes unnoticed, so this is a different chain, with its
    own p. It can be tilted and differentiated if `step` can.
    """
    step, n = as_function("step", step, "(key, x) -> x"), as_count("n", n)
    return _Gaussian(step, n) if isinstance(step, GaussianStep) else _Keyed(step, n)


def duration_of(step: Step) -> float | None:
    """How long a step lasts, if it is one of `jams.dynamics` with a fixed time step."""
    if isinstance(step, Repeated):
        return None if (each := duration_of(step.step)) is None else step.n * each
    if isinstance(step, GivenDensity):
        return duration_of(step.step)
    own = type(step).__module__.startswith("jams.") and hasattr(step, "dt")
    return float(step.dt) if own else None  # type: ignore[attr-defined]


class Repeated(Witnessing):
    step: Any
    n: int = eqx.field(static=True)

    @property
    def has_witness(self) -> bool:
        return may_have_density(self.step)

    def witnessed(self, noise: Noise, x: State) -> tuple[State, Any]:
        """Its witness is each state on the way, with that step's own witness."""

        def one(x: State, noise: Noise) -> tuple[State, Any]:
            x, seen = witnessed(self.step, noise, x)
            return x, (x, seen)

        return _scan(one, x, noise if isinstance(self, GaussianStep) else self._keys(noise))

    def given(self, x: State, x_next: State, read: PyTree[bool], witness: Witness) -> Transition:
        def one(x: State, seen: Carry) -> tuple[State, Carry]:
            found = transition(self.step, x, seen[0], read, seen[1])
            return found.following, (found.log_density, found.pinned)

        if not self.has_witness:
            # This raises an error that gives the reason.
            return transition(self.step, x, x_next, read)
        following, (terms, pinned) = lax.scan(one, x, witness)
        return Transition(terms.sum(), following, None if pinned is None else mixed(pinned, 6))

    def _keys(self, key: PRNGKeyArray) -> PRNGKeyArray:
        return jax.random.split(key, self.n)


class _Keyed(Repeated):
    def __call__(self, key: PRNGKeyArray, x: State) -> State:
        return _scan(lambda x, key: (self.step(key, x), None), x, self._keys(key))[0]


class _Gaussian(Repeated, GaussianStep):
    def noise_like(self, x: State) -> PyTree[jax.ShapeDtypeStruct]:
        each = self.step.noise_like(x)
        return jax.tree.map(lambda z: jax.ShapeDtypeStruct((self.n, *z.shape), z.dtype), each)

    def apply(self, x: State, normals: PyTree[Array]) -> State:
        if not isinstance(self.step, Remembering):
            return _scan(lambda x, z: (self.step.apply(x, z), None), x, normals)[0]
        both = self.step.with_memory(x)
        return lax.scan(lambda both, z: (self.step.go_on(*both, z), None), both, normals)[0][0]


def _scan(one: Any, x: State, noise: Noise) -> tuple[State, Any]:
    """`lax.scan`, after a Python number in x has taken the dtype that the step gives it."""
    like = jax.eval_shape(lambda x, z: one(x, jax.tree.map(lambda y: y[0], z))[0], x, noise)
    if len({jax.tree.structure(like), jax.tree.structure(x)}) == 1:
        x = jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(a, b.dtype)), x, like)
    return lax.scan(one, x, noise)
