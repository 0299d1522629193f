"""Chains driven by Gaussian noise."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, PyTree

from jams.common.arguments import as_count, as_function, as_scalar
from jams.dynamics.shared import Step, as_arrays, constant, force, like, normals_like, real_dtype
from jams.engine import GaussianStep
from jams.gradients.densities import HasDensity, Transition, mixed
from jams.gradients.gaussian import affine_transition, correlated, independent
from jams.problem import State


def gaussian_step(
    update: Callable[[State, PyTree[Array]], State], *, shape: tuple[int, ...] | None = None
) -> Step:
    """The chain `x -> update(x, normals)`, with fresh standard normals at each step.

    Args:
        update: The transition, as a function of the state and the normals.
        shape: The shape of the normals. By default they are a pytree like the state.
    """
    if shape is not None:
        sizes = shape if isinstance(shape, tuple | list) else (shape,)
        shape = tuple(as_count("shape", size) for size in sizes)
    return _Update(as_function("update", update, "(x, normals) -> x"), shape)


def euler_maruyama(drift: Callable[[State], State], diffusion: Any, *, dt: ArrayLike) -> Step:
    """The Euler-Maruyama scheme for dX = drift(X) dt + diffusion(X) dW.

    Args:
        drift: A function from a state to a pytree like it.
        diffusion: A constant, or a function of the state. It is a number, or a
            pytree like the state that scales each component's own noise, or,
            for a state of shape `(d,)`, a matrix of shape `(d, m)`.
        dt: The time step.
    """
    if callable(diffusion):
        diffusion = as_function("diffusion", diffusion, "x -> scale")
    else:
        diffusion = Partial(constant, as_arrays("diffusion", diffusion))
    drift = as_function("drift", drift, "x -> velocity")
    return _EulerMaruyama(drift, diffusion, as_scalar("dt", dt, positive=True))


def overdamped_langevin(
    potential: Callable[[State], ArrayLike], *, beta: ArrayLike, dt: ArrayLike
) -> Step:
    """The Euler-Maruyama scheme for dX = -∇V(X) dt + sqrt(2 / beta) dW.

    Args:
        potential: V, a scalar function of the state. JAX differentiates it.
        beta: The inverse temperature.
        dt: The time step.
    """
    drift = Partial(force, as_function("potential", potential, "x -> scalar"))
    return euler_maruyama(drift, (2 / as_scalar("beta", beta, positive=True)) ** 0.5, dt=dt)


class _Update(GaussianStep, HasDensity):
    update: Callable[[State, PyTree[Array]], State]
    shape: tuple[int, ...] | None = eqx.field(static=True)

    def noise_like(self, x: State) -> PyTree[jax.ShapeDtypeStruct]:
        if self.shape is None:
            return normals_like(x)
        floats = [leaf for leaf in jax.tree.leaves(x) if jnp.issubdtype(leaf.dtype, jnp.floating)]
        return jax.ShapeDtypeStruct(self.shape, real_dtype(floats[0] if floats else None))

    def apply(self, x: State, normals: PyTree[Array]) -> State:
        return self.update(x, normals)

    def transition(self, x: State, x_next: State, read: PyTree[bool]) -> Transition:
        return affine_transition(self, x, x_next)


class _EulerMaruyama(GaussianStep, HasDensity):
    drift: Callable[[State], State]
    diffusion: Callable[[State], Any]
    dt: ArrayLike

    def noise_like(self, x: State) -> PyTree[jax.ShapeDtypeStruct]:
        normals = normals_like(x)
        # JAX would cache the trace of a method.
        scale = jax.eval_shape(lambda x: self._scale(x), normals)
        if _is_matrix(scale, x):
            return jax.ShapeDtypeStruct(scale.shape[1:], normals.dtype)
        return normals

    def apply(self, x: State, normals: PyTree[Array]) -> State:
        x = jax.tree.map(lambda leaf: leaf.astype(real_dtype(leaf)), x)
        velocity, scale = like("drift", self.drift(x), x), self._scale(x)
        if _is_matrix(scale, x):
            kick = jnp.dot(scale.astype(x.dtype), normals, precision="highest")
        else:
            kick = jax.tree.map(jnp.multiply, like("diffusion", scale, x), normals)

        def advance(x: Array, velocity: Array, kick: Array) -> Array:
            dt = jnp.asarray(self.dt).astype(x.dtype)
            return x + dt * velocity + jnp.sqrt(dt) * kick

        return jax.tree.map(advance, x, velocity, kick)

    def transition(self, x: State, x_next: State, read: PyTree[bool]) -> Transition:
        velocity, scale, dt = like("drift", self.drift(x), x), self._scale(x), jnp.asarray(self.dt)
        mean = jax.tree.map(lambda x, v: x + dt.astype(x.dtype) * v, x, velocity)
        # The change is formed first, or the rounding of x would swamp a small kick.
        kick = jax.tree.map(lambda x, y, v: y - x - dt.astype(x.dtype) * v, x, x_next, velocity)
        if _is_matrix(scale, x):
            log_density, fixed = correlated(mean, kick, scale.astype(x.dtype), dt)
            return Transition(log_density, x_next, fixed)
        leaves = map(jax.tree.leaves, (mean, kick, like("diffusion", scale, x)))
        terms, sums = zip(
            *(independent(dt, *one) for one in zip(*leaves, strict=True)), strict=True
        )
        log_density, fixed = jnp.sum(jnp.stack(terms)), mixed(jnp.stack(sums), 5)
        is_constant = getattr(self.diffusion, "func", None) is constant
        if is_constant and getattr(scale, "shape", None) == ():
            # All components have noise, or none.
            return Transition(log_density * jnp.where(scale == 0, jnp.nan, 1), x_next)
        return Transition(log_density, x_next, fixed)

    def _scale(self, x: State) -> Any:
        return jax.tree.map(jnp.asarray, self.diffusion(x))


def _is_matrix(scale: Any, x: State) -> bool:
    return getattr(x, "ndim", 0) == 1 and getattr(scale, "ndim", 0) == 2 and len(scale) == len(x)
