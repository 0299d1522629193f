"""Problems in one dimension."""

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike

from jams.common.arguments import as_count, as_scalar
from jams.dynamics import euler_maruyama, gaussian_step
from jams.problem import Problem

Bridge = tuple[Array, Array]


def drift(
    beta: ArrayLike = 8.0,
    *,
    mu: ArrayLike = 1.0,
    dt: ArrayLike = 0.1,
    x0: ArrayLike = 1.0,
    a: ArrayLike = 0.1,
    b: ArrayLike = 1.9,
) -> Problem:
    """Brownian motion with drift `-mu`: does it pass `b` before it falls below `a`? (5.1)"""
    velocity = Partial(_downhill, as_scalar("mu", mu))
    diffusion = (2 / as_scalar("beta", beta, positive=True)) ** 0.5
    a, b = as_scalar("a", a, finite=False), as_scalar("b", b, finite=False)
    return Problem(
        step=euler_maruyama(velocity, diffusion, dt=dt),
        x0=jnp.asarray(as_scalar("x0", x0), float),
        level=_position,
        in_a=Partial(_below, a),
        in_b=Partial(_above, b),
        z_max=b,
    )


def bridge(length: int = 20, height: ArrayLike = 10.0) -> Problem:
    """Does a Gaussian bridge of `length` points, pinned to 0 at both ends, pass `height`? (3.5.4)

    The state is `(position, points left to draw)`, which makes the bridge a Markov chain.
    """
    height = as_scalar("height", height)
    points = np.asarray(as_count("length", length), np.int32)
    return Problem(
        step=gaussian_step(_next_point, shape=()),
        x0=(jnp.zeros((), float), points),
        level=_bridge_position,
        in_a=Partial(_stayed_below, height),
        in_b=Partial(_passed, height, points),
        z_max=height,
    )


def _downhill(mu: Array, x: Array) -> Array:
    return -mu


def _position(x: Array) -> Array:
    return x


def _below(a: Array, x: Array) -> Array:
    return x < a


def _above(b: Array, x: Array) -> Array:
    return x > b


def _next_point(state: Bridge, normal: Array) -> Bridge:
    position, left = state
    keep = left.astype(position.dtype) / (left + 1).astype(position.dtype)
    return keep * position + jnp.sqrt(keep) * normal, left - 1


def _bridge_position(state: Bridge) -> Array:
    return state[0]


def _stayed_below(height: Array, state: Bridge) -> Array:
    return (state[1] == 0) & (state[0] <= height)


def _passed(height: Array, length: Array, state: Bridge) -> Array:
    """The pinned start is not one of the bridge's points."""
    return (state[0] > height) & (state[1] < length)
