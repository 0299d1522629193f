"""What a gradient costs beside a plain call, in time and in memory, on one core."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import jams
from experiments import tables
from jams.cli.stopwatch import race, timed, use_one_core

Case = tuple[Callable[[Any], jams.Problem], Any, dict[str, Any]]


def _well(step: Any, x0: Any = -0.8, position: Any = lambda x: x) -> jams.Problem:
    return jams.Problem(
        step, x0, position, lambda x: position(x) < -0.9, lambda x: position(x) > 0.9
    )


def double_well() -> Case:
    def problem(theta: jax.Array) -> jams.Problem:
        def potential(x: jax.Array) -> jax.Array:
            return theta[0] * (x**2 - 1) ** 2 - theta[1] * x

        return _well(jams.dynamics.overdamped_langevin(potential, beta=theta[2], dt=0.01))

    return problem, jnp.array([1.0, 0.0, 10.0]), {"n_runs": 200}


def allen_cahn() -> Case:
    return lambda t: jams.models.allen_cahn(*t), (jnp.array(40.0), jnp.array(1.0)), {"n_runs": 200}


def inertia() -> Case:
    def problem(theta: jax.Array) -> jams.Problem:
        step = jams.dynamics.underdamped_langevin(
            lambda q: theta[0] * (q**2 - 1) ** 2, beta=theta[1], friction=theta[2], dt=0.05
        )
        return _well(step, (-0.8, 0.5), lambda x: x[0])

    return problem, jnp.array([1.0, 8.0, 4.0]), {"n_runs": 200}


def queues() -> Case:
    def problem(theta: jax.Array) -> jams.Problem:
        step = jams.dynamics.gillespie(
            lambda n: theta * jnp.append(1, n > 0), [[1, 0], [-1, 1], [0, -1]]
        )
        return _well(step, (jnp.array([1, 0]), 0.0), lambda x: x[0].sum() / 7.5 - 1)

    return problem, jnp.array([1.0, 4.0, 3.0]), {"n_runs": 200}


def _with_network(weights: list[jax.Array], theta: Any = (1.0, 0.0, 10.0)) -> jams.Problem:
    def drift(x: jax.Array) -> jax.Array:
        hidden = jnp.tanh(weights[1] @ jnp.tanh(weights[0] @ x))
        well = jnp.stack([theta[1] - 4 * x[0] * (x[0] ** 2 - 1), -4 * x[1]])
        return well + theta[0] * weights[2] @ hidden

    step = jams.dynamics.euler_maruyama(drift, (2 / theta[2]) ** 0.5, dt=0.01)
    return _well(step, jnp.array([-0.8, 0.0]), lambda x: x[0])


def _weights() -> list[jax.Array]:
    shapes = ((30, 2), (30, 30), (2, 30))
    return [0.15 * jax.random.normal(jax.random.key(i), s) for i, s in enumerate(shapes)]


def fixed_network() -> Case:
    return functools.partial(_with_network, _weights()), jnp.array([1.0, 0.0, 10.0]), {"n_runs": 64}


def network() -> Case:
    return _with_network, _weights(), {"n_runs": 64}


CASES = {
    double_well: "a double well",
    allen_cahn: "Allen–Cahn",
    inertia: "a particle with inertia",
    queues: "queues",
    fixed_network: "a fixed network in the drift",
    network: "that network's weights",
}


def measure(case: Callable[[], Case]) -> None:
    problem, parameters, options = case()

    def p(parameters: Any, key: jax.Array) -> jax.Array:
        return jams.run(key, problem(parameters), n_rep=100, **options).p.mean()

    programs = {
        name: jax.jit(function).lower(parameters, jax.random.key(0)).compile()
        for name, function in (("plain", p), ("gradient", jax.value_and_grad(p)))
    }

    def lap(program: Any, seed: int) -> float:
        return timed(lambda: program(parameters, jax.random.key(seed)))[0]

    plain, gradient = race({n: functools.partial(lap, x) for n, x in programs.items()}, 3).values()
    analysis: Any = programs["gradient"].memory_analysis()
    tables.row(
        CASES[case],
        f"{sum(x.size for x in jax.tree.leaves(parameters)):,}",
        f"{plain:.2f} s",
        f"{gradient / plain:.1f}",
        f"{analysis.temp_size_in_bytes / 2**20:.0f} MiB",
    )


def main() -> None:
    cases = {case.__name__: case for case in CASES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=cases, default=cases)
    names = parser.parse_args().only
    use_one_core()
    tables.header("problem", "parameters", "plain call", "gradient ÷ plain", "its memory")
    for name in names:
        measure(cases[name])


if __name__ == "__main__":
    main()
