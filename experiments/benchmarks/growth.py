"""Time and memory at ten times the runs, the replicas and the dimension, on one core."""

import functools

import jax
import jax.numpy as jnp

import jams
from experiments import tables
from jams._timing import per_step, race, use_one_core


def in_dimension(size: int) -> jams.Problem:
    """The drift model in the first component, and the same motion in the others."""
    return jams.Problem(
        step=jams.dynamics.euler_maruyama(lambda x: -1.0, 0.5, dt=0.1),
        x0=jnp.ones(size),
        level=lambda x: x[0],
        in_a=lambda x: x[0] < 0.1,
        in_b=lambda x: x[0] > 1.9,
        z_max=1.9,
    )


def main() -> None:
    use_one_core()
    cases = [(1000, 100, 4), (10_000, 100, 4), (1000, 1000, 4), (1000, 100, 40)]
    samplers = {
        str(case): functools.partial(
            jams.run, problem=in_dimension(case[2]), n_runs=case[0], n_rep=case[1]
        )
        for case in cases
    }
    times = race({name: per_step(sample) for name, sample in samplers.items()}, 1)
    tables.header("runs", "n_rep", "dimension", "ns per step", "time ÷ first row", "memory")
    costs = [time * case[0] * case[1] for case, time in zip(cases, times.values(), strict=True)]
    for case, time, cost, sample in zip(
        cases, times.values(), costs, samplers.values(), strict=True
    ):
        found = jax.jit(sample).lower(jax.random.key(0)).compile().memory_analysis()
        assert found is not None
        memory = f"{(found.temp_size_in_bytes + found.output_size_in_bytes) / 2**20:.1f} MiB"
        tables.row(*(f"{n:,}" for n in case), f"{time:.0f}", f"{cost / costs[0]:.1f}", memory)


if __name__ == "__main__":
    main()
