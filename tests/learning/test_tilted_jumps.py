"""A tilt of `gillespie` keeps the law of the jumps and of the waits."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jams
from tests.helpers import KEY, assert_mean

CLOCK = {"time": jams.observables.final_state(lambda state: state[1])}


def guess(slope, hurry, state):
    return jnp.minimum(slope * (state[0] - 12) + hurry * (1 - state[1]), 0)


def arrivals(censored):
    step = jams.dynamics.gillespie(lambda x: jnp.array([1.0, 0.5, 0.0]), [1, 0, 5])
    late = (lambda s: False) if censored else (lambda s: s[1] > 2)
    problem = jams.Problem(step, (0, 0.0), lambda s: s[0], late, lambda s: s[0] >= 12)
    return jams.with_horizon(problem, time=2.0) if censored else problem


@pytest.mark.parametrize("censored", [False, pytest.param(True, marks=pytest.mark.long)])
@pytest.mark.long
def test_a_deadline_and_the_time_of_arrival(censored):
    p = stats.gamma.cdf(2, 12)
    for slope, hurry in ((1.5, 1.0), (1.0, 0.0)):  # A fair guess, and a weak one.
        log_q = Partial(guess, np.float32(slope), np.float32(hurry))
        fast = jams.tilted(arrivals(censored), log_q, strength=1.0)
        result = jams.run(KEY, fast, n_rep=100, k=20, n_runs=2400, observables=CLOCK)
        assert_mean(result.p, p, power=0.1)
        assert_mean(result.p * result.given_b["time"], 12 * stats.gamma.cdf(2, 13), power=0.1)


def test_the_exact_committor_of_a_queue_leaves_almost_no_variance():
    def log_q(state):
        return jnp.log((3.0 ** state[0] - 1) / (3.0**30 - 1))

    step = jams.dynamics.gillespie(lambda x: jnp.array([1.0, 3.0]), [1, -1])
    queue = jams.Problem(step, (1, 0.0), lambda s: s[0], lambda s: s[0] == 0, lambda s: s[0] == 30)
    result = jams.run(KEY, jams.tilted(queue, log_q, strength=1.0), n_rep=100, k=20, n_runs=400)
    assert_mean(np.float64(result.p), 2 / (3.0**30 - 1), power=0.015)


@pytest.mark.long
def test_a_jump_that_is_urged_for_nothing_loses_no_long_waits():
    step = jams.dynamics.gillespie(lambda x: jnp.array([1.0]), [1])
    once = jams.Problem(step, (0, 0.0), lambda s: s[0], lambda s: s[1] > 3, lambda s: s[0] == 1)
    fast = jams.tilted(once, lambda s: -3.0 + 0 * s[1], strength=1.0)
    assert_mean(jams.run(KEY, fast, n_rep=100, k=20, n_runs=2000).p, -np.expm1(-3), power=0.06)


def test_an_error_in_the_guess_gives_a_fast_reaction_no_heavy_waits():
    """Each arrival is followed at once by another reaction, before which the guess is too low."""

    def rates(x):
        return jnp.array([1.0 * (x[1] == 0), 1e4 * x[1]])

    def log_q(state):
        (n, pending), time = state
        return (12 - n) * jnp.log(jnp.maximum(2 - time, 1e-3) / 12) - 1.5 * pending

    step, x0 = jams.dynamics.gillespie(rates, [[1, 1], [0, -1]]), (jnp.array([0, 0]), 0.0)
    sets = (lambda s: s[1] > 2, lambda s: s[0][0] >= 12)
    fast = jams.tilted(jams.Problem(step, x0, lambda s: s[0][0], *sets), log_q, strength=1.0)
    result = jams.run(KEY, fast, n_rep=100, k=20, n_runs=1000)
    assert_mean(result.p, stats.gamma.cdf(2 - 11e-4, 12), power=0.025)
