"""Static problems against exact answers."""

import copy
import math
import types

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jams
from tests.helpers import KEY, assert_mean, statuses
from tests.pages import run_page
from tests.static.test_static_inputs import inputs_of

pytestmark = pytest.mark.quickly_compiled


def _any_of(which, u):
    along, across = jnp.abs(u[0] + u[1]) / 2**0.5, u[0] - u[1]
    branches = jnp.maximum(along - 3 - 0.1 * across**2, jnp.abs(across) - 7 / 2**0.5)
    steps, floor = jnp.floor(u[0]), jnp.maximum(u[0], 1.5)
    return jnp.stack([u.sum() / 10**0.5, jnp.abs(u[0] * u[1]), branches, steps, floor])[which]


def score(name):
    """They share a compilation."""
    names = ["RP107", "RP111", "four branches", "whole numbers", "plateau"]
    return Partial(_any_of, np.asarray(names.index(name)))


@pytest.mark.parametrize(
    ("name", "threshold", "p"),
    [
        ("RP107", 5, 2.866516e-7),
        ("RP111", 12.5, 8.035084e-7),
        ("four branches", 0, 2.222795e-3),
        ("whole numbers", 2, stats.norm.sf(3)),
        ("plateau", 3, stats.norm.sf(3)),
        ("RP107", stats.norm.isf(0.9), 0.9),
        ("RP107", -40, 1.0),
    ],
)
def test_it_is_unbiased_with_few_replicas(name, threshold, p):
    problem = jams.static_problem(KEY, score(name), threshold, shape=(10,))
    assert_mean(jams.run(KEY, problem, n_rep=20, n_runs=10_000).p, p, power=0.15)


def assert_curve(curve, exact):
    assert np.all(np.abs(curve.p.mean - exact) < 4.5 * curve.p.std_error)
    assert np.all(curve.p.std_error < 0.05 * exact)


@pytest.mark.unoptimized
def test_the_tail_of_a_function_of_the_inputs():
    problem, levels = jams.static_problem(KEY, first, 3, 2), np.linspace(-2, 6, 5)
    options = {"n_rep": 100, "n_runs": 200}
    curve = jams.tail_curve(KEY, problem, levels, quantity=lambda u: 2 * u[0], **options)
    assert_curve(curve, stats.norm.sf(levels / 2))
    with pytest.raises(ValueError, match=r"stages end at 3\. Give static_problem the highest"):
        jams.tail_curve(KEY, problem, levels, **options)


@pytest.mark.parametrize("n_moves", [1, 7])
def test_any_number_of_moves_is_unbiased(n_moves):
    problem = jams.static_problem(KEY, score("RP107"), 3, 10, n_moves=n_moves)
    result = jams.run(KEY, problem, n_rep=20, n_runs=10_000)
    assert_mean(result.p, stats.norm.sf(3), power=0.15)
    assert np.all((result.n_steps - 20) % n_moves == 0) and result.n_steps.max() > 20


def test_a_thousand_dimensions_down_to_1e_30():
    problem = jams.static_problem(
        KEY, jnp.mean, stats.norm.isf(1e-30) / 1000**0.5, 1000, n_pilot=100
    )
    log_p = jams.run(KEY, problem, n_rep=200, n_runs=8).log_p
    assert abs(np.median(log_p) - math.log(1e-30)) < 5 and len(problem.pilot.thresholds) < 100


def test_the_pages_beam_and_its_failing_inputs():
    """In logarithms the inputs are normal, and failure is a half-space."""
    page = run_page("docs/static.md")
    sd, signs = np.array([0.25, 0.08, 0.05]), np.array([1, -1, -1])
    covariance = np.outer(sd, sd) * page["correlation"]
    spread, centre = (signs @ covariance @ signs) ** 0.5, np.log([30, 350, 0.4])
    index = -signs @ centre / spread
    assert_mean(page["result"].p, stats.norm.sf(index), power=0.15)
    assert_curve(page["curve"], stats.norm.sf(index + np.log(page["curve"].levels) / spread))
    assert "P(score > z)" in str(page["curve"])

    failures = page["failures"]
    shift = covariance @ signs / spread * stats.norm.pdf(index) / stats.norm.sf(index)
    logs = np.log([failures.inputs[name] for name in page["marginals"]])
    np.testing.assert_allclose(logs @ failures.weights, centre + shift, atol=0.03)
    assert failures.scores.min() > 1 and failures.weights.sum() == pytest.approx(1)
    np.testing.assert_allclose(signs @ logs, np.log(failures.scores), atol=1e-5)
    mean = np.exp(centre + covariance.diagonal() / 2) / stats.norm.sf(index)
    mean *= stats.norm.sf(index - covariance @ signs / spread)
    found = jams.summarize(page["result"]).given_b["inputs"]
    assert np.all(np.abs(found.mean - mean) < 4.5 * found.std_error)
    assert np.all(found.std_error < 0.005 * mean)
    assert 0 < page["flips"].mean < 1e-3


@pytest.mark.unoptimized
@pytest.mark.long
def test_a_callback_gets_batches_and_no_idle_lane():
    batches = []

    def solver(u):
        batches.append(len(u))
        assert u.dtype == np.float64
        return 1e9 + np.linalg.solve(np.eye(2), u.T)[0] - 1

    # Float32 cannot tell these scores apart, and must not take one across the threshold.
    problem = jams.static_problem(KEY, solver, 1e9, 2, callback=True)
    assert sum(batches) == problem.pilot.n_evaluations
    assert_mean(jams.run(KEY, problem, n_rep=100, n_runs=100).p, stats.norm.sf(1), power=0.15)

    problem = jams.static_problem(
        KEY, lambda u: batches.append(len(u)) or u[:, 0], 3, 2, callback=True
    )
    batches.clear()
    result = jams.run(KEY, copy.deepcopy(problem), n_rep=100, n_runs=100)
    assert sum(batches) == result.n_steps.sum() and np.mean(batches) > 100
    assert_mean(result.p, stats.norm.sf(3), power=0.2)


@pytest.mark.parametrize(
    ("marginal", "exact", "reach"),
    [
        (stats.lognorm(0.5), stats.lognorm(0.5), 15),
        (stats.gumbel_r(3, 2), stats.gumbel_r(3, 2), 15),
        (stats.triang(0.2, 1), stats.triang(0.2, 1), 15),
        (lambda p: -math.log1p(-p), stats.expon(), 6.5),
        (lambda p: -jnp.log1p(-p), stats.expon(), 6.5),
    ],
)
def test_far_tails_are_right_in_float32(marginal, exact, reach):
    z = np.linspace(-reach, reach, 101, dtype=np.float32)
    tail = stats.norm.sf(np.abs(z, dtype=np.float64))
    expected = np.where(z < 0, exact.ppf(tail), exact.isf(tail))
    np.testing.assert_allclose(inputs_of(101, marginal)(z), expected, rtol=2e-4, atol=1e-30)


def test_a_nan_that_the_pilot_missed_fails_the_run():
    problem = jams.static_problem(KEY, score("RP107"), 3, 10)
    spoilt = eqx.tree_at(lambda p: p.step.table, problem, problem.step.table.at[2, 1].set(jnp.nan))
    assert statuses(jams.run(KEY, spoilt, n_rep=20, n_runs=10_000)) >= {jams.Status.NOT_FINITE}


def test_a_long_plateau_gets_a_warning():
    with pytest.warns(UserWarning, match="plateau at 2.5, which about 1 sample in"):
        jams.static_problem(KEY, lambda u: jnp.maximum(u[0], 2.5), 3, 1)


@pytest.mark.parametrize(
    ("message", "changes"),
    [
        ("stays at 1 or below", {"score": lambda u: jnp.minimum(u[0], 1)}),
        ("stays at 2 or below", {"score": lambda u: jnp.minimum(u[0], 2)}),
        ("no input with a score above threshold=2", {"score": lambda u: -(u**2).sum()}),
        ("has a chance of about 1e-50", {"threshold": 20}),
        ("score is NaN at", {"score": lambda u: jnp.log(u[0])}),
        ("score failed on float32.*one real number", {"score": lambda u: u}),
        ("cannot be traced.*callback=True", {"score": np.sort}),
        ("batch of 50 inputs", {"score": np.sum, "callback": True}),
        ("threshold must be a finite", {"threshold": np.inf}),
        ("n_moves must be", {"n_moves": 0}),
        ("Say what the inputs are", {"shape": None}),
        ("lists 1 inputs", {"marginals": [stats.norm()]}),
        (
            r"marginals\['n'\] must have a quantile that rises",
            {"marginals": {"x": stats.norm, "n": stats.poisson(-3)}},
        ),
        ("must have a quantile that rises", {"marginals": stats.norm(0, -1)}),
        ("must have a quantile that rises", {"marginals": lambda p: -p}),
        (r"marginals\[1\] must be a distribution", {"marginals": [stats.norm, 3.0]}),
        (
            "loses its precision",
            {"marginals": types.SimpleNamespace(ppf=stats.norm.ppf), "threshold": 9},
        ),
        ("positive definite", {"correlation": [[1, 2], [2, 1]]}),
        ("ones on its diagonal", {"correlation": [[2, 0], [0, 2]]}),
        (r"shape \(2, 2\)", {"correlation": 0.5}),
    ],
)
def test_what_is_refused(message, changes):
    arguments = {"score": first, "threshold": 2, "shape": 2, "n_pilot": 50} | changes
    with pytest.raises((TypeError, ValueError), match=message):
        jams.static_problem(KEY, **arguments)


def first(u):
    return u[0]
