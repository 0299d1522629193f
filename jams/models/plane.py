"""Overdamped Langevin dynamics between two wells in the plane. A state is `[x, y]`."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike

from jams.common.arguments import as_scalar
from jams.dynamics import overdamped_langevin
from jams.observables import Observable
from jams.problem import Problem, State

_UNDECIDED, _UPPER, _LOWER = range(3)


def bichannel(
    beta: ArrayLike = 8.67,
    coordinate: str = "from_a",
    *,
    dt: ArrayLike = 0.05,
    x0: Any = (-0.9, 0.0),
    radius: ArrayLike = 0.05,
) -> Problem:
    """Two wells, at (-1, 0) and (1, 0), joined by an upper and a lower channel (5.2).

    `coordinate` is "from_a", "to_b" or "abscissa". A and B are discs of the given radius.
    """
    z_max = {"from_a": 1.9, "to_b": 1.9, "abscissa": 0.9}
    step = overdamped_langevin(bichannel_potential, beta=beta, dt=dt)
    return _two_wells(step, x0, (1.0, 0.0), radius, coordinate, z_max)


def allen_cahn(
    beta: ArrayLike = 40.0,
    gamma: ArrayLike = 1.0,
    coordinate: str = "magnetization",
    *,
    dt: ArrayLike = 0.05,
    x0: Any = (-0.9, -0.9),
    radius: ArrayLike = 0.05,
) -> Problem:
    """Two double wells with coupling `gamma`, from (-1, -1) to (1, 1) (5.3).

    `coordinate` is "from_a", "to_b", "abscissa" or "magnetization". Below
    `gamma` = 1/8 there are two channels. The paper gives no `dt`; the default
    is the one that matches its Monte Carlo table.
    """
    far = math.sqrt(7.6)
    z_max = {"from_a": far, "to_b": far, "abscissa": 0.9, "magnetization": 0.9}
    potential = Partial(allen_cahn_potential, as_scalar("gamma", gamma))
    step = overdamped_langevin(potential, beta=beta, dt=dt)
    return _two_wells(step, x0, (1.0, 1.0), radius, coordinate, z_max)


def upper_channel() -> Observable:
    """1 if a bi-channel path reaches B and had y > 0.5 when it first had x > 0."""
    return Observable(_first_channel, _channel, _reached_b_above)


def lower_channel() -> Observable:
    """1 if a bi-channel path reaches B and had y <= 0.5 when it first had x > 0."""
    return Observable(_first_channel, _channel, _reached_b_below)


def bichannel_potential(state: Array) -> Array:
    x, y = state
    return (
        0.2 * x**4
        + 0.2 * (y - 1 / 3) ** 4
        + 3 * jnp.exp(-(x**2) - (y - 1 / 3) ** 2)
        - 3 * jnp.exp(-(x**2) - (y - 5 / 3) ** 2)
        - 5 * jnp.exp(-((x - 1) ** 2) - y**2)
        - 5 * jnp.exp(-((x + 1) ** 2) - y**2)
    )


def allen_cahn_potential(gamma: Array, state: Array) -> Array:
    x, y = state
    return gamma * (x - y) ** 2 + (x**4 / 4 - x**2 / 2 + y**4 / 4 - y**2 / 2) / 2


def _two_wells(
    step: Callable[..., Array],
    x0: State,
    b: tuple[float, float],
    radius: ArrayLike,
    coordinate: str,
    z_max: dict[str, float],
) -> Problem:
    if not isinstance(coordinate, str) or coordinate not in z_max:
        raise ValueError(f"coordinate must be one of {', '.join(z_max)}; got {coordinate!r}.")
    start = jnp.asarray(x0, float)
    if start.shape != (2,):
        raise ValueError(f"x0 must be a point (x, y); got {x0!r}.")
    radius = as_scalar("radius", radius, positive=True)
    centre_a, centre_b = (-b[0], -b[1]), b
    levels: dict[str, Callable[[Array], Array]] = {
        "from_a": Partial(_distance, centre_a),
        "to_b": Partial(_progress, centre_a, centre_b),
        "abscissa": _abscissa,
        "magnetization": _magnetization,
    }
    return Problem(
        step=step,
        x0=start,
        level=levels[coordinate],
        in_a=Partial(_within, centre_a, radius),
        in_b=Partial(_within, centre_b, radius),
        z_max=z_max[coordinate],
    )


def _squared_distance(centre: Any, state: Array) -> Array:
    return (state[0] - centre[0]) ** 2 + (state[1] - centre[1]) ** 2


def _within(centre: Any, radius: Array, state: Array) -> Array:
    return _squared_distance(centre, state) < radius**2


def _distance(centre: Any, state: Array) -> Array:
    return jnp.sqrt(_squared_distance(centre, state))


def _progress(centre_a: Any, centre_b: Any, state: Array) -> Array:
    return _distance(centre_b, jnp.asarray(centre_a)) - _distance(centre_b, state)


def _abscissa(state: Array) -> Array:
    return state[0]


def _magnetization(state: Array) -> Array:
    return (state[0] + state[1]) / 2


def _first_channel(state: Array) -> Array:
    return _channel(jnp.int32(_UNDECIDED), state)


def _channel(channel: Array, state: Array) -> Array:
    here = jnp.where(state[1] > 0.5, jnp.int32(_UPPER), jnp.int32(_LOWER))
    return jnp.where((channel == _UNDECIDED) & (state[0] > 0), here, channel)


# A path ends in A or in B, and only B lies to the right of the axis.


def _reached_b_above(channel: Array, last: Array) -> Array:
    return (channel == _UPPER) & (last[0] > 0)


def _reached_b_below(channel: Array, last: Array) -> Array:
    return (channel == _LOWER) & (last[0] > 0)
