"""`jams.estimate_average`, against Gaussian, binomial and Poisson laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jams
from experiments import everyday
from tests.estimating.test_estimate import assert_right
from tests.helpers import KEY
from tests.pages import run_page

pytestmark = pytest.mark.quickly_compiled


def coin(key, x):
    return jax.random.bernoulli(key, 0.3)


def test_the_page_gives_the_gaussian_tail_and_its_return_time():
    answer = run_page("docs/averages.md")["answer"]
    covariance = 0.8 ** abs(np.arange(30)[:, None] - np.arange(30)) / (1 - 0.8**2)
    assert_right(answer, stats.norm.sf(3.5 / (covariance.sum() ** 0.5 / 30)), 0.05)
    assert answer.return_time == pytest.approx(30 / answer.p) and "return time" in str(answer)
    np.testing.assert_allclose(answer.return_interval, 30 / np.array(answer.interval)[::-1])


@pytest.mark.parametrize(("threshold", "heads"), [(0.7, 21), (0.6, 18)])
def test_a_mean_that_ties_with_the_threshold_does_not_pass_it(threshold, heads):
    answer = jams.estimate_average(
        KEY, coin, False, jnp.int32, threshold=threshold, n_steps=30, dt=2
    )
    assert_right(answer, stats.binom.sf(heads, 30, 0.3), 0.05)
    assert answer.return_time == pytest.approx(60 / answer.p)


@pytest.mark.long
def test_a_jump_process_is_averaged_over_time_after_its_spin_up():
    """A switch turns on for good at rate 1, and must be off for over 3 of the times from 2 to 6."""
    step = jams.dynamics.gillespie(lambda x: jnp.array([1.0 * (x == 0)]), [1])
    answer = jams.estimate_average(
        KEY, step, (0, 0.0), lambda s: s[0] == 0, threshold=0.75, time=4.0, spin_up=2.0
    )
    assert_right(answer, np.exp(-5), 0.05)
    assert answer.return_time == pytest.approx(4 / answer.p)


@pytest.mark.long
def test_a_rare_mean_that_is_written_by_hand_gets_a_level_that_sees_the_time():
    problem, truth = everyday.time_average()
    answer = jams.estimate(KEY, problem)
    assert_right(answer, truth, 0.05)
    early, late = (answer.learned.problem.level((2.5, 1.2, t)) for t in (45, 70))
    assert early > late + 2  # The sum alone cannot tell them apart.


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time": 3.0}, "Pass n_steps, or time"),
        ({"n_steps": 0}, "n_steps must be at least 1"),
        ({"spin_up": 0.5}, "spin_up must be"),
        ({"threshold": np.nan}, "threshold must be"),
        ({"observable": lambda x: jnp.ones(2)}, "observable must return a scalar"),
        ({"observable": lambda x: jnp.log(-1.0 - x)}, "observable was NaN"),
        ({"n_steps": None, "time": 3.0}, r"time is for a state \(x, time\)"),
        ({"step": jams.dynamics.gillespie(jnp.atleast_1d, [1]), "x0": (1, 0.0)}, "Pass time"),
    ],
)
def test_what_is_refused(changes, message):
    given = {"step": coin, "x0": False, "observable": jnp.int32, "threshold": 0.7, "n_steps": 30}
    with pytest.raises((TypeError, ValueError), match=message):
        jams.estimate_average(KEY, **given | changes)
