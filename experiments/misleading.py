"""Problems whose level is the first that comes to mind, each with its true p.

The last three are solved here without sampling. The two reaction networks are the usual examples
of weighted simulation, with the rates of Kuwahara and Mura (2008) and Daigle et al. (2011).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse, stats

import jams

Case = tuple[jams.Problem, float]
_SIDE, _MOVES = 25, np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])


def easy_drift() -> Case:
    return jams.models.drift(beta=8.0), 3.59659e-4


def cold_drift() -> Case:
    return jams.models.drift(beta=24.0), 1.20315e-10


def allen_cahn(coordinate: str = "abscissa") -> Case:
    return jams.models.allen_cahn(80.0, 0.1, coordinate), 7.9048e-9


def bichannel(coordinate: str = "abscissa") -> Case:
    return jams.models.bichannel(8.67, coordinate), 1.6739e-9


def ring(near: float = 17.0, far: float = 14.0) -> Case:
    """Metropolis in a round valley. B is a quarter turn from A; the lower pass is the long way."""
    offset = np.arange(_SIDE) - _SIDE // 2
    place = offset[:, None] + 1j * offset[None]
    quarters = np.angle(place) / (np.pi / 2) % 4
    passes = np.sin(np.pi * np.where(quarters < 1, quarters, (quarters - 1) / 3)) ** 2
    energy = np.where(quarters < 1, near, far) * passes + 1.5 * (abs(place) - 8) ** 2
    table, a, b = jnp.asarray(energy, jnp.float32), np.array([20, 12]), np.array([12, 20])

    def step(key: jax.Array, x: jax.Array) -> jax.Array:
        way, coin = jax.random.uniform(key, (2,))
        y = (x + jnp.asarray(_MOVES)[(4 * way).astype(int)]) % _SIDE
        return jnp.where(coin < jnp.exp(table[x[0], x[1]] - table[y[0], y[1]]), y, x)

    problem = jams.Problem(
        step=step,
        x0=a + _MOVES[0],
        level=lambda x: -jnp.linalg.norm(x - b),
        in_a=lambda x: (x == a).all(),
        in_b=lambda x: (x == b).all(),
    )
    # Take out one site after another, and hand its moves on to the others.
    site = np.arange(_SIDE**2).reshape(energy.shape)
    rates, ends = np.zeros((_SIDE**2,) * 2), [site[*x] for x in (a + _MOVES[0], a, b)]
    for move in _MOVES:
        there = np.roll(site, (-move).tolist(), (0, 1))
        rates[site, there] = np.minimum(1, np.exp(energy - energy.ravel()[there]))
    for i in np.setdiff1d(site, ends):
        rates[i, i] = 0
        into = np.flatnonzero(rates[:, i])
        rates[into] += np.outer(rates[into, i], rates[i] / rates[i].sum())
        rates[:, i] = rates[i] = 0
    to_a, to_b = rates[ends[0], ends[1:]]
    return problem, to_b / (to_a + to_b)


def birth_and_death(target: int = 80) -> Case:
    def rates(x: Any) -> list[Any]:
        return [1.0, x[0] / 40]

    return _network(rates, [[1], [-1]], [40], lambda x: x[0], target)


def futile_cycle() -> Case:
    """The state is an enzyme, its substrate and their complex, and the same for the way back."""

    def rates(x: Any) -> list[Any]:
        return [rate for i in (0, 3) for rate in (x[i] * x[i + 1], x[i + 2], x[i + 2] / 10)]

    forth = np.array([[-1, -1, 1, 0, 0, 0], [1, 1, -1, 0, 0, 0], [1, 0, -1, 0, 1, 0]])
    changes = np.vstack([forth, np.roll(forth, 3, axis=1)])
    return _network(rates, changes, [1, 50, 0] * 2, lambda x: -x[4], -25)


def _network(rates: Callable[..., Any], changes: Any, x0: Any, level: Any, target: int) -> Case:
    """Does the level reach `target` within 100 seconds? The true chance is by uniformization."""
    problem = jams.Problem(
        step=jams.dynamics.gillespie(lambda x: jnp.array(rates(x), float), changes),
        x0=(jnp.array(x0), 0.0),
        level=lambda state: level(state[0]),
        in_a=lambda state: state[1] > 100,
        in_b=lambda state: level(state[0]) >= target,
    )
    states, jumps = [tuple(x0)], []
    for i, x in enumerate(states):  # The list grows as they are found.
        for change, rate in zip(changes, rates(x), strict=True):
            if rate > 0 and level(x) < target:
                y = tuple(np.add(x, change))
                if y not in states:
                    states.append(y)
                jumps.append((rate, states.index(y), i))
    rate, *index = zip(*jumps, strict=True)
    flow = sparse.csr_array((rate, index), shape=(len(states),) * 2)
    leaving, arrived = flow.sum(axis=0), np.array([level(x) >= target for x in states])
    law, p, mean = np.eye(1, len(states))[0], 0.0, 100 * leaving.max()
    for chance in stats.poisson.pmf(np.arange(int(2 * mean)), mean):
        p += chance * law[arrived].sum()
        law = law + (flow @ law - leaving * law) / leaving.max()
    return problem, p


def light_well(n_others: int = 0) -> tuple[jams.Problem, float]:
    """A double well with little friction, beside some harmonic ones that have no say in it.

    Its mean time, 3.79e6 ± 3.4%, is from 900 direct transitions.
    """

    def potential(x: jax.Array) -> jax.Array:
        return (x[0] ** 2 - 1) ** 2 + (jnp.arange(1, n_others + 1) * x[1:] ** 2).sum()

    problem = jams.Problem(
        step=jams.dynamics.underdamped_langevin(potential, beta=14.0, friction=0.1, dt=0.1),
        x0=(-np.eye(n_others + 1)[0], np.zeros(n_others + 1)),
        level=lambda state: state[0][0],
        in_a=lambda state: state[0][0] < -0.9,
        in_b=lambda state: state[0][0] > 0.9,
    )
    return problem, 3.79e6


CASES = (easy_drift, cold_drift, allen_cahn, bichannel, ring, birth_and_death, futile_cycle)
