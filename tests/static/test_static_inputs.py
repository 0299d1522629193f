"""The inputs of a static problem are read as the user meant them, and can be differentiated."""

import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jams
from jams.static import derivatives
from jams.static.inputs import as_law, make_inputs
from tests.helpers import KEY, assert_mean

pytestmark = pytest.mark.unoptimized


def inputs_of(shape=None, marginals=None, correlation=None):
    law = as_law(shape, marginals, correlation)
    return make_inputs(law, law.tables())


class Logistic(stats.rv_continuous):
    def _cdf(self, x):
        return special.expit(x)


def rain(p):
    """Dry on 7 days of 10."""
    return np.where(p < 0.7, 0, -np.log((1 - p) / 0.3))


def rain_cdf(x):
    return np.where(x < 0, 0, 1 - 0.3 * np.exp(-np.abs(x)))


HUMPS = stats.Mixture([stats.Normal(mu=30, sigma=1), stats.Normal(mu=70, sigma=5)])
GAPPED = stats.rv_histogram(([60, 0, 35, 5], [0.0, 1, 2, 3, 4]), density=False)


@pytest.mark.parametrize(
    ("marginal", "sf", "points"),
    [
        (HUMPS, HUMPS.ccdf, [29, 33, 45, 60, 100]),
        (GAPPED, GAPPED.sf, [0.5, 1.01, 1.99, 3, 3.99]),
        (stats.poisson(3), stats.poisson(3).sf, [0, 0.5, 3, 17]),
        (stats.binom(10**6, 0.5), stats.binom(10**6, 0.5).sf, [5e5, 502_001]),
        (rain, lambda x: 1 - rain_cdf(x), [-1e-9, 0, 0.01, 20]),
        (types.SimpleNamespace(cdf=rain_cdf), lambda x: 1 - rain_cdf(x), [-1e-9, 0, 0.01, 20]),
        (Logistic()(1000, 3), stats.logistic(1000, 3).sf, [970, 1000, 1060]),
        (types.SimpleNamespace(cdf=stats.poisson(3).cdf), stats.poisson(3).sf, [0, 0.5, 3, 17]),
    ],
)
def test_a_marginal_with_gaps_atoms_or_only_a_cdf(marginal, sf, points):
    """An input passes each point where its normal passes the point's own quantile."""
    points = np.array(points, float)
    z = stats.norm.isf(sf(points)).clip(-7, 7)
    inputs = eqx.filter_jit(inputs_of(len(z), marginal))
    assert np.all(inputs(np.float32(z + 1e-4)) > points)
    assert np.all((inputs(np.float32(z - 1e-4)) <= points) | (z == -7))


def test_a_discrete_input_takes_whole_values_and_gives_the_right_tail():
    marginals = {"claims": stats.poisson(3), "size": stats.norm()}
    problem = jams.static_problem(KEY, lambda x: x["claims"] + x["size"], 14, marginals=marginals)
    failures = problem.failures(KEY, n_rep=200, n_runs=100)
    exact = stats.poisson.pmf(n := np.arange(60), 3) @ stats.norm.sf(14 - n)
    assert abs(failures.summary.mean - exact) < 4.5 * failures.summary.std_error < 0.4 * exact
    assert np.all(failures.inputs["claims"] % 1 == 0)


def test_named_inputs_keep_their_order():
    def margin(inputs):
        strength, load = inputs.values()
        return load - strength

    marginals = {"strength": stats.norm(7, 1), "load": stats.norm(4, 1)}
    problem = jams.static_problem(KEY, margin, 0.0, marginals=marginals, callback=True)
    failures = problem.failures(KEY, n_rep=100, n_runs=50)
    assert failures.summary.mean == pytest.approx(stats.norm.sf(3 / 2**0.5), rel=0.15)
    assert list(failures.inputs) == ["strength", "load"]
    with pytest.raises(ValueError, match=r"NaN at \{'strength'"):
        jams.static_problem(KEY, lambda x: jnp.log(margin(x)), 0.0, marginals=marginals)


NAMES = ["wind", "wave", "tide"]
FRAME = pd.DataFrame([[1, 0.8, 0], [0.8, 1, 0.1], [0, 0.1, 1]], NAMES, NAMES)


@pytest.mark.parametrize(
    "correlation",
    [
        FRAME.loc[["tide", "wind", "wave"], ["wave", "tide", "wind"]],
        FRAME.iloc[::-1, ::-1].reset_index(drop=True),
        FRAME.iloc[::-1].to_dict(),
        {("wave", "wind"): 0.8, ("wave", "tide"): 0.1},
        pd.DataFrame(FRAME.to_numpy()),
    ],
)
def test_a_correlation_is_read_by_its_labels(correlation):
    law = as_law(None, dict.fromkeys(NAMES, stats.norm()), correlation)
    np.testing.assert_array_equal(law.correlation, FRAME)


@pytest.mark.parametrize("correlation", [FRAME.rename(columns={"tide": "surge"}), {("wind", 3): 0}])
def test_labels_that_are_no_inputs_are_refused(correlation):
    with pytest.raises(ValueError, match=r"correlation must .*\['wind', 'wave', 'tide'\]"):
        as_law(None, dict.fromkeys(NAMES, stats.norm()), correlation)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_semidefinite_correlation(dtype):
    place = np.linspace(0, 1, 30)
    for matrix in (np.exp(-(((place[:, None] - place) / 0.3) ** 2)), np.ones((30, 30))):
        root = inputs_of(30, None, matrix.astype(dtype)).root
        np.testing.assert_allclose(root @ root.T, matrix, atol=1e-5)


@pytest.mark.parametrize(
    "arguments",
    [
        {"threshold": 1000.0045, "marginals": [stats.norm(1000, 0.001)]},
        {"threshold": 1000.0045, "marginals": [stats.norm(1000, 0.001)], "callback": True},
        {"threshold": 1 - 1e-6, "marginals": [stats.uniform()]},
        {"threshold": 1000.0045, "shape": 1, "score": lambda u: 1000 + u[0] / 1000},
    ],
)
def test_what_float32_cannot_resolve_is_refused(arguments):
    arguments = {"score": lambda x: x[..., 0]} | arguments
    with pytest.raises(ValueError, match=r"float32 is too coarse.*jax_enable_x64"):
        jams.static_problem(KEY, **arguments)


def test_float64_is_a_remedy():
    with jax.enable_x64(True):
        narrow = jams.static_problem(KEY, jnp.sum, 1000.003, marginals=[stats.norm(1000, 0.001)])
        assert_mean(jams.run(KEY, narrow, n_rep=100, n_runs=400).p, stats.norm.sf(3), power=0.15)


def margin(x):
    return jnp.log(x["load"]) - x["strength"] + 0.2 * x["defects"]


def beam(theta):
    mean, spread, rho, rate = theta.values()
    marginals = {
        "strength": lambda q: mean + 0.5 * special.ndtri(q),
        "load": stats.lognorm(spread),
        "defects": stats.poisson(rate),
    }
    pairs = {("load", "strength"): rho}
    return jams.static_problem(KEY, margin, 0.0, marginals=marginals, correlation=pairs)


def beam_exactly(mean, spread, rho, rate):
    n, scale = np.arange(40), np.sqrt(0.25 + spread**2 - rho * spread)
    return stats.poisson.pmf(n, rate) @ stats.norm.sf((mean - 0.2 * n) / scale)


def test_the_derivative_by_the_parameters_of_the_inputs():
    theta = {"mean": 3.0, "spread": 0.7, "rho": 0.3, "rate": 2.0}
    found = jams.sensitivity(KEY, beam, theta, n_rep=100, n_runs=1000).gradient
    for name, value in theta.items():
        low, high = (beam_exactly(**theta | {name: value + h}) for h in (-1e-5, 1e-5))
        exact = (high - low) / 2e-5
        assert abs(found.mean[name] - exact) < 4.5 * found.std_error[name] < 0.15 * abs(exact)


def test_one_marginal_for_inputs_that_are_correlated_and_that_are_not():
    low, law, high = (as_law(3, stats.norm(mean), {(1, 2): 0.5}) for mean in (-1e-5, 0, 1e-5))
    z = np.array([[0.3, 1.0, 2.0]])
    found = derivatives._change(law, law.tables(), (low, high), 2e-5)(z)
    np.testing.assert_allclose(found, np.linalg.solve(law.correlation, z[0]).sum(), rtol=1e-5)


def one_input(marginal, threshold=0.5, score=jnp.sum, **options):
    return jams.static_problem(KEY, score, threshold, marginals=[marginal], n_pilot=50, **options)


@pytest.mark.parametrize(
    ("message", "problem_of"),
    [
        ("moves an end", lambda t: one_input(stats.uniform(0, t))),
        ("moves an end", lambda t: one_input(stats.expon(t - 1))),
        ("moves an end", lambda t: one_input(lambda q: t * q)),
        ("enters score or threshold", lambda t: one_input(stats.norm(), t)),
        ("enters score", lambda t: one_input(stats.norm(), score=lambda x: t * x[0])),
        (
            "enters score",
            lambda t: one_input(stats.norm(), 1, lambda x: t * x[:, 0], callback=True),
        ),
        ("enters score", lambda t: one_input(stats.norm(), score=lambda x: x[0] + (1 + t / 1e4))),
        ("rounds it to float32", lambda t: one_input(stats.norm(np.float32(t + 3)))),
    ],
)
def test_derivatives_that_no_sample_shows_are_refused(message, problem_of):
    with pytest.raises(TypeError, match=message):
        jams.sensitivity(KEY, problem_of, 1.0, n_rep=10, n_runs=10)


def test_grad_points_to_sensitivity():
    with pytest.raises(TypeError, match=r"use jams\.sensitivity"):
        jax.grad(lambda t: one_input(stats.norm(t)).z_max)(1.0)
