"""The engine has the law of the paper's algorithm, and the tests can tell it from a biased one."""

import bisect
import functools
import random

import numpy as np
import pytest

import jams
from experiments import literal
from tests.helpers import DRIFT_8, KEY, assert_mean, ladder

pytestmark = pytest.mark.long


def by_the_paper(model, n_rep, k, n_runs, version="correct"):
    rng = random.Random(0)
    return np.array([literal.ams(rng, model, n_rep, k, version) for _ in range(n_runs)], float)


def by_the_engine(problem, n_rep, k):
    r = jams.run(KEY, problem, n_rep=n_rep, k=k, n_runs=40_000)
    return np.column_stack([r.p, r.n_iterations, r.n_steps, r.status == jams.Status.EXTINCT])


@functools.cache
def engine_on_drift():
    return by_the_engine(jams.models.drift(4), 6, 1)


def assert_same_law(a, b):
    """The first two moments of the estimate, the iterations, the steps and extinction."""
    a, b = (np.column_stack([x, x**2]).astype(float) for x in (a, b))
    error = np.sqrt(a.var(axis=0) / len(a) + b.var(axis=0) / len(b))
    assert np.all(np.abs(a.mean(axis=0) - b.mean(axis=0)) <= 4.5 * error), "the laws differ"
    assert np.all(error[:3] < 0.025 * b.mean(axis=0)[:3]), "too few runs"


def test_drift():
    assert_same_law(by_the_paper(literal.drift(4), 6, 1, 10_000), engine_on_drift())


def test_integer_levels_with_k_above_one():
    chain = ladder(z_max=6.5)
    cumulative = chain.matrix.cumsum(axis=1)[:, :-1].tolist()
    model = literal.Model(
        step=lambda rng, x: bisect.bisect(cumulative[x], rng.random()),
        x0=1,
        level=lambda x: x,
        in_a=lambda x: x == 0,
        in_b=lambda x: x == 7,
        z_max=6.5,
    )
    assert_same_law(by_the_paper(model, 5, 2, 10_000), by_the_engine(chain.problem(), 5, 2))


@pytest.mark.parametrize("version", ["biased 1", "biased 2"])
def test_the_biased_versions_fail_both_tests(version):
    with pytest.raises(AssertionError, match="the laws differ"):
        assert_same_law(by_the_paper(literal.drift(4), 6, 1, 400, version), engine_on_drift())
    with pytest.raises(AssertionError, match="is not"):
        assert_mean(by_the_paper(literal.drift(8), 100, 1, 50, version)[:, 0], DRIFT_8, power=0.6)


def test_the_correct_version_passes_the_same_test():
    assert_mean(by_the_paper(literal.drift(8), 100, 1, 50)[:, 0], DRIFT_8, power=0.6)
