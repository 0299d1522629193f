"""Ordinary questions with a natural level, each with its true answer.

Most answers come from a formula or a linear system. The last two problems name their sources.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve

import jams
from experiments.misleading import Case

_MEMORY = float(np.exp(-0.1))  # Of an Ornstein-Uhlenbeck process of variance 1, over a step.
_NOISE = (1 - _MEMORY**2) ** 0.5


def ruin() -> Case:
    """Claims of mean 1 come at rate 1, against a premium of 1.25. Does a capital of 80 reach 0
    before 130? exp(-capital / 5) is a martingale, and both overshoots are exponential.
    """

    def step(key: jax.Array, capital: jax.Array) -> jax.Array:
        return capital + jax.random.exponential(key, (2,)) @ jnp.array([1.25, -1.0])

    start, rich, broke = np.exp(-80 / 5), np.exp(-130 / 5) / (1 + 1.25 / 5), 1 / (1 - 1 / 5)
    problem = jams.Problem(step, 80.0, jnp.negative, lambda x: x > 130, lambda x: x < 0)
    return problem, (start - rich) / (broke - rich)


def tandem_network() -> Case:
    """A job arrives, moves on or leaves. Do the two queues hold 25 before they are empty?"""
    events, chances = np.array([[1, 0], [-1, 1], [0, -1]]), np.array([0.1, 0.45, 0.45])

    def step(key: jax.Array, queues: jax.Array) -> jax.Array:
        moved = queues + jax.random.choice(key, events, p=chances)
        return jnp.where(moved.min() >= 0, moved, queues)

    total = np.add.outer(*[np.arange(26)] * 2)
    q = (total >= 25).astype(float)
    for _ in range(20_000):  # Sums of positive terms keep the digits of a tiny q.
        arrives, moves, leaves = np.roll(q, -1, 0), q.copy(), q.copy()
        moves[1:, :-1], leaves[:, 1:] = q[:-1, 1:], q[:, :-1]
        q = np.where(
            (total > 0) & (total < 25), np.tensordot(chances, [arrives, moves, leaves], 1), q
        )
    sets = (lambda x: x.sum() == 0, lambda x: x.sum() >= 25)
    return jams.Problem(step, jnp.array([1, 0]), jnp.sum, *sets), q[1, 0]


def return_time() -> Case:
    """The steps until the Ornstein-Uhlenbeck process first passes 6, from 0."""
    nodes, weights = np.polynomial.legendre.leggauss(400)
    x = 7 * nodes - 1  # From -8 to 6.
    kernel = 7 * weights * stats.norm.pdf(x, _MEMORY * np.append(x, 0)[:, None], _NOISE)
    steps = np.linalg.solve(np.eye(len(x)) - kernel[:-1], np.ones(len(x)))
    problem = jams.Problem(_relax, 0.0, lambda x: x, lambda x: x <= 0, lambda x: x > 6)
    return problem, 1 + kernel[-1] @ steps


def toggle_switch() -> Case:
    """The time until the second of two genes that repress each other leads by 45 proteins."""
    changes = [[1, 0], [0, 1], [-1, 0], [0, -1]]

    def rates(x: Any) -> list[Any]:
        return [60 / (1 + (x[1] / 20) ** 3), 60 / (1 + (x[0] / 20) ** 3), x[0], x[1]]

    def lead(state: Any) -> Any:
        return state[0][1] - state[0][0]

    states = [x for x in itertools.product(range(140), repeat=2) if x[1] - x[0] < 45]
    index, system = {x: i for i, x in enumerate(states)}, sparse.lil_array((len(states),) * 2)
    for x, i in index.items():
        for (du, dv), rate in zip(changes, rates(x), strict=True):
            if max(y := (x[0] + du, x[1] + dv)) < 140:
                system[i, i] += rate
                if y in index:
                    system[i, index[y]] -= rate
    step = jams.dynamics.gillespie(lambda x: jnp.array(rates(x), float), changes)
    sets = (lambda s: lead(s) <= -55, lambda s: lead(s) >= 45)
    times = spsolve(system.tocsc(), np.ones(len(states)))
    return jams.Problem(step, (jnp.array([60, 2]), 0.0), lead, *sets), times[index[60, 2]]


def time_average() -> Case:
    """Is the mean of that process over 100 steps above 2.5? The running mean is the level."""
    lags = abs(np.subtract.outer(*[np.arange(100)] * 2))
    problem = _mean_above(_relax, jax.random.normal, lambda x: x, 100, 2.5)
    return problem, stats.norm.sf(250 / np.sum(_MEMORY**lags) ** 0.5)


def heat_wave() -> Case:
    """Heat is carried round 40 sites. Is the mean of four, over 30 steps, five deviations high?"""
    carry = 0.65 * np.eye(40) + 0.3 * np.roll(np.eye(40), 1, axis=0)
    responses = np.cumsum([np.linalg.matrix_power(carry, n)[:4].mean(0) for n in range(30)], axis=0)

    def step(key: jax.Array, x: jax.Array) -> jax.Array:
        return 0.65 * x + 0.3 * jnp.roll(x, 1) + jax.random.normal(key, x.shape)

    threshold = 5 * float(np.linalg.norm(responses)) / 30
    problem = _mean_above(step, lambda key: jnp.zeros(40), lambda x: x[:4].mean(), 30, threshold)
    return problem, stats.norm.sf(5)


def yeast() -> Case:
    """The polarization network of Daigle et al. (2011). Does Gbg reach 50 by the time 20?

    The species are R, RL, G, Ga, Gd and Gbg. The true value takes the last reaction as instant.
    """

    def rates(x: jax.Array) -> jax.Array:
        r, rl, g, ga, gd, gbg = x
        binding = [0.0038, 4e-4 * r, 0.084 * r, 0.01 * rl, 3.21]
        return jnp.array([*binding, 0.011 * rl * g, 0.1 * ga, 1050.0 * gd * gbg])

    r, rl, g, ga, gd, gbg = np.eye(6, dtype=int)
    changes = [r, -r, rl - r, r - rl, rl, ga + gbg - rl - g, gd - ga, g - gd - gbg]
    step, x0 = jams.dynamics.gillespie(rates, np.array(changes)), (50 * (r + g), 0.0)
    problem = jams.Problem(step, x0, lambda s: s[0][5], lambda s: False, lambda s: s[0][5] >= 50)
    return jams.with_horizon(problem, time=20.0), 1.67e-6


def cluster() -> Case:
    """The time until the middle atom of a Lennard-Jones hexagon gets to its rim.

    It is 985 ± 33, from 800 direct transitions.
    """
    first, second = np.triu_indices(7, 1)

    def energy(x: jax.Array) -> jax.Array:
        sixth = jnp.sum((x[first] - x[second]) ** 2, axis=1) ** -3
        return 4 * jnp.sum(sixth * (sixth - 1))

    def off_centre(state: Any) -> jax.Array:
        return jnp.linalg.norm(state[0][0] - state[0].mean(axis=0))

    corners = np.append(0, 1.1185 * np.exp(1j * np.pi * np.arange(6) / 3))
    x0 = (jnp.stack([corners.real, corners.imag], axis=1), jnp.zeros((7, 2)))
    step = jams.dynamics.underdamped_langevin(energy, beta=1 / 0.15, friction=1.0, dt=0.02)
    sets = (lambda s: off_centre(s) < 0.1, lambda s: off_centre(s) > 0.9)
    return jams.Problem(jams.dynamics.repeated(step, 5), x0, off_centre, *sets), 985.0


def _relax(key: jax.Array, x: jax.Array) -> jax.Array:
    return _MEMORY * x + _NOISE * jax.random.normal(key)


def _mean_above(move: Any, x0: Any, observable: Any, n: int, threshold: float) -> jams.Problem:
    """As a user would write it without `estimate_average`."""

    def step(key: jax.Array, state: Any) -> Any:
        x = move(key, state[0])
        return x, state[1] + observable(x) / n, state[2] + 1

    sets = (lambda s: (s[2] == n) & (s[1] <= threshold), lambda s: s[2] == n)
    return jams.Problem(step, lambda key: (x0(key), 0.0, 0), lambda s: s[1], *sets)


CHANCES = (ruin, tandem_network, time_average, heat_wave, yeast)
TIMES = (return_time, toggle_switch, cluster)
