"""Derivatives of p, against quadrature, linear algebra and Gaussian laws."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.scipy.stats import multivariate_normal, norm

import jams
from experiments.quadrature import Line
from jams import dynamics
from jams.gradients import reverse, rule
from jams.gradients.densities import has_moved
from tests import helpers
from tests.helpers import KEY, N, assert_mean, count_compilations
from tests.pages import run_page

pytestmark = pytest.mark.quickly_compiled


def differences(function, at, h=1e-5):
    at = np.array(at, np.float64)
    steps = h * np.eye(len(at))
    return np.stack([(function(at + e) - function(at - e)) / (2 * h) for e in steps], axis=-1)


def assert_close(estimate, truth, *, power):
    mean, error = (
        np.array(jax.tree.leaves(x)).ravel() for x in (estimate.mean, estimate.std_error)
    )
    assert np.all(4.5 * error < power * np.abs(truth)), 4.5 * error / np.abs(truth)
    assert np.all(np.abs(mean - truth) < 4.5 * error), (mean, truth, error)


def test_the_page_gives_the_derivatives_of_quadrature():
    def exact(at):
        beta, theta, start = at
        line = Line(
            lambda x: x + 0.01 * (theta - 4 * x * (x**2 - 1)), (0.02 / beta) ** 0.5, -0.9, 0.9
        )
        return line.total(line.above, start)

    page, at = run_page("docs/gradients.md"), np.array([10, 0, -0.8])
    found, p, gradient = page["found"], exact(at), differences(exact, at)
    assert gradient[1] / p == pytest.approx(8.563045)
    assert_close(found.gradient, gradient, power=0.45)
    assert_close(found.log_gradient, gradient / p, power=0.35)
    np.testing.assert_allclose(found.elasticity.mean["beta"], 10 * found.log_gradient.mean["beta"])
    assert "x0" in str(found) and "elasticity" in found._repr_html_()
    np.testing.assert_allclose(page["value"], found.summary.mean, rtol=1e-5)
    np.testing.assert_allclose(page["gradient"]["theta"], found.gradient.mean["theta"], rtol=1e-3)
    assert page["sweep"].mean[1] == pytest.approx(helpers.DRIFT_8, rel=0.25)


def tilted_ladder(theta, xp=jnp):
    weights = helpers.ladder().matrix * xp.exp(theta[0] * np.arange(N)[None] + theta[1] * np.eye(N))
    return weights / weights.sum(axis=1, keepdims=True)


def ladder_problem(theta):
    """The step and its density hold different arrays, as a user's might."""
    matrix = tilted_ladder(theta)
    cumulative = matrix.cumsum(axis=1)
    step = dynamics.with_density(
        lambda key, x: helpers._step(cumulative, key, x),
        lambda x, x_next: jnp.log(tilted_ladder(theta)[x, x_next]),
    )
    return dataclasses.replace(helpers.ladder().problem(), step=step)


@pytest.mark.parametrize(
    "options",
    [{}, {"branching_rule": jams.rules.Preferential(lambda x: 1.0 + (x % 3) ** 2)}],
    ids=["classical", "unequal weights"],
)
def test_a_finite_chain_with_observables(options):
    def estimates(theta):
        result = jams.run(
            KEY,
            ladder_problem(theta),
            n_rep=3,
            n_runs=60_000,
            observables=helpers.OBSERVABLES,
            **options,
        )
        in_b = result.p * result.given_b["duration"]
        return (result.p, result.observables["duration"], in_b, result.observables["end"]), result

    def exact(theta):
        return np.hstack(helpers.ladder(matrix=tilted_ladder(theta, np)).exact())

    at = jnp.array([0.1, 0.3])
    found, result = jax.jacfwd(estimates, has_aux=True)(at)
    truth = np.split(differences(exact, at), [1, 2, 3])
    for samples, value in zip(found, truth, strict=True):
        assert_mean(samples, value.squeeze(), power=0.15)
    assert (result.p == 0).any() and not found[0][result.p == 0].any()


def oscillator(theta):
    """Is the position above 1 at step 12? The chain is linear, so its law is Gaussian."""
    stiffness, beta, friction, mass, dt, q0, p0 = theta
    step = dynamics.underdamped_langevin(
        lambda q: stiffness * q**2 / 2, beta=beta, friction=friction, dt=dt, mass=mass
    )
    never = lambda x: False  # noqa: E731
    timed = jams.with_horizon(jams.Problem(step, (q0, p0), lambda x: x[0] + x[1], never, never), 12)
    return dataclasses.replace(
        timed,
        in_a=lambda s: (s[1] == 12) & (s[0][0] <= 1),
        in_b=lambda s: (s[1] == 12) & (s[0][0] > 1),
    )


def oscillator_exactly(theta):
    problem = oscillator(theta)

    def last_position(normals):
        return jax.lax.scan(lambda x, z: (problem.step.apply(x, z), 0), problem.x0, normals)[0][0][
            0
        ]

    mean, slopes = jax.value_and_grad(last_position)(jnp.zeros(12))
    return norm.sf(1, mean, jnp.linalg.norm(slopes))


@pytest.mark.long
def test_inertia_in_both_modes_and_through_several_windows(monkeypatch):
    at = jnp.array([1.0, 2.0, 2.0, 1.5, 0.5, 1.0, 2.0])

    def p(theta, n_runs):
        rule = jams.rules.Preferential(lambda s: 1 + s[0][0] ** 2)
        return jams.run(KEY, oscillator(theta), n_rep=4, n_runs=n_runs, branching_rule=rule).p

    carried = jax.jacfwd(p)(at, 200_000)
    assert_mean(at[None] * carried, at * jax.jit(jax.grad(oscillator_exactly))(at), power=0.25)

    monkeypatch.setattr(rule, "_MOST_CARRIED", 0)
    monkeypatch.setattr(reverse, "_window", lambda plan, sizes: 5)
    factors = jnp.arange(3000) % 3
    replayed = jax.grad(lambda theta: jnp.mean(factors * p(theta, 3000)))(at)
    np.testing.assert_allclose(replayed, (factors[:, None] * carried[:3000]).mean(0), rtol=2e-3)


def test_runs_that_do_not_repeat_between_windows_are_noticed(monkeypatch):
    class Unrepeatable:
        def __init__(self, plan, sizes, engine_for=reverse.engine_for):
            self.engine, self.shift = engine_for(plan, sizes), plan.record_from

        def run_all(self, base, n_runs, first):
            return self.engine.run_all(base, n_runs, first + self.shift)

    def p(beta, n_runs):
        return jams.run(KEY, jams.models.drift(beta), n_rep=5, n_runs=n_runs).p.mean()

    monkeypatch.setattr(rule, "_MOST_CARRIED", 0)
    monkeypatch.setattr(reverse, "_window", lambda plan, sizes: 4)
    assert jax.grad(p)(2.0, 50) < 0
    monkeypatch.setattr(reverse, "engine_for", Unrepeatable)
    with pytest.raises(TypeError, match="did not repeat"):
        jax.grad(p)(2.0, 51)


def test_a_hill_rate_of_counts_has_the_derivative_of_one_in_floats(monkeypatch):
    def p(top, kind):
        def rates(n):
            return jnp.array([20 + top * (kind(n) ** 5 / (40.0**5 + kind(n) ** 5)), 1.0 * n])

        sets = (lambda s: s[0] <= 72, lambda s: s[0] >= 80)
        problem = jams.Problem(dynamics.gillespie(rates, [1, -1]), (76, 0.0), lambda s: s[0], *sets)
        return jams.run(KEY, problem, n_rep=10, n_runs=50).p.mean()

    monkeypatch.setattr(rule, "_MOST_CARRIED", 0)
    found, wanted = (jax.grad(p)(50.0, kind) for kind in (jnp.int32, jnp.float32))
    np.testing.assert_allclose(found, wanted, rtol=1e-3)


def queue(theta, deadline):
    step = dynamics.gillespie(lambda n: jnp.array([theta[0], theta[1] * n, theta[0]]), [1, -1, 1])
    late = (lambda s: s[1] > deadline) if deadline else lambda s: False
    return jams.Problem(
        step, (1, 0.0), lambda s: s[0], lambda s: (s[0] == 0) | late(s), lambda s: s[0] == 5
    )


@pytest.mark.parametrize("deadline", [None, 1.5])
@pytest.mark.long
def test_jumps_with_and_without_their_times(deadline):
    def exact(theta):
        n = np.arange(6.0)
        rates = (np.diag([2 * theta[0]] * 5, 1) + np.diag(theta[1] * n[1:], -1)) * (n % 5 > 0)[
            :, None
        ]
        return scipy.linalg.expm((rates - np.diag(rates.sum(axis=1))) * (deadline or 1e3))[1, 5]

    def p(theta):
        return jams.direct_mc(KEY, queue(theta, deadline), n_runs=1000, n_paths=100).p

    at = jnp.array([1.0, 1.2])
    assert_mean(jax.jit(jax.jacfwd(p))(at), differences(exact, at), power=0.1)


@pytest.mark.parametrize(
    "diffusion",
    [
        lambda t, x: t[2],
        lambda t, x: t[1:] * (1 + x**2),
        lambda t, x: jnp.array([[t[1], t[2], 0.3], [x[0], 1.0, t[0]]]),
    ],
)
def test_the_density_of_a_diffusion(diffusion):
    x, x_next = jnp.array([0.3, -0.5]), jnp.array([0.5, -0.4])

    def ours(t, x):
        step = dynamics.euler_maruyama(lambda x: t[0] * x[::-1], lambda x: diffusion(t, x), dt=t[1])
        return step.transition(x, x_next, True).log_density

    def theirs(t, x):
        root = (
            diffusion(t, x)
            if diffusion(t, x).ndim == 2
            else jnp.diag(diffusion(t, x) * jnp.ones(2))
        )
        return multivariate_normal.logpdf(x_next, x + t[1] * t[0] * x[::-1], t[1] * root @ root.T)

    both = jax.jit(lambda t: [jnp.hstack(jax.grad(f, (0, 1))(t, x)) for f in (ours, theirs)])
    np.testing.assert_allclose(*both(jnp.array([0.7, 0.4, 1.3])), rtol=1e-4, atol=1e-5)


def two_steps(step, x0, **options):
    false = lambda x: False  # noqa: E731
    timed = jams.with_horizon(jams.Problem(step, x0, lambda x: 0.0, false, false), 2)
    return jams.direct_mc(KEY, timed, n_paths=100, **options)


@pytest.mark.unoptimized
@pytest.mark.long
def test_observables_that_read_the_start():
    def means(x0):
        watched = {
            "highest": jams.observables.max_level(lambda s: s[0]),
            "distance": jams.Observable(lambda s: s[0], lambda a, s: a, lambda a, s: s[0] - 3 * a),
        }
        step = dynamics.euler_maruyama(lambda x: 0.0, 1.0, dt=1.0)
        return two_steps(step, x0, n_runs=400, observables=watched).observables

    found = jax.jacfwd(means)(0.0)
    assert_mean(found["highest"], 1, power=0.05)
    assert_mean(found["distance"], -2, power=0.05)


@pytest.mark.unoptimized
def test_a_smooth_wall():
    def mean(place):
        step = dynamics.overdamped_langevin(lambda x: jax.nn.relu(x - place) ** 2, beta=1, dt=0.5)
        watched = {"end": jams.observables.final_state(lambda s: s[0])}
        return two_steps(step, 0.0, n_runs=1000, observables=watched).observables["end"]

    assert_mean(jax.jacfwd(mean)(0.5), norm.sf(0.5), power=0.08)


def cycle(rates, leak=0.0):
    """Three species that turn into one another, by the chemical Langevin equation."""
    changes = np.float32([[-1, 0, 1], [1, -1, 0], [0, 1, -1]])
    return dynamics.euler_maruyama(
        lambda x: changes @ (rates * x) - leak * rates[0],
        lambda x: changes * jnp.sqrt(rates * x)[None],
        dt=0.1,
    )


@pytest.mark.unoptimized
@pytest.mark.parametrize("most_carried", [32, 0])
@pytest.mark.long
def test_a_network_with_a_conserved_total(most_carried, monkeypatch):
    monkeypatch.setattr(rule, "_MOST_CARRIED", most_carried)
    monkeypatch.setattr(rule, "_CARRYING_PAYS", 1e3)
    x0, at = jnp.array([100.0, 60, 40]), jnp.array([1.0, 0.5, 2.0])

    def p(rates, leak):
        problem = jams.Problem(
            cycle(rates, leak), x0, jnp.sum, lambda x: False, lambda x: x[1] > 70
        )
        return jams.direct_mc(KEY, jams.with_horizon(problem, 1), n_paths=100, n_runs=250).p

    def exact(rates):
        inflow, outflow = 0.1 * rates[:2] * x0[:2]
        return norm.sf(10, inflow - outflow, jnp.sqrt(inflow + outflow))

    assert_mean(jax.jacfwd(p)(at, jnp.array(0.0)), jax.grad(exact)(at), power=0.1)
    with pytest.raises(TypeError, match="component that has no noise"):
        jax.jacfwd(p)(at, jnp.array(1.0))


@pytest.mark.parametrize("signs", [(1, -1, 0), (1, -2, 1), (0, 0, 0)])
def test_leaves_without_noise_cannot_cancel(signs):
    def pinned(flow):
        drift = lambda x: (*(flow * sign for sign in signs), flow)  # noqa: E731
        x = (jnp.ones(()),) * 4
        step = dynamics.euler_maruyama(drift, (0.0, 0.0, 0.0, 1.0), dt=1.0)
        return step.transition(x, x, True).pinned

    assert has_moved(jax.jacfwd(pinned)(0.5)) == any(signs)


@pytest.mark.unoptimized
def test_the_value_is_that_of_a_plain_call_under_jit_and_vmap():
    def log_p(beta):
        return jams.run(KEY, jams.models.drift(beta), n_rep=3, n_runs=30).log_p

    betas = jnp.array([1.0, 2.0])
    value, tangent = jax.vmap(lambda b: jax.jvp(jax.jit(log_p), (b,), (1.0,)))(betas)
    np.testing.assert_array_equal(value, jax.vmap(log_p)(betas))
    assert np.isinf(value).any() and np.array_equal(tangent == 0, np.isinf(value))


@pytest.mark.unoptimized
@pytest.mark.parametrize("most_carried", [32, 0])
@pytest.mark.long
def test_a_component_without_noise_may_not_move(most_carried, monkeypatch):
    monkeypatch.setattr(rule, "_MOST_CARRIED", most_carried)

    def p(theta, leak):
        step = dynamics.euler_maruyama(
            lambda x: theta * jnp.array([1, leak]), jnp.array([1.0, 0.0]), dt=0.5
        )
        problem = jams.Problem(
            step, jnp.zeros(2), jnp.sum, lambda x: x.sum() < -1, lambda x: x.sum() > 1
        )
        return jams.run(KEY, problem, n_rep=4, n_runs=30).p.mean()

    assert jax.grad(p)(0.1, jnp.array(0.0)) > 0
    with count_compilations() as compilations:
        jax.grad(p)(0.2, jnp.array(0.0))
    assert not compilations
    with pytest.raises(TypeError, match="component that has no noise"):
        jax.grad(p)(0.1, jnp.array(1.0))
