"""Timing on a noisy machine: the programs take turns, and their median times are compared."""

import os
import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jams.backends.threads import ThreadCoordinator
from jams.backends.worker import Layout, Worker
from jams.engine import (
    Plan,
    Sizes,
    bare_steps,
    choose_sizes,
    compiled,
    draft_plan,
    lane_sizes,
    make_plan,
    noise,
    verified,
)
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
    """Time `sample(key, **limits)`.

    It is compiled first, by a call that stops before any splitting.
    """
    jax.block_until_ready(sample(jax.random.key(0), max_iterations=0))

    def contestant(seed: int) -> float:
        seconds, result = timed(lambda: sample(jax.random.key(seed)))
        return 1e9 * seconds / float(np.sum(result.n_steps, dtype=float))

    return contestant


def bare_stepping(problem: Problem, seconds: float = 0.2) -> Contestant:
    """The noise and the transition in the XLA engine's lanes, with no levels, sets or masks."""
    plan = verified(draft_plan(problem, n_rep=100))
    sizes = lane_sizes(plan, 2**20, None, n_results=0)

    def lap(seed: int, n_steps: int) -> float:
        return timed(lambda: _step_only(plan, sizes, jax.random.key(seed), np.int32(n_steps)))[0]

    lap(0, 1000)
    n_steps = 1000 * (1 + int(seconds / lap(0, 1000)))
    return lambda seed: 1e9 * lap(seed, n_steps) / (sizes.lanes * n_steps)


@compiled
def _step_only(plan: Plan, sizes: Sizes, key: jax.Array, n_steps: Any) -> Any:
    return bare_steps(plan, sizes, noise.words_of(key), n_steps // 100, 100)


def race(contestants: Mapping[str, Contestant], repeats: int) -> dict[str, float]:
    laps = [[contestant(seed) for contestant in contestants.values()] for seed in range(repeats)]
    return dict(zip(contestants, map(statistics.median, zip(*laps, strict=True)), strict=True))


def useful_share(problem: Problem, *, n_runs: int, **options: Any) -> float:
    """The share of one worker's computed steps that some run needs."""
    plan = make_plan(problem, **options)
    sizes = choose_sizes(plan, n_runs, None)
    worker = Worker(jax.random.key(0), Layout(plan, sizes, 1, sizes.n_open))
    parts = ThreadCoordinator([worker], iter([range(n_runs)])).finish()
    return sum(float(part.n_steps.sum(dtype=float)) for _, part in parts) / worker.n_steps
