"""A useful step of jams against a step of the plain `vmap` simulation, on one core.

The plain simulation evaluates the level and both sets, restarts a path that has ended, and takes
the fastest of three batch sizes.
"""

import argparse
import functools

import jax
import jax.numpy as jnp

import jams
from experiments import tables
from experiments.benchmarks.user_models import CASES
from experiments.engines import engine_of
from jams.cli.stopwatch import Contestant, per_step, race, timed, use_one_core, useful_share

_BATCHES = (32, 256, 2048)


def plain(problem: jams.Problem, n_paths: int, seconds: float = 0.2) -> Contestant:
    def one(key: jax.Array, x: jax.Array, top: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = problem.step(key, x)
        ended = jnp.logical_or(problem.in_a(x), problem.in_b(x))
        top = jnp.maximum(top, problem.level(x))
        return jax.tree.map(functools.partial(jnp.where, ended), problem.x0, x), top

    @jax.jit
    def simulate(key: jax.Array, n_steps: int) -> tuple[jax.Array, jax.Array]:
        def step(i: jax.Array, paths: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            return jax.vmap(one)(jax.random.split(jax.random.fold_in(key, i), n_paths), *paths)

        return jax.lax.fori_loop(0, n_steps, step, jax.vmap(lambda top: (problem.x0, top))(tops))

    def lap(seed: int, n_steps: int) -> float:
        return timed(lambda: simulate(jax.random.key(seed), n_steps))[0] / n_steps

    tops = jnp.zeros(n_paths)
    lap(0, 1)
    n_steps = 4 + int(seconds / lap(0, 8))
    return lambda seed: 1e9 * lap(seed, n_steps) / n_paths


def main() -> None:
    cases = {case.__name__: case for case in CASES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=cases, default=cases)
    names = parser.parse_args().only
    use_one_core()
    columns = ("jams, ns", "plain, ns", "jams ÷ plain", "useful steps", "compiling")
    tables.header("problem", "runs, k", "engine", *columns)
    for name in names:
        problem, options = cases[name]()
        sample = functools.partial(jams.run, problem=problem, **options)
        first, engine = timed(functools.partial(per_step, sample))
        second, _ = timed(functools.partial(per_step, sample))
        rivals = {str(n): plain(problem, n) for n in _BATCHES}
        ours, *theirs = race({"jams": engine} | rivals, 3).values()
        figures = (f"{ours:,.0f}", f"{min(theirs):,.0f}", f"{ours / min(theirs):.2f}")
        useful, engine_name = useful_share(problem, **options), engine_of(problem, **options)
        sizes = f"{options['n_runs']}, {options.get('k', 1)}"
        tables.row(
            CASES[cases[name]],
            sizes,
            engine_name,
            *figures,
            f"{useful:.0%}",
            f"{first - second:.1f} s",
        )


if __name__ == "__main__":
    main()
