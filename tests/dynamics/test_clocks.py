"""Jump processes in their own time, and sums that float32 cannot carry."""

import dataclasses
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jams
from jams import Status, dynamics
from jams.engine import Chain, make_plan, noise
from tests.helpers import KEY, assert_mean, statuses, walk

pytestmark = pytest.mark.quickly_compiled

STEADY = dynamics.gillespie(lambda x: jnp.array([2.0]), [1])


def arrivals(step=STEADY, start=0.0, n=14, in_a=lambda s: False):
    return jams.Problem(step, (0, start), lambda s: s[0], in_a, lambda s: s[0] >= n)


def steps(problem, state, n=20_000):
    """As the engine takes them, with their places."""
    chain = Chain(problem, {})

    def one(key):
        point = chain.start(key)._replace(state=jax.tree.map(jnp.asarray, state))
        point = chain.move(point, chain.draw(key, jnp.int32(0)))
        return point.state, chain.place(point)

    return jax.jit(jax.vmap(one))(noise.run_key(noise.words_of(KEY), jnp.arange(n)))


@pytest.mark.parametrize(
    "problem",
    [
        jams.with_horizon(arrivals(n=99), time=2.0),
        arrivals(n=99, in_a=lambda s: s[1] > 2),
        jams.with_horizon(arrivals(lambda key, s: STEADY(key, s), 5.0, 99), time=7.0),
    ],
)
def test_no_jump_after_a_deadline_counts(problem):
    curve = jams.tail_curve(KEY, problem, [4, 8], n_rep=50, n_runs=1000)
    assert np.all(abs(curve.p.mean - stats.poisson.sf([4, 8], 4)) < 4.5 * curve.p.std_error)
    assert np.all(curve.p.std_error < 0.03 * curve.p.mean) and curve.horizon in (2, None)


def wave(theta, bound=3.0):
    return dynamics.gillespie(lambda x, t: theta * (1 + jnp.sin(3 * t))[None], [1], bound=bound)


def ramp(theta):
    return dynamics.gillespie(
        lambda x, t: theta * t[None], [1], bound=lambda x, t: (2 * (t + 0.5), t + 0.5)
    )


@pytest.mark.parametrize(
    ("step", "mean"),
    [
        (wave, 2 + (1 - np.cos(6)) / 3),
        (ramp, 2),
        (lambda theta: dynamics.gillespie(lambda x: theta[None], [1]), 2),
    ],
)
def test_rates_in_time_and_their_derivatives(step, mean):
    def p(theta):
        problem = jams.with_horizon(arrivals(step(theta), n=7), time=2.0)
        return jams.run(KEY, problem, n_rep=20, n_runs=10_000).p

    value, slope = jax.jvp(p, (jnp.float32(1.2),), (jnp.float32(1),))
    assert_mean(value, stats.poisson.sf(6, 1.2 * mean), power=0.06)
    assert_mean(slope, mean * stats.poisson.pmf(6, 1.2 * mean), power=0.06)


def test_a_rate_above_its_bound_fails_but_not_after_the_deadline():
    assert Status.RATE_ABOVE_BOUND in steps(arrivals(wave(2.0)), (0, 0.0))[1]
    growing = dynamics.gillespie(lambda x, t: t[None], [1], bound=2.0)
    (_, time), place = steps(jams.with_horizon(arrivals(growing), time=2.0), (0, 1.5))
    assert time.max() == 2 and place.max() < Status.NOT_FINITE


@pytest.mark.unoptimized
def test_a_late_clock_fails_if_it_is_read():
    late = arrivals(start=3.15e7)
    result = jams.run(KEY, jams.with_horizon(late, time=3.15e7 + 2), n_rep=5, n_runs=3)
    assert statuses(result) == {Status.COARSE_CLOCK}
    assert steps(late, late.x0)[1].max() == 0
    with jax.enable_x64(True):
        late = jams.with_horizon(arrivals(start=3.15e7), time=3.15e7 + 2)
        assert_mean(steps(late, late.x0)[0][1] == 3.15e7 + 2, np.exp(-4), power=0.3)


def test_a_clock_from_0_runs_true_through_a_fast_spell():
    """Rounded to the nearest, these waits would lose half of their mean."""
    problem = arrivals(in_a=lambda s: s[1] > 4e7)
    (_, time), place = steps(problem, (0, 3.15e7), 200_000)
    assert_mean(np.float64(time) - 3.15e7, 0.5, power=0.03)
    assert place.max() == 0


def drifting(key, x):
    return x - 0.003 + 0.03 * jax.random.normal(key)


@pytest.mark.parametrize(
    ("step", "x0", "stalls"),
    [
        (dynamics.euler_maruyama(lambda x: 1000 - x, 1e-3, dt=0.01), 1000.0, True),
        (dynamics.euler_maruyama(lambda x: 1000 - x, 1.0, dt=0.01), 1000.0, False),
        (lambda key, x: x + 0.01, 3e7, True),
        (lambda key, x: x + jnp.sign(jax.random.normal(key)), 3e7, True),
        (lambda key, x: x + jnp.sign(jax.random.normal(key)), 1e7, False),
        (lambda key, x: x.at[1].add(jax.random.normal(key)), np.float32([1e9, 1]), False),
        (drifting, lambda key: 1e5 + jax.random.uniform(key), True),
        (drifting, 1e4, True),
        (drifting, 150.0, False),
    ],
)
def test_a_start_that_rounds_its_steps_away(step, x0, stalls):
    with pytest.raises(ValueError, match="float32 is too coarse") if stalls else nullcontext():
        make_plan(jams.Problem(step, x0, jnp.sum, lambda x: x.sum() < 0, lambda x: False), n_rep=2)


def test_a_state_that_lands_far_out_or_is_traced():
    def p(x0, step=drifting):
        sets = (lambda x: abs(x - 99_999) < 1, lambda x: x > 100_002)
        return jams.run(KEY, jams.Problem(step, x0, abs, *sets), n_rep=2, max_path_length=9).p

    with pytest.raises(ValueError, match="float32 is too coarse"):
        p(0.0, lambda key, x: jnp.where(x == 0, 100_001, drifting(key, x)))
    jax.jit(p)(1.0).block_until_ready()
    with pytest.raises(Exception, match="float32 is too coarse"):
        jax.jit(p)(100_001.0).block_until_ready()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jams.with_horizon(arrivals()), "Pass n_steps, or time"),
        (lambda: jams.with_horizon(arrivals(), 3, time=1), "not both"),
        (lambda: jams.with_horizon(walk(), time=1), "For other chains, pass n_steps"),
        (lambda: wave(1.0, -1), "bound must be positive"),
        (lambda: Chain(arrivals(wave(1.0, lambda x, t: jnp.ones(2))), {}), "bound must give one"),
        (lambda: Chain(dataclasses.replace(arrivals(wave(1.0)), x0=0), {}), "must be a tuple"),
        (lambda: jams.tail_curve(KEY, walk(), [1e4, 1e4 + 5e-4]), "too close together"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
