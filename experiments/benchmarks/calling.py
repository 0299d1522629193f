"""What the way of calling `jams.run` costs, on one core."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import jams
from experiments import tables
from experiments.benchmarks.speed import MODELS
from jams.cli.stopwatch import Contestant, per_step, race, timed, use_one_core
from jams.common.rows import concatenate
from jams.engine import make_plan

_SWEPT_RUNS = 128


def with_plain_step(problem: jams.Problem) -> jams.Problem:
    """The same transition as a `step(key, x)` that draws its own normals."""
    built_in: Any = problem.step

    def step(key: jax.Array, x: jax.Array) -> jax.Array:
        return built_in.apply(x, jax.random.normal(key, x.shape))

    return dataclasses.replace(problem, step=step)


def contestants(model: Callable[[Any], jams.Problem], beta: float) -> dict[str, Contestant]:
    sample = functools.partial(jams.run, problem=model(beta), n_rep=100, n_runs=1000)
    plain, inside = with_plain_step(model(beta)), jax.jit(sample)
    betas = jnp.linspace(0.75 * beta, 1.25 * beta, 16)

    def at(key: jax.Array, beta: Any, **limits: Any) -> jams.Result:
        return sample(key, problem=model(beta), n_runs=_SWEPT_RUNS, **limits)

    def in_sequence(key: jax.Array, **limits: Any) -> jams.Result:
        return concatenate([at(key, beta, **limits) for beta in betas])

    def under_vmap(key: jax.Array, **limits: Any) -> jams.Result:
        return jax.vmap(lambda beta: at(key, beta, **limits))(betas)

    return {
        "1,000 runs": per_step(sample),
        "a plain step with `jax.random.normal`": per_step(functools.partial(sample, problem=plain)),
        "100 runs": per_step(functools.partial(sample, n_runs=100)),
        "inside the caller's `jit`": per_step(lambda key, **_: inside(key)),
        f"16 values of β in sequence, {_SWEPT_RUNS} runs each": per_step(in_sequence),
        "the same under `vmap`": per_step(under_vmap),
    }


def small_call(model: Callable[[Any], jams.Problem], beta: float) -> tuple[str, str]:
    """A repeated call that has next to nothing to compute, and the tracing in it."""
    problem, key = model(beta), jax.random.key(0)
    calls = {
        "run": lambda: jams.run(key, problem, n_rep=2, max_iterations=0),
        "trace": lambda: make_plan(problem, n_rep=2),
    }
    timed(calls["run"])
    times = race({name: lambda _, c=call: timed(c)[0] for name, call in calls.items()}, 51)
    return f"{1e3 * times['run']:.0f} ms", f"{1e3 * times['trace']:.0f} ms"


def main() -> None:
    use_one_core()
    times = {model.__name__: race(contestants(model, beta), 3) for model, _, beta, *_ in MODELS}
    tables.against_first_row("ns per step (÷ first row)", times)
    tables.header("model", "a repeated small call", "of which tracing")
    for model, _, beta, *_ in MODELS:
        tables.row(model.__name__, *small_call(model, beta))


if __name__ == "__main__":
    main()
