"""How a log committor steers the chain: the shift of the noise, the level, and the thinning."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jams._arguments import describe
from jams.engine import Steering, Tilt
from jams.learning.rounds import Z_MAX
from jams.problem import State

# A path *arrives* when q passes 1/4. The rare part is then over, and it outranks all that have not.
ARRIVED = 1000.0
_LARGEST_SHIFT = 4.0  # In standard deviations.
# The slope of log q is taken where the step would land with this share of the last shift.
_FORESIGHT = 0.7
# A level that counts the weight a little more than q splits heavy paths sooner.
_WEIGHT_IN_LEVEL = 1.2


class Guide(Steering):
    """Called on a state, it is the log committor.

    Attributes:
        strength: The share of the ideal shift that is applied.
        kept: The share of the paths that go on after they arrive.
        lightest: A path of lower log weight goes on with plain steps, so that none is trapped.
    """

    log_committor: Callable[[State], ArrayLike]
    strength: Float[ArrayLike, ""]
    kept: Float[ArrayLike, ""]
    lightest: Float[ArrayLike, ""]

    def __call__(self, x: State) -> Float[Array, ""]:
        value = jnp.asarray(self.log_committor(x))
        if value.shape != ():
            raise ValueError(f"log_committor must return a scalar; got {describe(value)}.")
        return value.astype(float)

    def steer(self, step: Any, x: State, last: Tilt) -> Tilt:
        guess = jax.tree.map(lambda s: _FORESIGHT * s, last.shift)
        log_q, slope = jax.value_and_grad(lambda normals: self(step.apply(x, normals)))(guess)
        square = _dot(slope, slope)
        usable = (square < 1e12) & (log_q < 0)  # Not NaN either.
        square, slope = jax.tree.map(lambda g: jnp.where(usable, g, 0), (square, slope))
        bounded = jax.lax.rsqrt(jnp.sqrt(1 + (square / _LARGEST_SHIFT**2) ** 2))
        # The mean of q after a plain step, which is q(x), if log q is linear in the noise.
        log_q = jnp.minimum(log_q - _dot(slope, guess) + square * bounded * (1 - bounded / 2), 0)
        log_q = jnp.where(jnp.isnan(log_q), -jnp.inf, log_q)

        # A heavy path is steered like any other. Left alone it would reach B too rarely to be seen.
        factor = jnp.where(last.log_ratio > self.lightest, self.strength * bounded, 0)
        before, now = last.level == ARRIVED, log_q > Z_MAX
        return last._replace(
            shift=jax.tree.map(lambda g: factor.astype(g.dtype) * g, slope),
            level=jnp.where(before | now, ARRIVED, log_q + _WEIGHT_IN_LEVEL * last.log_ratio),
            survival=jnp.where(now & ~before, jnp.asarray(self.kept, float), 1),
        )


def _dot(a: PyTree[Array], b: PyTree[Array]) -> Float[Array, ""]:
    terms = jax.tree.leaves(jax.tree.map(lambda x, y: jnp.sum(x * y, dtype=float), a, b))
    return functools.reduce(jnp.add, terms)
