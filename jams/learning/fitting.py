"""Losses for the logarithm of the committor, and gradient descent on them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jams.learning.network import LogCommittor
from jams.learning.probing import Probes

# Gives a number to differentiate and a misfit to report, for one example.
Loss = Callable[[LogCommittor, Any], tuple[Array, Array]]

# With none of the target's gradient, the fit can run away. With all of it, the
# fit flattens q to lower the target's noise, and a shallow well's value is lost.
_THROUGH_TARGET = 0.5
_LARGEST_RESIDUAL = 1.5


def relation_loss(level: LogCommittor, probe: Probes) -> tuple[Array, Array]:
    """For log q(x) = log E[q(X_τ)].

    The pull is `exp(residual) - 1`. Unlike the residual itself, its mean is zero at
    the true q even if the target is noisy, except for a cap on rare large values.
    """
    here = level.of_features(probe.start)
    there = jnp.where(probe.in_b, 0.0, jnp.minimum(jax.vmap(level.of_features)(probe.end), 0.0))
    target = jax.nn.logsumexp(jnp.maximum(there + probe.log_weight, here - 20))
    residual = lax.stop_gradient(jnp.minimum(target - here, _LARGEST_RESIDUAL))
    misfit = jnp.maximum(residual, -_LARGEST_RESIDUAL) ** 2
    return jnp.expm1(residual) * (_THROUGH_TARGET * target - here), misfit


def regression_loss(level: LogCommittor, example: tuple[Array, Array]) -> tuple[Array, Array]:
    """For given values of log q."""
    misfit = (level.of_features(example[0]) - example[1]) ** 2
    return misfit, misfit


def parameters(level: LogCommittor) -> PyTree:
    return eqx.filter(level.network, eqx.is_inexact_array)


@eqx.filter_jit
def descend(
    loss: Loss,
    optimizer: Any,
    level: LogCommittor,
    state: PyTree,
    examples: PyTree,
    batches: Int[Array | np.ndarray, "updates batch"],
) -> tuple[LogCommittor, PyTree, Float[Array, ""]]:
    """One update per batch. Also returns the optimizer's state and the late batches' misfit."""

    def with_values(values: PyTree) -> LogCommittor:
        return dataclasses.replace(level, network=eqx.combine(values, level.network))

    def mean_loss(values: PyTree, batch: PyTree) -> tuple[Array, Array]:
        pull, misfit = jax.vmap(lambda example: loss(with_values(values), example))(batch)
        return pull.mean(), misfit.mean()

    def update(carry: tuple[PyTree, PyTree], rows: Any) -> tuple[tuple[PyTree, PyTree], Array]:
        values, state = carry
        batch = jax.tree.map(lambda x: x[rows], examples)
        gradient, misfit = jax.grad(mean_loss, has_aux=True)(values, batch)
        change, state = optimizer.update(gradient, state, values)
        values = jax.tree.map(lambda x, dx: (x + dx).astype(x.dtype), values, change)
        return (values, state), misfit

    (values, state), misfits = lax.scan(update, (parameters(level), state), batches)
    return with_values(values), state, misfits[len(misfits) // 2 :].mean()
