"""The density of a step that adds Gaussian noise to a mean."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jams.engine import GaussianStep, zeros
from jams.gradients.affine import MIXED, sources
from jams.gradients.densities import (
    REMEDY,
    Transition,
    moving_like,
    nearly_pinned,
    pinned,
)
from jams.problem import State


def affine_transition(step: GaussianStep, x: State, x_next: State) -> Transition:
    """The density of a step of the form mean(x) + scale(x) @ normals.

    Any other step raises an error.
    """
    zero = zeros(step.noise_like(x))

    def leaves(normals: Any) -> list[Array]:
        return [*map(jnp.asarray, jax.tree.leaves(step.apply(x, normals)))]

    if (origins := sources(jax.make_jaxpr(leaves)(zero))) is None:
        raise TypeError(
            "step has no known density: the next state is not a mean plus a scale times the "
            f"normals. Wrap it in jams.dynamics.with_density(step, log_density), {REMEDY}"
        )
    means, ends = leaves(zero), jax.tree.leaves(x_next)
    noisy, one = [i for i, origin in enumerate(origins) if origin], jnp.ones(())
    following = [
        end if origin else moving_like(end, mean) if mean.dtype.kind == "f" else mean
        for end, mean, origin in zip(ends, means, origins, strict=True)
    ]
    used = [source for origin in origins for source in origin]
    mean = ravel_pytree([means[i] for i in noisy])[0]
    kick = ravel_pytree([ends[i] for i in noisy])[0] - mean
    flat, unravel = ravel_pytree(zero)

    def random_part(normals: Array) -> Array:
        found = leaves(unravel(normals))
        return ravel_pytree([found[i] for i in noisy])[0]

    if MIXED not in used and len({*used}) == len(used) == len(noisy):  # A normal for each number.
        scale = jax.jvp(random_part, [flat], [jnp.ones_like(flat)])[1]
        log_density, fixed = independent(one, mean, kick, scale)
    else:
        log_density, fixed = correlated(mean, kick, jax.jacfwd(random_part)(flat), one)
    return Transition(log_density, jax.tree.unflatten(jax.tree.structure(x_next), following), fixed)


def independent(dt: Array, mean: Array, kick: Array, scale: Array) -> tuple[Array, Array]:
    """The log density of the components that have noise, and what the others pin."""
    quiet = jax.lax.stop_gradient(scale) == 0
    variance = jnp.where(quiet, 1, dt.astype(kick.dtype) * scale**2)
    terms = jnp.where(quiet, 0, kick**2) * (1 / variance) + jnp.log(variance)
    return -terms.sum(dtype=float) / 2, pinned(jnp.stack([quiet] * 2), jnp.stack([mean, scale]))


def correlated(mean: Array, kick: Array, scale: Array, dt: Array) -> tuple[Array, Array]:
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

    # With the other rows' coefficients fixed, neither its mean nor its noise may deviate from what
    # they imply.
    others = jnp.where(free[None], covariance, 0)
    coefficients = jax.lax.stop_gradient(dot(dot(others, whitening.T), whitening))
    parts = jnp.column_stack([mean, jnp.sqrt(dt).astype(kick.dtype) * scale])
    rest = jnp.where((free | quiet)[:, None], 0, parts - dot(coefficients, parts))
    sums = [pinned(quiet[:, None], parts), nearly_pinned(rest.ravel(), parts.ravel())]
    return log_density, jnp.concatenate(sums)


def _is_free(scale: Array) -> Array:
    """Whether each row is linearly independent of the earlier ones, by the Gram-Schmidt process."""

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
