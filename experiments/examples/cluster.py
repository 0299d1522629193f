"""Seven Lennard-Jones atoms in the plane, through JAX MD: how long does the hexagon last?

The moment of inertia is 7.5 for the hexagon and at least 9.3 for any other isomer.
Heat alone can swell it that much, so B also has an atom in the middle one's second shell.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax_md import simulate, space

import jams
from experiments import tables
from experiments.examples import speed
from jams.analysis.summary import Z_95

DT, FRICTION = 0.02, 5.0
WARM, COLD = 0.18, 0.08

_FIRST, _SECOND = np.triu_indices(7, 1)
_PAIRS = (np.eye(7)[_FIRST] - np.eye(7)[_SECOND]).astype(np.float32)


def energy(position: jax.Array) -> jax.Array:
    attraction = (jnp.dot(_PAIRS, position, precision="highest") ** 2).sum(axis=1) ** -3
    return 4 * (attraction**2 - attraction).sum()


def inertia(state: Any) -> jax.Array:
    return ((state.position - state.position.mean(axis=0, keepdims=True)) ** 2).sum()


def farthest_from_the_middle_atom(state: Any) -> jax.Array:
    """The squared distance."""
    return ((state.position[1:] - state.position[:1]) ** 2).sum(axis=1).max()


def is_hexagon(state: Any) -> jax.Array:
    return inertia(state) < 7.7


def has_rearranged(state: Any) -> jax.Array:
    return (inertia(state) > 9.2) & (farthest_from_the_middle_atom(state) > 1.85**2)


def nowhere(state: Any) -> bool:
    return False


_INIT, _APPLY = simulate.nvt_langevin(energy, space.free()[1], DT, 1.0, FRICTION)
LEVELS = {"moment of inertia": inertia, "farthest atom": farthest_from_the_middle_atom}


def problem(temperature: float, coordinate: str = "moment of inertia") -> jams.Problem:
    angles = np.arange(6) * np.pi / 3
    hexagon = 1.1185 * np.stack([[0, *np.cos(angles)], [0, *np.sin(angles)]], axis=1)
    kT = np.asarray(temperature)  # An array, so that another one does not compile again.
    state = _INIT(jax.random.key(0), jnp.asarray(hexagon, float), kT=kT)
    step, x0 = jams.dynamics.from_jax_md(_APPLY, state, kT=kT)
    return jams.Problem(step, x0, LEVELS[coordinate], is_hexagon, has_rearranged)


def main() -> None:
    options = speed.parse_options(__doc__, n_runs=512)
    if options.speed:
        warm = problem(WARM)
        hexagon: Any = warm.x0
        wider = dataclasses.replace(hexagon, position=1.03 * hexagon.position)
        return speed.report(dataclasses.replace(warm, x0=wider), options.runs)

    def row(temperature: float, method: str, mean: float, interval: Any, *rest: Any) -> None:
        tables.row(temperature, method, f"{mean:.3g}", "[{:.3g}, {:.3g}]".format(*interval), *rest)

    tables.header("kT", "method", "mean time", "95% interval", "steps", "warned")
    keys = iter(jax.random.split(jax.random.key(0), 5))
    plain = jams.direct_mc(
        next(keys),
        dataclasses.replace(problem(WARM), in_a=nowhere),
        n_runs=2 * options.runs,
        max_path_length=10**8,
    )
    times = DT * np.asarray(plain.n_steps, np.float64)
    half = Z_95 * times.std() / len(times) ** 0.5
    interval = (times.mean() - half, times.mean() + half)
    row(WARM, "direct Monte Carlo", times.mean(), interval, f"{times.sum() / DT:.1e}", "")
    for temperature in (WARM, COLD):
        for name in LEVELS:
            found = jams.transition_time(
                next(keys), problem(temperature, name), n_rep=100, n_runs=options.runs, dt=DT
            )
            facts = f"{found.n_steps:.1e}", "yes" if found.warnings else "no"
            row(temperature, name, found.time.mean, found.time.interval, *facts)


if __name__ == "__main__":
    main()
