"""Chains driven by Gaussian noise."""

import functools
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
from jams.gradients.densities import HasDensity, Transition, mixed, nearly_pinned, pinned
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


class _Update(GaussianStep):
    update: Callable[[State, PyTree[Array]], State]
    shape: tuple[int, ...] | None = eqx.field(static=True)

    def noise_like(self, x: State) -> PyTree[jax.ShapeDtypeStruct]:
        if self.shape is None:
            return normals_like(x)
        floats = [leaf for leaf in jax.tree.leaves(x) if jnp.issubdtype(leaf.dtype, jnp.floating)]
        return jax.ShapeDtypeStruct(self.shape, real_dtype(floats[0] if floats else None))

    def apply(self, x: State, normals: PyTree[Array]) -> State:
        return self.update(x, normals)


class _EulerMaruyama(GaussianStep, HasDensity):
    drift: Callable[[State], State]
    diffusion: Callable[[State], Any]
    dt: ArrayLike

    def noise_like(self, x: State) -> PyTree[jax.ShapeDtypeStruct]:
        normals = normals_like(x)
        scale = jax.eval_shape(lambda x: self._scale(x), normals)  # JAX would cache a method.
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
            log_density, fixed = _correlated(mean, kick, scale.astype(x.dtype), dt)
            return Transition(log_density, x_next, fixed)
        leaves = map(jax.tree.leaves, (mean, kick, like("diffusion", scale, x)))
        terms, sums = zip(
            *(_independent(dt, *one) for one in zip(*leaves, strict=True)), strict=True
        )
        log_density, fixed = jnp.sum(jnp.stack(terms)), mixed(jnp.stack(sums), 5)
        is_constant = getattr(self.diffusion, "func", None) is constant
        if (
            is_constant and getattr(scale, "shape", None) == ()
        ):  # All components have noise, or none.
            return Transition(log_density * jnp.where(scale == 0, jnp.nan, 1), x_next)
        return Transition(log_density, x_next, fixed)

    def _scale(self, x: State) -> Any:
        return jax.tree.map(jnp.asarray, self.diffusion(x))


def _is_matrix(scale: Any, x: State) -> bool:
    return getattr(x, "ndim", 0) == 1 and getattr(scale, "ndim", 0) == 2 and len(scale) == len(x)


def _independent(dt: Array, mean: Array, kick: Array, scale: Array) -> tuple[Array, Array]:
    """The log density of the components that have noise, and what the others pin."""
    quiet = jax.lax.stop_gradient(scale) == 0
    variance = jnp.where(quiet, 1, dt.astype(kick.dtype) * scale**2)
    terms = jnp.where(quiet, 0, kick**2) * (1 / variance) + jnp.log(variance)
    return -terms.sum(dtype=float) / 2, pinned(jnp.stack([quiet] * 2), jnp.stack([mean, scale]))


def _correlated(mean: Array, kick: Array, scale: Array, dt: Array) -> tuple[Array, Array]:
    """The same for a matrix.

    A row that the rows before it determine, as where a total is conserved, has no density of its
    own. They must go on determining it in the same way.
    """
    dot = functools.partial(jnp.dot, precision="highest")
    quiet, free = (jax.lax.stop_gradient(scale) == 0).all(axis=1), _is_free(scale)
    covariance = dt.astype(kick.dtype) * dot(scale, scale.T)
    own = jnp.where(free[:, None] & free[None], covariance, jnp.eye(len(kick), dtype=kick.dtype))
    root = jnp.linalg.cholesky(own)
    whitening = jax.scipy.linalg.solve_triangular(
        root, jnp.eye(len(root), dtype=root.dtype), lower=True
    )
    normals = dot(whitening, jnp.where(free, kick, 0))
    own_share = jax.lax.stop_gradient(root.diagonal() ** 2 / own.diagonal()).min()
    sound = jnp.where(own_share > 100 * jnp.finfo(root.dtype).eps, 1, jnp.nan)
    log_density = -sound * (normals**2 / 2 + jnp.log(root.diagonal())).sum(dtype=float)

    # With the others' coefficients held, neither its mean nor its noise may part from theirs.
    others = jnp.where(free[None], covariance, 0)
    coefficients = jax.lax.stop_gradient(dot(dot(others, whitening.T), whitening))
    parts = jnp.column_stack([mean, jnp.sqrt(dt).astype(kick.dtype) * scale])
    rest = jnp.where((free | quiet)[:, None], 0, parts - dot(coefficients, parts))
    sums = [pinned(quiet[:, None], parts), nearly_pinned(rest.ravel(), parts.ravel())]
    return log_density, jnp.concatenate(sums)


def _is_free(scale: Array) -> Array:
    """Whether each row has a part that those before it lack, by Gram and Schmidt."""

    def take(basis: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        i, row = both
        rest = row
        for _ in range(2):
            along = jnp.dot(basis, rest, precision="highest")
            rest = rest - jnp.dot(along, basis, precision="highest")
        size = jnp.linalg.norm(rest)
        free = size > 1000 * jnp.finfo(row.dtype).eps * jnp.linalg.norm(row)
        return basis.at[i].set(jnp.where(free, rest / size, 0)), free

    rows = jax.lax.stop_gradient(scale)
    return jax.lax.scan(take, jnp.zeros_like(rows), (jnp.arange(len(rows)), rows))[1]
