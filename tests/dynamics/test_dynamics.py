"""The helpers that make a step, and states of every kind."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jams
from jams import dynamics
from jams.engine.kernels.noise import box_muller
from tests.helpers import KEY, assert_mean


def draws(step, x):
    return jax.jit(jax.vmap(step, in_axes=(0, None)))(jax.random.split(KEY, 500_000), x)


def assert_gaussian(samples, mean, covariance):
    assert_mean(samples, mean, power=0.01)
    deviations = np.asarray(samples) - mean
    assert_mean(deviations[:, :, None] * deviations[:, None], covariance, power=0.02)


def test_a_matrix_of_diffusion_that_depends_on_the_state():
    matrix = np.array([[1, 0.5, 0], [0, -1, 2]])
    step = dynamics.euler_maruyama(lambda x: -x, lambda x: x[0] * matrix, dt=0.04)
    assert_gaussian(draws(step, jnp.array([2.0, 1.0])), [1.92, 0.96], 0.16 * matrix @ matrix.T)


def test_each_leaf_of_a_state_has_its_own_noise():
    step = dynamics.euler_maruyama(lambda x: 1, {"a": 2.0, "b": jnp.array([1.0, 2, 3])}, dt=0.25)
    x = draws(step, {"a": 1, "b": jnp.ones(3)})
    assert_gaussian(np.column_stack([x["a"], x["b"]]), [1.25] * 4, np.diag([1, 0.25, 1, 2.25]))


def test_overdamped_langevin():
    step = dynamics.overdamped_langevin(lambda x: x[0] ** 2 * x[1], beta=5, dt=0.1)
    assert_gaussian(draws(step, jnp.array([1.0, 3.0])), [0.4, 2.9], 0.04 * np.eye(2))


def test_baoab_keeps_the_exact_law_of_an_oscillators_position_at_a_large_step():
    """That sets it apart from the other orders of the same substeps."""
    stiffness, mass, beta, dt = np.array([1.0, 4.0]), np.array([1.0, 2.0]), 2, 0.8
    step = dynamics.underdamped_langevin(
        lambda q: (stiffness * q**2).sum() / 2, beta=beta, friction=1, dt=dt, mass=mass
    )

    def settle(key, x):
        return jax.lax.scan(lambda x, key: (step(key, x), None), x, jax.random.split(key, 20))[0]

    q, p = draws(settle, (jnp.zeros(2), jnp.zeros(2)))
    assert_mean(q**2 * stiffness[None] * beta, [1, 1], power=0.01)
    assert_mean(p**2 / mass[None] * beta, 1 - dt**2 * stiffness / mass / 4, power=0.01)


def test_friction_is_the_rate_at_which_momentum_is_lost():
    step = dynamics.underdamped_langevin(lambda q: 0 * q, beta=100, friction=3, dt=0.1, mass=2)
    q, p = draws(step, (0.0, 1.0))
    assert_mean(p, np.exp(-0.3), power=0.01)
    assert_mean(q, 0.025 * (1 + np.exp(-0.3)), power=0.01)


def test_a_jump_and_its_time():
    step = dynamics.gillespie(lambda x: x * jnp.array([1.0, 0, 3]), [1, 5, -1])
    x, time = draws(step, (jnp.int16(2), 1.0))
    assert x.dtype == jnp.int16 and set(np.unique(x)) == {1, 3}
    assert_mean(x == 3, 0.25, power=0.02)
    for jump in (1, 3):
        assert_mean(np.asarray(time)[np.asarray(x) == jump] - 1, 1 / 8, power=0.02)
    assert step(KEY, (0, 1.0)) == (0, np.finfo(np.float32).max)
    assert np.isnan(step(KEY, (-1, 1.0))[1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dynamics.gillespie(abs, 1), "changes must have a row for each kind"),
        (lambda: dynamics.gillespie(abs, [1])(KEY, 1), r"state must be a tuple \(x, time\)"),
        (
            lambda: dynamics.gillespie(jnp.atleast_1d, [1, 2])(KEY, (1, 0.0)),
            "for each of the rates",
        ),
        (lambda: dynamics.underdamped_langevin(abs, beta=1, friction=0, dt=1), "friction must be"),
        (lambda: dynamics.underdamped_langevin(abs, beta=1, friction=1, dt=1, mass=0), "mass must"),
        (
            lambda: dynamics.underdamped_langevin(abs, beta=1, friction=1, dt=1)(KEY, jnp.ones(2)),
            r"state must be a tuple \(position, momentum\)",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_engines_noise_gives_the_far_tail():
    """A level of 5.5 is out of reach of `jax.random.normal` in float32."""
    radial, angular = jnp.arange(2**20, dtype=jnp.uint32) // 512, jax.random.bits(KEY, (2**20,))
    for z in box_muller(radial, angular):
        # The 2048 smallest radial words are all that can pass 5.5.
        for tail in (z > 5.5, z < -5.5):
            assert_mean(np.asarray(tail) * 2048 / 2**32, stats.norm.sf(5.5), power=0.03)


@pytest.mark.long
def test_a_state_of_floats_integers_and_booleans_with_a_sampler_that_needs_jax_keys():
    """Does a Poisson sum pass 12 in three steps? Under float64, each leaf keeps its dtype."""

    def step(key, x):
        total = x["total"] + jax.random.poisson(key, 1.5).astype(jnp.int16)
        return {"total": total, "clock": [x["clock"][0] + 1, ~x["clock"][1]]}

    with jax.enable_x64():
        problem = jams.Problem(
            step=step,
            x0={"total": jnp.int16(0), "clock": [jnp.zeros((2, 2), jnp.float32), False]},
            level=lambda x: x["total"],
            in_a=lambda x: (x["clock"][0][0, 0] == 3) & (x["total"] <= 12),
            in_b=lambda x: x["total"] > 12,
        )
        observables = {
            "highest": jams.observables.max_level(problem.level),
            "last": jams.observables.final_state(),
        }
        result = jams.run(KEY, problem, n_rep=100, k=20, n_runs=2000, observables=observables)
    assert_mean(result.p, stats.poisson.sf(12, 4.5), power=0.25)
    assert_mean(result.observables["last"], [3, 3, 3, 3, 1, 4.5], power=0.01)
    np.testing.assert_allclose(result.observables["highest"], result.observables["last"][:, -1])


def test_a_step_that_holds_arrays_can_be_jitted():
    jumps = dynamics.repeated(dynamics.gillespie(lambda x: jnp.ones(2), [1, -1]), 2)
    for step, x in ((jumps, (1, 0.0)), (dynamics.euler_maruyama(lambda x: -x, 1.0, dt=0.1), 1.0)):
        np.testing.assert_allclose(jax.jit(step)(KEY, x), step(KEY, x), rtol=1e-5)
