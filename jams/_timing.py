"""Timing on a noisy machine: contestants take turns, and medians are compared."""

import os
import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jams.engine import noise
from jams.engine.chain import Chain
from jams.engine.compiling import compiled
from jams.engine.plan import Plan, make_plan
from jams.engine.prepare import prepare
from jams.problem import Problem
from jams.result import Result

# A contestant does some work for a seed, and returns its nanoseconds per useful step.
Contestant = Callable[[int], float]


def use_one_core() -> None:
    """Call this before JAX starts its threads. It has no effect outside Linux."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    value = jax.block_until_ready(work())
    return time.perf_counter() - began, value


def per_step(sample: Callable[..., Result]) -> Contestant:
    """`sample(key, **limits)` is compiled first, by a call that stops before splitting."""
    jax.block_until_ready(sample(jax.random.key(0), max_iterations=0))

    def contestant(seed: int) -> float:
        seconds, result = timed(lambda: sample(jax.random.key(seed)))
        return 1e9 * seconds / float(np.sum(result.n_steps, dtype=float))

    return contestant


def bare_stepping(problem: Problem, seconds: float = 0.2) -> Contestant:
    """The engine's noise and transition on a full pool's lanes, with no levels, sets or masks."""
    plan = make_plan(problem, n_rep=2)
    n_lanes = prepare(plan, 2**20, None).tuning.pool

    def lap(seed: int, n_steps: int) -> float:
        return timed(lambda: _step_only(plan, jax.random.key(seed), n_lanes, np.int32(n_steps)))[0]

    lap(0, 100)
    n_steps = 100 * (1 + int(seconds / lap(0, 100)))
    return lambda seed: 1e9 * lap(seed, n_steps) / (n_lanes * n_steps)


@compiled
def _step_only(plan: Plan, key: jax.Array, n_lanes: int, n_steps: Any) -> Any:
    chain = Chain(plan.problem, {})
    keys = noise.run_key(noise.words_of(key), jnp.arange(n_lanes))
    draw = jax.vmap(chain.draw, in_axes=(0, None))

    def step(time: jax.Array, carry: Any) -> Any:
        return jax.vmap(chain.move)(*carry), draw(keys, time + 1)

    def block(i: jax.Array, carry: Any) -> Any:
        """Of fixed length, so that an accelerator seldom waits for its host."""
        return jax.lax.fori_loop(0, 100, lambda j, c: step(100 * i + j, c), carry)

    start = (jax.vmap(chain.start)(keys), draw(keys, jnp.int32(0)))
    return jax.lax.fori_loop(0, n_steps // 100, block, start)


def race(contestants: Mapping[str, Contestant], repeats: int) -> dict[str, float]:
    laps = [[contestant(seed) for contestant in contestants.values()] for seed in range(repeats)]
    return dict(zip(contestants, map(statistics.median, zip(*laps, strict=True)), strict=True))
