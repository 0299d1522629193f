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
from jams.engine.pool import Setup
from jams.engine.prepare import prepare
from jams.engine.tuning import Tuning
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
    plan = make_plan(problem, n_rep=100)
    tuning = prepare(plan, 2**20, None, n_results=0).tuning

    def lap(seed: int, n_steps: int) -> float:
        return timed(lambda: _step_only(plan, tuning, jax.random.key(seed), np.int32(n_steps)))[0]

    lap(0, 1000)
    n_steps = 1000 * (1 + int(seconds / lap(0, 1000)))
    return lambda seed: 1e9 * lap(seed, n_steps) / (tuning.pool * n_steps)


@compiled
def _step_only(plan: Plan, tuning: Tuning, key: jax.Array, n_steps: Any) -> Any:
    setup = Setup(plan, Chain(plan.problem, {}), tuning)
    lanes, keys = setup.lanewise, noise.run_key(noise.words_of(key), jnp.arange(tuning.pool))

    def step(_: jax.Array, carry: Any) -> Any:
        point, drawn, time = carry
        return lanes.move(point, drawn), lanes.draw(keys, time), time + 1

    def block(_: jax.Array, carry: Any) -> Any:
        """Of fixed length, so that an accelerator seldom waits for its host."""
        return jax.lax.fori_loop(0, 100, step, carry, unroll=plan.platform.unroll)

    time = jnp.zeros(tuning.pool, jnp.int32)
    start = (lanes.enter(jax.vmap(setup.chain.start)(keys)), lanes.draw(keys, time), time + 1)
    return setup.fused(lambda: jax.lax.fori_loop(0, n_steps // 100, block, start))


def race(contestants: Mapping[str, Contestant], repeats: int) -> dict[str, float]:
    laps = [[contestant(seed) for contestant in contestants.values()] for seed in range(repeats)]
    return dict(zip(contestants, map(statistics.median, zip(*laps, strict=True)), strict=True))
