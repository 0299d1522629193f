"""Problems as users write them, with no thought of the engine. Each comes with its options."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

import jams

Case = tuple[jams.Problem, dict[str, Any]]


def gaussian_hills() -> Case:
    """A landscape in the plane, as a sum over a table, with the force from `jax.grad`."""
    centres = jnp.array([[-1.0, 0.0], [1.0, 0.0], [0.0, 0.4], [0.0, -0.9]])
    heights = jnp.array([-2.0, -2.0, 0.5, -0.4])

    def potential(x: Array) -> Array:
        return heights @ jnp.exp(-2 * jnp.sum((x[None] - centres) ** 2, axis=1)) + 0.1 * (x @ x)

    def step(key: Array, x: Array) -> Array:
        return x - 0.01 * jax.grad(potential)(x) + 0.06 * jax.random.normal(key, (2,))

    def near(centre: Array) -> Callable[[Array], Array]:
        return lambda x: jnp.linalg.norm(x - centre) < 0.15

    start = jnp.array([-0.8, 0.0])
    problem = jams.Problem(step, start, lambda x: x[0], near(centres[0]), near(centres[1]))
    return problem, {"n_rep": 100, "n_runs": 256}


def queue_network() -> Case:
    """Three queues with feedback, in whole numbers. Replicas tie all the time."""
    moves = jnp.array([[1, 0, 0], [-1, 1, 0], [0, -1, 1], [0, 0, -1], [1, 0, -1]])
    chances = jnp.array([0.08, 0.3, 0.3, 0.27, 0.05])

    def step(key: Array, lengths: Array) -> Array:
        moved = lengths + moves[jax.random.choice(key, 5, p=chances)]
        return jnp.where((moved >= 0).all(), moved, lengths)

    problem = jams.Problem(
        step, jnp.array([1, 0, 0]), jnp.sum, lambda q: q.sum() == 0, lambda q: q.sum() >= 16
    )
    return problem, {"n_rep": 200, "n_runs": 128}


def inner_loop() -> Case:
    """A periodically forced well, looked at once in eight small steps of a `lax.fori_loop`."""

    def step(key: Array, x: Array) -> Array:
        def small(i: Array, x: Array) -> Array:
            force = x - x**3 + 0.1 * jnp.cos(jnp.pi * i / 4)
            return x + 0.01 * force + 0.025 * jax.random.normal(jax.random.fold_in(key, i))

        return jax.lax.fori_loop(0, 8, small, x)

    problem = jams.Problem(step, -0.7, lambda x: x, lambda x: x < -0.9, lambda x: x > 0.9)
    return problem, {"n_rep": 100, "n_runs": 256}


def learned_force() -> Case:
    """Six dimensions, with a perceptron in the force."""
    network = eqx.nn.MLP(6, 6, 48, 2, jax.nn.gelu, key=jax.random.key(1))

    def step(key: Array, x: Array) -> Array:
        return x + 0.02 * (x - x**3 + 0.5 * network(x)) + 0.04 * jax.random.normal(key, (6,))

    start = jnp.full(6, -1.0).at[0].set(-0.7)
    problem = jams.Problem(step, start, lambda x: x[0], lambda x: x[0] < -0.9, lambda x: x[0] > 0.8)
    return problem, {"n_rep": 100, "k": 10, "n_runs": 64}


def ising_lattice() -> Case:
    """Nucleation on 16 × 16 spins, of which a random half may flip in each step."""

    def step(key: Array, spins: Array) -> Array:
        field = 0.25 + sum(jnp.roll(spins, i, axis) for i in (1, -1) for axis in (0, 1))
        chance = jax.random.uniform(key, spins.shape)
        return jnp.where(chance < 0.5 * jax.nn.sigmoid(-1.15 * spins * field), -spins, spins)

    def n_up(spins: Array) -> Array:
        return jnp.sum(spins > 0)

    start = jnp.full((16, 16), -1.0).at[:3, :4].set(1)
    problem = jams.Problem(step, start, n_up, lambda s: n_up(s) < 5, lambda s: n_up(s) > 128)
    return problem, {"n_rep": 64, "k": 4, "n_runs": 64}


def single_flips() -> Case:
    """The same on 10 × 10 spins, with Metropolis's rule for one spin a step."""

    def step(key: Array, spins: Array) -> Array:
        u, v, chance = jax.random.uniform(key, (3,))
        i, j = (10 * u).astype(int), (10 * v).astype(int)
        field = 0.3 + spins[i - 9, j] + spins[i - 1, j] + spins[i, j - 9] + spins[i, j - 1]
        flips = chance < jnp.exp(-1.2 * spins[i, j] * field)
        return spins.at[i, j].multiply(jnp.where(flips, -1, 1))

    start = jnp.full((10, 10), -1).at[:2, :2].set(1)
    problem = jams.Problem(step, start, jnp.sum, lambda s: s.sum() < -98, lambda s: s.sum() > -56)
    return problem, {"n_rep": 64, "k": 4, "n_runs": 32}


def implicit_chain() -> Case:
    """Twelve stiffly coupled wells, by implicit Euler with two Newton steps."""
    coupling = 20 * (jnp.eye(12, k=1) + jnp.eye(12, k=-1))
    coupling -= jnp.diag(coupling.sum(axis=0))

    def step(key: Array, x: Array) -> Array:
        kicked = x + 0.2 * jax.random.normal(key, (12,))

        def residual(y: Array) -> Array:
            return y - 0.1 * (coupling @ y + y - y**3) - kicked

        for _ in range(2):
            x -= jnp.linalg.solve(jax.jacfwd(residual)(x), residual(x))
        return x

    start = jnp.full(12, -0.75)
    problem = jams.Problem(
        step, start, jnp.mean, lambda x: x.mean() < -0.9, lambda x: x.mean() > 0.8
    )
    return problem, {"n_rep": 50, "k": 5, "n_runs": 32}


def polymer() -> Case:
    """A dict of positions and velocities: does a chain of ten beads stretch far within 64 steps?"""

    def energy(position: Array) -> Array:
        bonds = jnp.linalg.norm(jnp.diff(position, axis=0), axis=1)
        squares = jnp.sum((position[:, None] - position[None]) ** 2, axis=-1)
        return 5 * jnp.sum((bonds - 1) ** 2) + 0.2 * jnp.sum(jnp.exp(-squares))

    def step(key: Array, state: dict[str, Any]) -> dict[str, Any]:
        kick = 0.3 * jax.random.normal(key, (10, 3)) - 0.1 * jax.grad(energy)(state["position"])
        velocity = 0.9 * state["velocity"] + kick
        return {"position": state["position"] + 0.1 * velocity, "velocity": velocity}

    def length(state: dict[str, Any]) -> Array:
        return jnp.linalg.norm(state["position"][-1] - state["position"][0])

    turn = jnp.arange(10.0)
    coil = jnp.stack([jnp.cos(turn), jnp.sin(turn), 0.2 * turn], axis=1)
    start = {"position": coil, "velocity": jnp.zeros((10, 3))}
    problem = jams.Problem(step, start, length, lambda s: False, lambda s: length(s) > 8.5)
    return jams.with_horizon(problem, 64), {"n_rep": 100, "k": 10, "n_runs": 64}


CASES = {
    gaussian_hills: "a landscape in the plane, by `jax.grad`",
    queue_network: "three queues, in whole numbers",
    inner_loop: "an inner loop of eight steps",
    learned_force: "a perceptron in the force",
    ising_lattice: "16 × 16 spins, half of them a step",
    single_flips: "10 × 10 spins, one a step",
    implicit_chain: "an implicit step, with linear solves",
    polymer: "a polymer, as a dict of arrays",
}
