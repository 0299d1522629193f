"""The paper's models against values from quadrature; see docs/paper.md."""

import jax
import numpy as np
import pytest

import jams
from jams import models
from tests.helpers import DRIFT_8, DRIFT_24, KEY, assert_mean, walk

pytestmark = pytest.mark.long


def test_drift_has_the_mean_and_the_habits_of_a_correct_run():
    result = jams.run(KEY, models.drift(8), n_rep=100, n_runs=10_000)
    assert_mean(result.p, DRIFT_8, power=0.025)
    assert result.n_steps.mean() == pytest.approx(10_400, rel=0.01)
    assert result.n_iterations.mean() == pytest.approx(320, rel=0.02)
    assert result.p.std() / DRIFT_8 == pytest.approx(0.5, rel=0.05)


def test_drift_at_one_in_ten_billion():
    result = jams.run(KEY, models.drift(24), n_rep=100, n_runs=10_000)
    assert_mean(result.p, DRIFT_24, power=0.2)


@pytest.mark.parametrize(
    ("n_rep", "k", "n_runs"), [(10, 1, 100_000), (50, 20, 8000), (600, 1, 300)]
)
def test_drift_at_other_sizes(n_rep, k, n_runs):
    result = jams.run(KEY, models.drift(8), n_rep=n_rep, k=k, n_runs=n_runs)
    assert_mean(result.p, DRIFT_8, power=0.06)


def test_a_plain_step_with_an_old_style_key_and_no_z_max():
    result = jams.run(jax.random.PRNGKey(0), walk(x0=1), n_rep=100, n_runs=5000)
    assert_mean(result.p, DRIFT_8, power=0.04)


def test_float64():
    with jax.enable_x64():
        result = jams.run(KEY, models.drift(8), n_rep=100, n_runs=3000)
    assert result.log_p.dtype == np.float64
    assert_mean(result.p, DRIFT_8, power=0.05)


@pytest.mark.parametrize(
    ("coordinate", "beta", "gamma", "truth", "power"),
    [
        ("magnetization", 10, 1, 2.7549e-2, 0.04),
        ("magnetization", 40, 1, 1.5914e-5, 0.08),
        ("magnetization", 80, 0.1, 7.9048e-9, 0.25),
        ("from_a", 20, 1, 2.0627e-3, 0.06),
        ("to_b", 20, 1, 2.0627e-3, 0.06),
        ("abscissa", 20, 1, 2.0627e-3, 0.06),
    ],
)
def test_allen_cahn(coordinate, beta, gamma, truth, power):
    result = jams.run(KEY, models.allen_cahn(beta, gamma, coordinate), n_rep=100, n_runs=600)
    assert_mean(result.p, truth, power=power)


@pytest.mark.parametrize(("length", "height", "truth"), [(20, 10, 2.3892e-5), (50, 20, 6.1737e-8)])
def test_bridge(length, height, truth):
    result = jams.run(KEY, models.bridge(length=length, height=height), n_rep=100, n_runs=4000)
    assert_mean(result.p, truth, power=0.3)


def test_bichannel_has_the_habits_of_a_correct_run():
    """Its mean is too heavy-tailed for a quick test; docs/statistics.md has it at length."""
    channels = {"upper": models.upper_channel(), "lower": models.lower_channel()}
    warm, cold = (
        jams.run(KEY, models.bichannel(beta), n_rep=100, n_runs=512, observables=channels)
        for beta in (8.67, 9.33)
    )
    assert_mean(warm.n_steps, 88_000, power=0.15)
    assert_mean(warm.n_iterations, 370, power=0.2)
    assert_mean(warm.p > 0, 0.81, power=0.11)
    np.testing.assert_allclose(sum(warm.observables.values()), warm.p, rtol=1e-4)
    # The paper's channels at β = 9.33. Its row for 8.67 does not add up; see docs/paper.md.
    found = jams.analysis.channels(cold)
    assert found.nonzero_share == pytest.approx(0.72, abs=0.09)
    assert found.share == pytest.approx({"upper": 0.51, "lower": 0.47, "mixed": 0.02}, abs=0.115)
