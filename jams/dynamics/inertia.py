"""Underdamped Langevin dynamics."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, PyTree

from jams.common.arguments import as_function, as_scalar, describe
from jams.dynamics.shared import Remembering, Step, as_arrays, force, like, normals_like, real_dtype
from jams.gradients.densities import HasDensity, Transition, moving_like
from jams.problem import State


def underdamped_langevin(
    potential: Callable[[State], ArrayLike],
    *,
    beta: ArrayLike,
    friction: ArrayLike,
    dt: ArrayLike,
    mass: Any = 1.0,
) -> Step:
    """The BAOAB scheme on the state `(position, momentum)`.

    It solves dq = p / m dt, dp = -∇V(q) dt - friction p dt + sqrt(2 friction m / beta) dW. The
    state holds no force, so each step evaluates the force twice. Inside `repeated`, it is evaluated
    once.

    Args:
        potential: V, a scalar function of the position. JAX differentiates it.
        beta: The inverse temperature.
        friction: The rate at which momentum is forgotten.
        dt: The time step.
        mass: A number, or a pytree like the position.
    """
    mass = as_arrays("mass", mass)
    known = [m for m in jax.tree.leaves(mass) if not isinstance(m, jax.core.Tracer)]
    if not all(np.all(np.isfinite(m) & (np.asarray(m) > 0)) for m in known):
        raise ValueError("mass must be positive and finite.")
    return Baoab(
        Partial(force, as_function("potential", potential, "position -> scalar")),
        as_scalar("beta", beta, positive=True),
        as_scalar("friction", friction, positive=True),
        as_scalar("dt", dt, positive=True),
        mass,
    )


class Baoab(Remembering, HasDensity):
    force: Callable[[State], State]
    beta: ArrayLike
    friction: ArrayLike
    dt: ArrayLike
    mass: Any

    def noise_like(self, x: State) -> PyTree[jax.ShapeDtypeStruct]:
        forms = [jax.tree.map(jnp.shape, part) for part in x] if isinstance(x, tuple) else []
        if len(forms) != 2 or forms[0] != forms[1]:
            raise ValueError(
                f"The state must be a tuple (position, momentum) of one shape; got {describe(x)}."
            )
        return normals_like(x[1])

    def apply(self, x: State, normals: PyTree[Array]) -> State:
        return self.go_on(_as_floats(x), None, normals)[0]

    def with_memory(self, x: State) -> tuple[State, State]:
        x = _as_floats(x)
        return x, self.force(x[0])

    def go_on(self, x: State, memory: Any, normals: PyTree[Array]) -> tuple[State, State]:
        q, p = x
        mass, half = like("mass", self.mass, q), self.dt / 2
        lost = -jnp.expm1(-jnp.multiply(self.friction, self.dt))

        def kick(p: Array, force: Array) -> Array:
            return p + (half * force).astype(p.dtype)

        def drift(q: Array, p: Array, mass: Array) -> Array:
            return q + (half * p / mass).astype(q.dtype)

        def thermalize(p: Array, mass: Array, normal: Array) -> Array:
            change = jnp.sqrt(lost * (2 - lost) * mass / self.beta) * normal - lost * p
            return p + change.astype(p.dtype)

        p = jax.tree.map(kick, p, self.force(q) if memory is None else memory)
        q = jax.tree.map(drift, q, p, mass)
        p = jax.tree.map(thermalize, p, mass, normals)
        q = jax.tree.map(drift, q, p, mass)
        p = jax.tree.map(kick, p, last_force := self.force(q))
        return jax.tree.unflatten(jax.tree.structure(x), jax.tree.leaves((q, p))), last_force

    def transition(self, x: State, x_next: State, read: PyTree[bool]) -> Transition:
        """Only the position has a density. The momentum is determined by it."""
        half, lost = jnp.asarray(self.dt) / 2, -jnp.expm1(-jnp.multiply(self.friction, self.dt))

        def one(*arrays: Array) -> tuple[Array, Array]:
            q, p, force, p_next, force_next, mass = (array.astype(float) for array in arrays)
            before, speed = p + half * force, half / mass
            # The momentum after the noise, from p_next: a difference of positions would round.
            after = jax.lax.stop_gradient(p_next - half * force_next)
            distance = jax.lax.stop_gradient(speed * (before + after))
            after = moving_like(after, moving_like(distance, -q) / speed - before)
            variance = lost * (2 - lost) * mass / self.beta
            terms = (after - (1 - lost) * before) ** 2 / variance + jnp.log(variance * speed**2)
            return -terms.sum() / 2, moving_like(arrays[3], after + half * force_next)

        (q, p), (q_next, p_next) = x, x_next
        parts = (q, p, self.force(q), p_next, self.force(q_next), like("mass", self.mass, q))
        terms, momenta = zip(*map(one, *map(jax.tree.leaves, parts)), strict=True)
        following = jax.tree.unflatten(jax.tree.structure(x), [*jax.tree.leaves(q_next), *momenta])
        return Transition(jnp.sum(jnp.stack(terms)), following)


def _as_floats(x: State) -> State:
    return jax.tree.map(lambda leaf: leaf.astype(real_dtype(leaf)), x)
