"""The stochastic Allen–Cahn equation on 64 grid points: does the field flip from -1 to 1?

du = (κ u'' + u - u³) dt + sqrt(2 / β) dW on [0, 1], with space-time white noise
and no flux at the ends. At this κ a flip starts at either end, so it has two channels.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import jams
from experiments import tables
from experiments.examples import speed

POINTS, KAPPA, DT = 64, 0.05, 0.02
WARM, COLD = 40, 120


def semi_implicit(smoothing: jax.Array, sigma: jax.Array, u: jax.Array, z: jax.Array) -> jax.Array:
    return jnp.dot(smoothing, u + DT * (u - u**3) + sigma * z, precision="highest")


def magnetization(u: jax.Array) -> jax.Array:
    return u.mean()


def distance_from_a(u: jax.Array) -> jax.Array:
    return jnp.sqrt(((u + 1) ** 2).mean())


def is_down(u: jax.Array) -> jax.Array:
    return u.mean() < -0.9


def is_up(u: jax.Array) -> jax.Array:
    return u.mean() > 0.9


LEVELS = {"magnetization": (magnetization, 0.4), "distance from A": (distance_from_a, 1.6)}


def problem(beta: float, coordinate: str = "magnetization") -> jams.Problem:
    slope = np.diff(np.eye(POINTS), axis=0) * POINTS
    smoothing = np.linalg.inv(np.eye(POINTS) + DT * KAPPA * slope.T @ slope)
    update = Partial(semi_implicit, smoothing, np.asarray((2 * DT * POINTS / beta) ** 0.5))
    level, z_max = LEVELS[coordinate]
    step = jams.dynamics.gaussian_step(update)
    return jams.Problem(step, jnp.full(POINTS, -0.8), level, is_down, is_up, z_max)


def main() -> None:
    options = speed.parse_options(__doc__, n_runs=256)
    if options.speed:
        return speed.report(problem(WARM), options.runs)
    direct = {"problem": problem(WARM), "n_rep": 4000, "level_rule": jams.rules.FixedLevels([])}
    tables.header("β", "method", "p", "standard error", "steps", "warned")
    for beta, more in ((WARM, {"direct Monte Carlo": direct}), (COLD, {})):
        cases = {name: {"problem": problem(beta, name)} for name in LEVELS} | more
        found = jams.compare(jax.random.key(beta), cases, n_rep=100, n_runs=options.runs)
        for name, study in found.studies.items():
            s = study.summary
            steps, warned = f"{s.steps_per_run * s.n_runs:.1e}", "yes" if s.warnings else "no"
            tables.row(beta, name, f"{s.mean:.3e}", f"{s.relative_error:.1%}", steps, warned)


if __name__ == "__main__":
    main()
