"""Small jobs of light steps, without lanes and in them, on one core."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jams
from experiments import tables
from jams.cli.timing import per_step, race, use_one_core
from jams.engine import choose_sizes, make_plan


def well(n: int, dt: float = 0.02) -> jams.Problem:
    def potential(x: jax.Array) -> jax.Array:
        return (x[0] ** 2 - 1) ** 2 + jnp.sum((x[1:] - x[0] / 3) ** 2)

    def step(key: jax.Array, x: jax.Array) -> jax.Array:
        return x - dt * jax.grad(potential)(x) + (dt / 3) ** 0.5 * jax.random.normal(key, (n,))

    start = jnp.full(n, -0.2).at[0].set(-0.7)
    return jams.Problem(step, start, lambda x: x[0], lambda x: x[0] < -0.9, lambda x: x[0] > 0.9)


CASES: dict[str, tuple[Callable[[], jams.Problem], dict[str, Any]]] = {
    "drift": (jams.models.drift, {"n_rep": 100, "k": 1, "n_runs": 500}),
    "drift, one run": (jams.models.drift, {"n_rep": 1000, "k": 1, "n_runs": 1}),
    "drift, a large k": (jams.models.drift, {"n_rep": 1000, "k": 100, "n_runs": 64}),
    "a well in the plane": (lambda: well(2), {"n_rep": 50, "k": 1, "n_runs": 300}),
    "the same with long paths": (lambda: well(2, 0.001), {"n_rep": 50, "k": 1, "n_runs": 128}),
    "a well in three dimensions": (lambda: well(3), {"n_rep": 380, "k": 1, "n_runs": 64}),
}


def main() -> None:
    use_one_core()
    tables.header("problem", "runs, n_rep, k", "ns per step", "÷ in lanes", "the same runs")
    for name, (make, options) in CASES.items():
        problem, n_runs = make(), options["n_runs"]
        plan = make_plan(problem, n_rep=options["n_rep"], k=options["k"])
        if not choose_sizes(plan, n_runs, None).sequential:
            raise RuntimeError(f"{name} is no longer made without lanes.")
        alone: Any = functools.partial(jams.run, problem=problem, **options)
        in_lanes = functools.partial(alone, pool_size=384)
        times = race({"alone": per_step(alone), "in lanes": per_step(in_lanes)}, 5)
        same = np.mean(alone(jax.random.key(0)).n_steps == in_lanes(jax.random.key(0)).n_steps)
        sizes = ", ".join(f"{options[x]}" for x in ("n_runs", "n_rep", "k"))
        ratio = times["alone"] / times["in lanes"]
        tables.row(name, sizes, f"{times['alone']:.0f}", f"{ratio:.2f}", f"{same:.0%}")


if __name__ == "__main__":
    main()
