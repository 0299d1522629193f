"""Time and memory at ten times the runs, the replicas and the dimension, on one core."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

import jams
from experiments import tables
from jams.cli.stopwatch import per_step, race, use_one_core


class Size(NamedTuple):
    n_runs: int = 1000
    n_rep: int = 100
    dimension: int = 2


def in_dimension(size: int) -> jams.Problem:
    """The drift model in the first component. The others move alike, and cost as much."""
    return jams.Problem(
        step=jams.dynamics.euler_maruyama(lambda x: -1.0, 0.5, dt=0.1),
        x0=jnp.ones(size),
        level=lambda x: x[0],
        in_a=lambda x: x[0] < 0.1,
        in_b=lambda x: x[0] > 1.9,
        z_max=1.9,
    )


def measure(size: Size) -> tuple[functools.partial[jams.Result], float]:
    """A sampler, and the bytes that XLA sets aside for its temporaries and its result."""
    problem = in_dimension(size.dimension)
    sample = functools.partial(jams.run, problem=problem, n_runs=size.n_runs, n_rep=size.n_rep)
    found = jax.jit(sample).lower(jax.random.key(0)).compile().memory_analysis()
    if found is None:
        raise RuntimeError("This backend does not report its memory.")
    return sample, found.temp_size_in_bytes + found.output_size_in_bytes


def main() -> None:
    use_one_core()
    sizes = [Size(), Size(n_runs=10_000), Size(n_rep=1000), Size(dimension=20), Size(dimension=200)]
    samplers, memory = zip(*map(measure, sizes), strict=True)
    times = race({str(i): per_step(sample) for i, sample in enumerate(samplers)}, 3).values()
    # A run's steps are in proportion to n_rep, and do not depend on the dimension.
    costs = [time * size.n_runs * size.n_rep for size, time in zip(sizes, times, strict=True)]
    tables.header("runs", "n_rep", "dimension", "ns per step", "time ÷ first row", "memory")
    for size, time, cost, n_bytes in zip(sizes, times, costs, memory, strict=True):
        figures = (f"{time:,.0f}", f"{cost / costs[0]:.1f}", f"{n_bytes / 2**20:.2f} MiB")
        tables.row(*(f"{n:,}" for n in size), *figures)


if __name__ == "__main__":
    main()
