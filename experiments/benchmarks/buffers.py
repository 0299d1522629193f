"""The obvious way to write AMS in JAX, for comparison: stored paths, nested loops and `vmap`.

A path that fills its buffer is cut off, which biases the estimate. That is the
price of this design, and it only flatters its speed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

import jams
from jams.cli.stopwatch import Contestant, timed


class System(NamedTuple):
    key: jax.Array
    paths: jax.Array
    maxima: jax.Array
    weight: jax.Array
    n_steps: jax.Array


def one_run(
    problem: jams.Problem, n_rep: int, length: int, key: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The estimate of one run with k = 1, and its number of steps."""

    def levels(path: jax.Array) -> jax.Array:
        return jnp.where(jax.vmap(problem.in_b)(path), jnp.inf, jax.vmap(problem.level)(path))

    def complete(key: jax.Array, path: jax.Array, start: Any) -> tuple[jax.Array, Any, Any]:
        """The path, its highest level, and the steps that it took."""

        def going(carry: Any) -> jax.Array:
            path, time = carry
            ended = jnp.logical_or(problem.in_a(path[time]), problem.in_b(path[time]))
            return ~ended & (time < length - 1)

        def step(carry: Any) -> Any:
            path, time = carry
            new = problem.step(jax.random.fold_in(key, time), path[time])
            return path.at[time + 1].set(new), time + 1

        path, end = lax.while_loop(going, step, (path, start))
        return path, jnp.where(jnp.arange(length) <= end, levels(path), -jnp.inf).max(), end - start

    def replace_lowest(system: System) -> System:
        """Tied replicas are replaced one by one. Their factors multiply to (n - K) / n."""
        key, parent_key, path_key = jax.random.split(system.key, 3)
        slot, level = system.maxima.argmin(), system.maxima.min()
        above = system.maxima > level
        parent = system.paths[jax.random.categorical(parent_key, jnp.where(above, 0, -jnp.inf))]
        path, highest, taken = complete(path_key, parent, jnp.argmax(levels(parent) > level))
        return System(
            key,
            system.paths.at[slot].set(path),
            system.maxima.at[slot].set(highest),
            system.weight * above.sum() / (above.sum() + 1),
            system.n_steps + taken,
        )

    def splitting(system: System) -> jax.Array:
        level = system.maxima.min()
        return (level <= problem.z_max) & (level < system.maxima.max())

    keys, x0 = jax.random.split(key, 1 + n_rep), jnp.asarray(problem.x0)
    blank = jnp.broadcast_to(x0, (length, *x0.shape))
    paths, maxima, taken = jax.vmap(lambda key: complete(key, blank, 0))(keys[1:])
    start = System(keys[0], paths, maxima, jnp.ones(()), taken.sum())
    end = lax.while_loop(splitting, replace_lowest, start)
    return end.weight * jnp.mean(end.maxima == jnp.inf), end.n_steps


def contestant(problem: jams.Problem, length: int, n_runs: int) -> Contestant:
    def keys(seed: int) -> jax.Array:
        return jax.random.split(jax.random.key(seed), n_runs)

    batch = jax.jit(jax.vmap(lambda key: one_run(problem, 100, length, key)))
    compiled = batch.lower(keys(0)).compile()

    def lap(seed: int) -> float:
        seconds, (_, n_steps) = timed(lambda: compiled(keys(seed)))
        return 1e9 * seconds / float(n_steps.sum())

    return lap
