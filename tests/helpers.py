"""Finite chains with exact answers, and the assertions that tests share.

Chains of one size differ in their arrays alone, so they share one compilation.
"""

import contextlib
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jams
from jams.compiler import platforms
from jams.policy import POLICY

KEY = jax.random.key(0)
N = 8
DRIFT_8, DRIFT_24 = 3.59659e-4, 1.20315e-10
PLATFORMS = {x or "xla": platforms.CPU._replace(kernel=x) for x in ("lanes", "threads", None)}


def using(engine):
    """A block with the XLA engine, or with one of the kernel's forms where it can serve."""
    return mock.patch.object(platforms, "current", lambda: PLATFORMS[engine])


def long_cases(cases, *long):
    """For `parametrize`: these cases, some of which are left to `make test-long`."""
    return [pytest.param(x, marks=[pytest.mark.long] * (x in long)) for x in cases]


def tune(monkeypatch, section, **numbers):
    """Change some numbers of a section of the policy, for one test."""
    for name, number in numbers.items():
        assert hasattr(getattr(POLICY, section), name)
        monkeypatch.setitem(vars(getattr(POLICY, section)), name, number)


def _draw(cumulative, key):
    return jnp.sum(jax.random.uniform(key, dtype=jnp.float32) >= cumulative[:-1], dtype=jnp.int32)


def _step(cumulative, key, x):
    return _draw(cumulative[x], key)


def _at(table, x):
    return table[x]


def _one_hot(x):
    return jnp.arange(N, dtype=x.dtype) == x


OBSERVABLES = {
    "duration": jams.observables.duration(),
    "end": jams.observables.final_state(_one_hot),
}


class Chain(NamedTuple):
    matrix: np.ndarray
    start: np.ndarray
    levels: np.ndarray
    a: np.ndarray
    b: np.ndarray
    z_max: float = np.inf

    def problem(self):
        return jams.Problem(
            step=Partial(_step, jnp.asarray(self.matrix.cumsum(axis=1), jnp.float32)),
            x0=Partial(_draw, jnp.asarray(self.start.cumsum(), jnp.float32)),
            level=Partial(_at, jnp.asarray(self.levels, jnp.int32)),
            in_a=Partial(_at, jnp.asarray(self.a)),
            in_b=Partial(_at, jnp.asarray(self.b)),
            z_max=self.z_max,
        )

    def exact(self):
        """p, E[duration], E[duration; B] and the law of the last state, by linear algebra."""
        moving = ~(self.a | self.b)
        visits = np.linalg.inv(np.eye(N) - self.matrix * moving[:, None])
        committor = visits @ (self.b & ~self.a)
        visits = self.start @ visits
        return (
            self.start @ committor,
            visits @ moving,
            visits @ (moving * committor),
            visits * ~moving,
        )


def ladder(up=0.3, **changes):
    """A walk on 0..7 from 1, with jumps of two so that copies tie and overshoot."""
    matrix = np.zeros((N, N))
    for x in range(N):
        for jump, chance in ((-1, 0.9 - up), (0, 0.1), (1, 0.8 * up), (2, 0.2 * up)):
            matrix[x, np.clip(x + jump, 0, N - 1)] += chance
    states = np.arange(N)
    return Chain(matrix, 1.0 * (states == 1), states, states == 0, states == N - 1)._replace(
        **changes
    )


def random_chain(seed):
    """Levels that tie and mislead, a random start, sets that overlap, and B anywhere."""
    rng = np.random.default_rng(seed)
    matrix = rng.dirichlet(np.ones(N), N) * np.array([1, 1, 1, 1, 1, 1, 0.3, 0.2]) + 0.003
    states = np.arange(N)
    return Chain(
        matrix / matrix.sum(axis=1, keepdims=True),
        rng.dirichlet([0.2, 0.2, 3, 3, 3, 1, 0.1, 0.1]),
        rng.integers(0, 4, N),
        np.isin(states, [0, 1, 6]),
        states >= 6,
        rng.choice([1.0, 2.0, np.inf]),
    )


def assert_mean(samples, truth, *, power, sigmas=4.5):
    """The mean is right, and the test could have seen a relative bias of `power`."""
    samples = np.asarray(samples, np.float64)
    error = samples.std(axis=0) / np.sqrt(len(samples))
    scale = np.abs(truth).max()
    assert np.all(sigmas * error <= power * scale), f"too few runs: {sigmas * error / scale}"
    off = np.abs(samples.mean(axis=0) - truth)
    assert np.all(off <= sigmas * error + 1e-6 * scale), f"{samples.mean(axis=0)} is not {truth}"


def assert_exact(result, chain, *, power):
    """Every estimate in a result with OBSERVABLES. Retired replicas carry most of two of them."""
    p, duration, duration_in_b, end = chain.exact()
    assert_mean(result.p, p, power=power)
    assert_mean(result.observables["duration"], duration, power=power)
    assert_mean(result.observables["end"], end, power=power)
    assert_mean(result.p * result.given_b["duration"], duration_in_b, power=2 * power)


def assert_same(a, b):
    """Bit for bit."""
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_array_equal(x, y, strict=True)


@contextlib.contextmanager
def count_compilations():
    compilations = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            compilations.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield compilations
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def first(result, n):
    return jax.tree.map(lambda x: x[:n], result)


def statuses(result):
    return {jams.Status(int(code)) for code in np.unique(result.status)}


def walk(**changes):
    """The drift model as a user would write it."""
    parts = {"step": _drift_step, "x0": 1.0, "level": _same, "in_a": _low, "in_b": _high}
    return jams.Problem(**(parts | changes))


def _drift_step(key, x):
    return x - 0.1 + 0.025**0.5 * jax.random.normal(key)


def _same(x):
    return x


def _low(x):
    return x < 0.1


def _high(x):
    return x > 1.9


def made_up(log_p, status=None, **observables):
    """A result with given estimates. Each observable is a pair (over all, given B)."""
    log_p = np.asarray(log_p, np.float64)
    zeros = np.zeros(len(log_p), np.int32)
    return jams.Result(
        log_p=log_p,
        p=np.exp(log_p),
        status=zeros if status is None else np.asarray(status, np.int32),
        n_iterations=zeros,
        n_steps=zeros + 50.0,
        observables={name: np.asarray(pair[0]) for name, pair in observables.items()},
        given_b={name: np.asarray(pair[1]) for name, pair in observables.items()},
    )
