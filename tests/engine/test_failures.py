"""Chains that misbehave end in a status, under the default limits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jams
from jams import Status
from tests.helpers import KEY, assert_mean, assert_same, first, statuses, walk

pytestmark = [pytest.mark.quickly_compiled, pytest.mark.both_engines]


def _step(drift, spread, trap, poison, key, x):
    x = x + drift + spread * jax.random.normal(key)
    return jnp.where((x > trap) & (x < trap + 0.002), poison, x)


def _level(hole, x):
    return jnp.where((x > hole) & (x < hole + 0.002), jnp.nan, x)


def _above(b, x):
    return x > b


def sample(
    drift=-0.1, spread=0.2, trap=-9.0, poison=0.0, hole=-9.0, b=1.9, x0=1.0, n_runs=16, **options
):
    step = Partial(_step, *map(jnp.float32, (drift, spread, trap, poison)))
    problem = walk(
        step=step,
        x0=x0,
        level=Partial(_level, jnp.float32(hole)),
        in_b=Partial(_above, jnp.float32(b)),
    )
    return jax.device_get(jams.run(KEY, problem, n_rep=10, n_runs=n_runs, **options))


@pytest.mark.parametrize(
    ("fault", "status"),
    [
        ({"trap": 1.2, "poison": np.nan}, Status.NOT_FINITE),
        ({"trap": 1.2, "poison": np.inf}, Status.NOT_FINITE),
        ({"trap": 1.2, "poison": -np.inf}, Status.NOT_FINITE),
        ({"hole": 1.2}, Status.NOT_FINITE),
        ({"max_path_length": 40}, Status.PATH_TOO_LONG),
    ],
)
def test_a_failure_spares_the_other_runs(fault, status):
    healthy, result = sample(), sample(**fault)
    failed = result.status == status
    assert failed.any() and not failed.all()
    assert np.isnan(result.p[failed]).all() and np.isnan(result.log_p[failed]).all()
    assert_same(*(jax.tree.map(lambda x: x[~failed], r) for r in (healthy, result)))
    with pytest.raises(ValueError, match=f"{failed.sum()} of 16 runs ended in {status.name}"):
        jams.summarize(result)


def test_which_failure_comes_first_does_not_depend_on_the_pool():
    faults = {"hole": 0.5, "max_path_length": 24}
    result = sample(**faults)
    assert {Status.NOT_FINITE, Status.PATH_TOO_LONG} <= statuses(result)
    assert_same(first(sample(n_runs=400, **faults), 16), result)


@pytest.mark.parametrize("fault", [{"x0": np.nan}, {"hole": 0.999}])
def test_a_bad_start(fault):
    assert statuses(sample(**fault)) == {Status.NOT_FINITE}


@pytest.mark.parametrize(
    ("drift", "spread"), [(0, 0), (1, 0), (1, 0.1)], ids=["stuck", "climbing", "noisy climb"]
)
def test_a_path_that_never_ends(drift, spread):
    assert statuses(sample(drift, spread, b=np.inf)) == {Status.PATH_TOO_LONG}


def test_a_path_may_take_exactly_max_path_length_steps():
    assert (sample(0.125, 0, max_path_length=8).p == 1).all()
    assert statuses(sample(0.125, 0, max_path_length=7)) == {Status.PATH_TOO_LONG}


def test_a_long_climb_that_does_end_leaves_no_trace_of_its_trial():
    result = sample(1, 0, b=1000.5)
    assert statuses(result) == {Status.DONE}
    assert (result.p == 1).all() and (result.n_steps == 10 * 1000).all()


def test_an_unreachable_b():
    result = sample(b=np.inf)
    assert statuses(result) <= {Status.EXTINCT, Status.ITERATION_LIMIT} and (result.p == 0).all()
    assert any("All runs are zero" in warning for warning in jams.summarize(result).warnings)


def test_a_probability_far_below_the_range_of_float32():
    """300 heads in a row."""
    problem = jams.Problem(
        step=lambda key, x: jnp.where(jax.random.bernoulli(key), x + 1, -1),
        x0=0,
        level=lambda x: x,
        in_a=lambda x: x < 0,
        in_b=lambda x: x == 300,
    )
    observables = {"duration": jams.observables.duration()}
    result = jams.run(KEY, problem, n_rep=400, n_runs=200, observables=observables)
    assert (result.p == 0).all()
    assert_mean(np.exp(np.asarray(result.log_p, float)), 0.5**300, power=0.4)
    summary = jams.summarize(result)
    assert summary.log_mean == pytest.approx(300 * np.log(0.5), abs=0.4)
    assert summary.given_b["duration"].mean == pytest.approx(300)


def test_a_start_in_a_is_named():
    (warning,) = jams.summarize(sample(x0=0.0, n_runs=16)).warnings[1:]
    assert "x0 is in A" in warning and "transition_time" in warning
