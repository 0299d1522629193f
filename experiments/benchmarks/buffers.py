"""The obvious way to write AMS in JAX, for comparison: stored paths, nested loops and `vmap`.

It is only timed. A path that fills its buffer is cut off, which would bias an estimate.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

import jams
from jams._timing import Contestant, timed

_N_REP = 100


def steps_of_one_run(problem: jams.Problem, length: int, key: jax.Array) -> jax.Array:
    def complete(key: jax.Array, path: jax.Array, start: Any) -> tuple[jax.Array, Any, Any]:
        """The path, its highest level, and the steps that it took."""

        def going(carry: Any) -> jax.Array:
            path, time = carry
            return ~jnp.logical_or(problem.in_a(path[time]), problem.in_b(path[time])) & (
                time < length - 1
            )

        def step(carry: Any) -> Any:
            path, time = carry
            new = problem.step(jax.random.fold_in(key, time), path[time])
            return path.at[time + 1].set(new), time + 1

        path, end = lax.while_loop(going, step, (path, start))
        highest = jnp.where(jnp.arange(length) <= end, jax.vmap(problem.level)(path), -jnp.inf)
        return path, highest.max(), end - start

    def replace_one(carry: Any) -> Any:
        key, paths, maxima, level, n_steps = carry
        key, parent_key, path_key = jax.random.split(key, 3)
        level = jnp.maximum(level, maxima.min())
        parent = paths[jax.random.categorical(parent_key, jnp.where(maxima > level, 0, -jnp.inf))]
        crossing = jnp.argmax(jnp.asarray(jax.vmap(problem.level)(parent)) > level)
        path, highest, taken = complete(path_key, parent, crossing)
        slot = maxima.argmin()
        return key, paths.at[slot].set(path), maxima.at[slot].set(highest), level, n_steps + taken

    def splitting(carry: Any) -> jax.Array:
        maxima = carry[2]
        return (maxima.min() <= problem.z_max) & (maxima.min() < maxima.max())

    key, *keys = jax.random.split(key, 1 + _N_REP)
    blank = jnp.broadcast_to(problem.x0, (length, *jnp.shape(problem.x0)))  # type: ignore[arg-type]
    paths, maxima, taken = jax.vmap(lambda key: complete(key, blank, 0))(jnp.stack(keys))
    return lax.while_loop(splitting, replace_one, (key, paths, maxima, -jnp.inf, taken.sum()))[-1]


def contestant(problem: jams.Problem, length: int, n_runs: int) -> Contestant:
    def keys(seed: int) -> jax.Array:
        return jax.random.split(jax.random.key(seed), n_runs)

    batch = jax.jit(jax.vmap(lambda key: steps_of_one_run(problem, length, key)))
    compiled = batch.lower(keys(0)).compile()

    def lap(seed: int) -> float:
        seconds, n_steps = timed(lambda: compiled(keys(seed)))
        return 1e9 * seconds / float(n_steps.sum())

    return lap
