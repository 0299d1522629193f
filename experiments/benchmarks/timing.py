"""Timing on a noisy machine: contestants take turns, and medians are compared."""

import os
import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

import jams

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


def per_step(sample: Callable[..., jams.Result]) -> Contestant:
    """`sample(key, **limits)` is compiled first, by a call that stops before splitting."""
    jax.block_until_ready(sample(jax.random.key(0), max_iterations=0))

    def contestant(seed: int) -> float:
        seconds, result = timed(lambda: sample(jax.random.key(seed)))
        return 1e9 * seconds / float(np.sum(result.n_steps, dtype=float))

    return contestant


def race(contestants: Mapping[str, Contestant], repeats: int) -> dict[str, float]:
    laps = [[contestant(seed) for contestant in contestants.values()] for seed in range(repeats)]
    return dict(zip(contestants, map(statistics.median, zip(*laps, strict=True)), strict=True))
