"""Draws a step from a tilted distribution, and computes the weight that corrects for the tilt.

A Gaussian step has its normals shifted, and a jump has its rates changed.

A steered path seldom ends in A, and would then have a weight too large to average. So steered paths
count only if they end in B, and a few paths that are never steered count for A.
"""

import abc
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree, UInt32

from jams.engine.kernels.arrays import choose, zeros
from jams.problem import State

# One step in 32 is not shifted. That bounds every step's weight, and keeps every outcome possible.
_PLAIN_BITS, _TICKETS = 5, 2**20
# One path in 16 is never steered, and ranks below all others.
_PLAIN_PATHS, _LOWEST = 16, -1e9


class Tilt(NamedTuple):
    # The logarithm of the path's likelihood under the chain, over that under the tilt.
    log_ratio: Float[Array, ""]
    shift: PyTree[Array]  # The shift of the next step's normals, or of the logarithms of its rates.
    width: Float[Array, ""]  # At least 1. It multiplies the normals of a step that is not shifted.
    level: Float[Array, ""]
    # The probability of surviving the next step. A path that does not gets a weight of 0.
    survival: Float[Array, ""]
    for_a: Bool[Array, ""]  # Whether the path is one of those that are never steered.

    def log_weight(self, in_b: ArrayLike) -> Float[Array, "..."]:
        """The logarithm of the weight of a path that has ended."""
        return jnp.where(self.for_a == in_b, -jnp.inf, self.log_ratio)


class Steering(eqx.Module):
    """A level that also steers a `GaussianStep` or a `JumpStep`.

    To code that does not know this type, it is a plain level.
    """

    @abc.abstractmethod
    def __call__(self, x: State) -> ArrayLike: ...

    @abc.abstractmethod
    def steer(self, step: Any, x: State, last: Tilt, normals: PyTree[Array]) -> Tilt:
        """`last` and `normals` are those of the step to x, with the new `log_ratio`.

        Any finite shift and any level leave the estimates unbiased. A jump has no `normals`.
        """


class JumpStep(eqx.Module):
    """A transition that picks one of a few jumps by their rates."""

    @abc.abstractmethod
    def outcomes(self, x: State) -> tuple[State, Float[Array, " jumps"]]:
        """The state after each jump if it came at once, on a first axis, and the rates."""

    @abc.abstractmethod
    def tilted(
        self, key: PRNGKeyArray, x: State, shift: Float[Array, " jumps"]
    ) -> tuple[State, Float[Array, ""]]:
        """A step with the rates times `exp(shift)`, and the logarithm of its likelihood ratio."""


def first_tilt(normals_like: PyTree, lot: UInt32[Array, ""]) -> Tilt:
    """The tilt before a path's first state."""
    for_a = lot % _PLAIN_PATHS == 0
    log_ratio = jnp.where(for_a, math.log(_PLAIN_PATHS), -math.log1p(-1 / _PLAIN_PATHS))
    level, one = jnp.array(_LOWEST, float), jnp.ones(())
    return Tilt(log_ratio.astype(float), zeros(normals_like), one, level, one, for_a)


def next_tilt(level: Steering, step: Any, x: State, last: Tilt, normals: PyTree[Array]) -> Tilt:
    return choose(last.for_a, last, level.steer(step, x, last, normals))


def shifted(tilt: Tilt, normals: PyTree[Array], lot: UInt32[Array, ""]) -> tuple[PyTree, Array]:
    """The normals to use, and the path's new `log_ratio`."""
    unshifted, share = lot >> (32 - _PLAIN_BITS) == 0, 2.0**-_PLAIN_BITS
    normals = jax.tree.map(
        lambda z, s: jnp.where(unshifted, tilt.width.astype(z.dtype) * z, z + s),
        normals,
        tilt.shift,
    )
    # The logarithms of the two distributions' densities, relative to that of the chain's own
    # normals.
    size = sum(z.size for z in jax.tree.leaves(normals))
    wide = dot(normals, normals) * (1 - tilt.width**-2) / 2 - size * jnp.log(tilt.width)
    moved = dot(tilt.shift, jax.tree.map(lambda z, s: z - s / 2, normals, tilt.shift))
    # XLA's `log` is quicker than its `log1p`, and exact enough for a sum of logarithms.
    larger = jnp.where(wide > moved, share, 1 - share)
    rest = jnp.log(larger + (1 - larger) * jnp.exp(-jnp.abs(wide - moved)))
    mixed = jnp.maximum(wide, moved) + jnp.where(wide == moved, 0, rest)
    return normals, thinned(tilt, mixed, lot)


def thinned(tilt: Tilt, log_gain: Array, lot: UInt32[Array, ""]) -> Array:
    """The path's `log_ratio` after a step that the tilt made `exp(log_gain)` times as likely."""
    tickets = jnp.ceil(tilt.survival * _TICKETS)
    survives = (lot % _TICKETS).astype(float) < tickets
    log_ratio = tilt.log_ratio - log_gain - jnp.log(tickets / _TICKETS)
    return jnp.where(survives, log_ratio, -jnp.inf)


def dot(a: PyTree[Array], b: PyTree[Array]) -> Float[Array, ""]:
    terms = jax.tree.leaves(jax.tree.map(lambda x, y: jnp.sum(x * y, dtype=float), a, b))
    return functools.reduce(jnp.add, terms)
