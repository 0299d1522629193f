"""Losses for the logarithm of the committor, and gradient descent on them."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jams.common.arguments import blaming
from jams.learning.network import LogCommittor
from jams.learning.short_trials import Probes
from jams.policy import POLICY

# For one example, gives a number to minimize and a misfit to report. It takes the level to be
# judged, and the level before this update if that is another.
Before = LogCommittor | None
Loss = Callable[[LogCommittor, Before, Any], tuple[Array, Array]]

_TUNED = POLICY.training


def relation_loss(level: LogCommittor, before: Before, probe: Probes) -> tuple[Array, Array]:
    """For log q(x) = log E[q(X_τ)].

    Its slope is `exp(residual) - 1`. Unlike the residual itself, that has a mean of zero at
    the true q even if the target is noisy, except for a cap on rare large values.
    """

    here = level.of_features(probe.start)

    def target_of(level: LogCommittor) -> Array:
        there = jnp.minimum(jax.vmap(level.of_features)(probe.end), 0.0)
        terms = jnp.where(probe.ended, 0.0, there) + probe.log_weight
        target = jax.nn.logsumexp(jnp.maximum(terms, here - 20))
        return target if probe.floor is None else jnp.maximum(target, probe.floor)

    target = target_of(level)
    held = lax.stop_gradient(target if before is None else target_of(before))
    residual = held + _TUNED.through_target * (target - held) - here
    capped = lax.stop_gradient(jnp.minimum(residual, _TUNED.largest_residual))
    loss = jnp.expm1(capped) * (1 + residual - capped) - capped
    return loss, jnp.maximum(capped, -_TUNED.largest_residual) ** 2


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
    stamp: Hashable,
) -> tuple[LogCommittor, PyTree, Float[Array, ""]]:
    """One update per batch. Also returns the optimizer's state and the late batches' misfit."""

    def with_values(values: PyTree) -> LogCommittor:
        return dataclasses.replace(level, network=eqx.combine(values, level.network))

    def update(carry: tuple[PyTree, PyTree], rows: Any) -> tuple[tuple[PyTree, PyTree], Array]:
        values, state = carry
        batch, start = jax.tree.map(lambda x: x[rows], examples), with_values(values)

        def mean_loss(values: PyTree, before: Before = None) -> tuple[Array, Array]:
            losses, misfit = jax.vmap(lambda x: loss(with_values(values), before, x))(batch)
            return losses.mean(), misfit.mean()

        (value, misfit), gradient = jax.value_and_grad(mean_loss, has_aux=True)(values)
        change, state = _update(
            optimizer, gradient, state, values, value, lambda x: mean_loss(x, start)[0]
        )
        values = jax.tree.map(lambda x, dx: (x + dx).astype(x.dtype), values, change)
        return (values, state), misfit

    (values, state), misfits = lax.scan(update, (parameters(level), state), batches)
    return with_values(values), state, misfits[len(misfits) // 2 :].mean()


def _update(
    optimizer: Any, gradient: PyTree, state: PyTree, values: PyTree, value: Array, loss: Any
) -> Any:
    """Some of Optax's optimizers also want the loss, or to evaluate it. Others ignore all this."""
    import optax  # Imported here, since few programs need it and it would slow `import jams`.

    def value_fn(values: PyTree, obj_fn: Any = None, grad_fn: Any = None) -> Array:
        return loss(values)  # A line search hands on the arguments that it does not know.

    extras = {"value": value, "grad": gradient, "value_fn": value_fn, "obj_fn": loss}
    extras["grad_fn"] = lambda values, _: jax.grad(loss)(values)
    if not isinstance(optimizer, optax.GradientTransformationExtraArgs):
        extras = {}
    with blaming("optimizer", f"the gradient, its state, the parameters and {sorted(extras)}"):
        return optimizer.update(gradient, state, values, **extras)
