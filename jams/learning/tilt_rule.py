"""How a log committor steers the chain: the shift of the noise, the level, and the thinning."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jams.common.arguments import describe
from jams.engine import Steering, Tilt, dot
from jams.policy import POLICY
from jams.problem import State

# A path *arrives* when q passes 1/4. The rare part is then over, and it outranks all that have not.
ARRIVED, Z_MAX_TILTED = 2000.0, 500.0
_TUNED = POLICY.steering


class Guide(Steering):
    """Called on a state, it is the log committor. A path's *worth* is q times its weight, over p.

    Attributes:
        strength: The share of the ideal shift that is applied.
        log_p: A rough value. If it is far too low, no path is thinned.
        kept: The share of the paths that go on after they arrive. Heavy ones have a better chance.
            Below 1, it is for a long way from there to B, on which no path is steered.
        coarse: Whether one step can change log q so much that no shift fits. The weights then
            spread, and AMS splits the heavy paths only if light ones do not fill its slots.
    """

    log_committor: Callable[[State], ArrayLike]
    strength: Float[ArrayLike, ""]
    log_p: Float[ArrayLike, ""]
    kept: Float[ArrayLike, ""]
    coarse: Bool[ArrayLike, ""]

    def __call__(self, x: State) -> Float[Array, ""]:
        value = jnp.asarray(self.log_committor(x))
        if value.shape != ():
            raise ValueError(f"log_committor must return a scalar; got {describe(value)}.")
        return value.astype(float)

    def steer(self, step: Any, x: State, last: Tilt, normals: PyTree[Array]) -> Tilt:
        guess = jax.tree.map(lambda s, z: s + _TUNED.foresight * (z - s), last.shift, normals)
        shift, log_q = self._ideal_shift(step, x, guess)
        arrived, survival = self._arrival(last, log_q)
        steered = self._is_steered(last, arrived, log_q)
        factor = jnp.where(steered, self.strength, 0)
        width = _TUNED.volume ** (1 / max(2, sum(z.size for z in jax.tree.leaves(normals))))
        return last._replace(
            shift=jax.tree.map(lambda s: factor.astype(s.dtype) * s, shift),
            width=jnp.where(self.coarse & steered & ~arrived, width, 1).astype(float),
            level=_level(last, arrived, log_q),
            survival=survival,
        )

    def _is_steered(self, last: Tilt, arrived: Array, log_q: Array) -> Array:
        """A path with a large weight is steered until it arrives, or it would rarely be seen.

        One with a very small weight continues with plain steps, so that no path is trapped.
        """
        growth = ARRIVED + log_q + last.log_ratio - _level(last, arrived, log_q)
        spent = arrived & (jnp.less(self.kept, 1) | (growth > _TUNED.growth))
        return (last.log_ratio > self.log_p - _TUNED.negligible) & ~spent

    def _ideal_shift(self, step: Any, x: State, guess: PyTree[Array]) -> tuple[PyTree, Array]:
        """It is bounded. Also returns log q(x), roughly."""
        log_q, slope = jax.value_and_grad(lambda normals: self(step.apply(x, normals)))(guess)
        square = dot(slope, slope)
        usable = (square < 1e12) & (log_q < 0)  # This also excludes NaN.
        square, slope = jax.tree.map(lambda g: jnp.where(usable, g, 0), (square, slope))
        bounded = jax.lax.rsqrt(jnp.sqrt(1 + (square / _TUNED.largest_shift**2) ** 2))
        # The mean of q after a plain step, which is q(x), if log q is linear in the noise.
        log_q = jnp.minimum(log_q - dot(slope, guess) + square * bounded * (1 - bounded / 2), 0)
        shift = jax.tree.map(lambda g: bounded.astype(g.dtype) * g, slope)
        return shift, jnp.where(jnp.isnan(log_q), -jnp.inf, log_q)

    def _arrival(self, last: Tilt, log_q: Array) -> tuple[Array, Array]:
        """Whether the path has arrived, and its chance to go on."""
        before = jnp.greater(last.level, Z_MAX_TILTED)
        due = (log_q > POLICY.training.z_max) & ~before
        excess = log_q + last.log_ratio - self.log_p - jnp.where(self.coarse, _TUNED.gate, 0)
        # A path with too small a weight survives only with some probability, and its weight is
        # raised to match.
        light = self.coarse & (excess < -_TUNED.gate_margin)
        least = jnp.where(light, _TUNED.least_survival, self.kept)
        factor = jnp.where(light, 1, self.kept)
        survival = jnp.clip(factor * jnp.exp(excess), least, 1)
        return before | (due & ~light), jnp.where(due, survival, 1).astype(float)


class JumpGuide(Guide):
    """It makes each jump likelier by the factor by which that jump would change q.

    Attributes:
        timed: Whether the clock counts. If not, the rates keep their sum, and waits weigh nothing.
    """

    in_a: Callable[[State], ArrayLike]
    in_b: Callable[[State], ArrayLike]
    timed: Bool[ArrayLike, ""]

    def steer(self, step: Any, x: State, last: Tilt, normals: None) -> Tilt:
        outcomes, rates = step.outcomes(x)
        both = jax.tree.map(lambda here, there: jnp.concatenate([here[None], there]), x, outcomes)
        found = jax.vmap(self._with_sets)(both)
        log_q = found[0]
        gain = jnp.where((rates > 0) & (log_q > -jnp.inf), found[1:] - log_q, 0)
        shift = jnp.clip(
            self.strength * jnp.maximum(gain, 2 * _TUNED.held_back), None, _TUNED.urged
        )
        hurry = jnp.log((rates * jnp.exp(shift)).sum() / rates.sum())
        shift = jnp.maximum(shift - hurry + self._hurry(x, rates.sum(), hurry), _TUNED.held_back)
        arrived, survival = self._arrival(last, log_q)
        steered = self._is_steered(last, arrived, log_q) & jnp.isfinite(hurry)
        return last._replace(
            shift=jnp.where(steered, shift, 0).astype(float),
            level=_level(last, arrived, log_q),
            survival=survival,
        )

    def _hurry(self, state: State, total: Array, by_jumps: Array) -> Array:
        """The logarithm of the factor on the total rate, which alone determines a wait's weight.

        With the true q, the total rises by the rate at which log q falls in time. The jumps'
        factors imply the same, but a small error in one of them would give a fast reaction waits
        with heavy-tailed weights. So they are used only if the committor ignores the time.
        """
        x, time = state
        span = jnp.maximum(_TUNED.wait_step / total, _TUNED.time_step * abs(time))
        span = span.astype(time.dtype)
        later = jax.tree.unflatten(jax.tree.structure(state), [x, time + span])
        fall = (self(state) - self(later)) / span
        by_time = jnp.log(jnp.maximum(1 + self.strength * fall / total, _TUNED.slowest))
        ignored = (fall == 0) | ~jnp.isfinite(fall)
        return jnp.where(self.timed, jnp.where(ignored, by_jumps, by_time), 0)

    def _with_sets(self, x: State) -> Array:
        log_q = jnp.where(self.in_b(x), 0, jnp.minimum(self(x), 0))
        return jnp.where(jnp.logical_or(self.in_a(x), jnp.isnan(log_q)), -jnp.inf, log_q)


def _level(last: Tilt, arrived: Array, log_q: Array) -> Array:
    """Once a path has arrived, its level keeps the worth that it had then."""
    late = jnp.where(last.level > Z_MAX_TILTED, last.level, ARRIVED + log_q + last.log_ratio)
    return jnp.where(arrived, late, log_q + _TUNED.weight_in_level * last.log_ratio)
