"""How `estimate` sizes and judges its runs. They are made up, so nothing compiles."""

import math

import jax
import numpy as np
import pytest

from jams.estimating.concluding import Search, conclude
from jams.estimating.evidence import Batch, Check, Evidence, Method
from jams.estimating.job import Job
from jams.estimating.pilots import Pilots, final_size
from tests.helpers import made_up


class Given(Search):
    def choose(self):
        return self.pilots.settled(self.pilots.first(Method("a level", None, 128, 16, 1e-6)))


def verdict(seed, draw, checks=((0.0, -1.0),), target=0.1):
    calls = []

    def sample(key, problem, n_runs, **options):
        calls.append((tuple(words := np.asarray(jax.random.key_data(key))), n_runs))
        return Batch(made_up(draw(np.random.default_rng(words), n_runs, len(calls))), 0, "n_runs")

    job = Job(jax.random.key(seed), target, None, None, {})
    search = Given(job, Pilots(job, sample), lambda x: f"{math.exp(x):.2g}")
    search.checks = [Check("another way", *check) for check in checks]
    return conclude(search), calls


def lognormal(rng, n, call, sigma=0.7):
    return sigma * rng.normal(size=n) - sigma**2 / 2


def test_answers_are_unbiased_and_their_intervals_hold():
    found = [verdict(seed, lognormal)[0] for seed in range(300)]
    values = np.exp([x.log_value for x in found])
    assert abs(values.mean() - 1) < 4 * values.std() / 300**0.5 < 0.012
    assert np.mean([x.log_interval[0] < 0 < x.log_interval[1] for x in found]) > 0.92
    assert np.mean([x.relative_error <= 0.1 for x in found]) > 0.98


def test_the_final_runs_have_their_own_noise_and_no_say_in_their_number():
    calm, calls = verdict(0, lognormal)

    def wild_at_last(rng, n, call):
        return lognormal(rng, n, call, 2.5 if call == len(calls) else 0.7)

    wild, same_calls = verdict(0, wild_at_last)
    assert same_calls == calls and len({key for key, _ in calls}) == len(calls) > 1
    assert not calm.warnings and "spread more than the pilot's" in wild.warnings[0]


@pytest.mark.parametrize("check", [(math.log(5), math.log(2)), (-9.0, -10.0, -5.0)])
def test_a_check_that_disagrees_comes_first_and_widens_the_interval(check):
    found, _ = verdict(0, lognormal, [check])
    assert found.warnings[0].startswith("The estimates disagree: another way gives")
    assert found.log_interval[0] <= min(check[0], 0) < max(check[0], 0) < found.log_interval[1]


def test_an_answer_that_nothing_checks_says_so():
    assert "unchecked" in verdict(0, lognormal, [(-math.inf, -math.inf)])[0].warnings[0]


def test_if_no_run_reaches_b_there_is_no_answer():
    with pytest.raises(ValueError, match="No run reached B"):
        verdict(0, lambda rng, n, call: np.full(n, -np.inf))


@pytest.mark.parametrize(("sigma", "merged"), [(0.2, False), (0.7, True)])
def test_many_uneven_runs_become_fewer_and_larger_ones(sigma, merged):
    runs = made_up(lognormal(np.random.default_rng(0), 2000, 0, sigma))
    steps = float(np.mean(runs.n_steps))
    pilot = Evidence(Method("a level", None, 128, 16, 0.1 / steps), (runs,), 0.0)
    job = Job(jax.random.key(0), 0.01, None, None, {})
    method, n_runs = final_size(pilot, job, thorough=False)
    assert (method.n_rep > 128) == merged and method.n_rep == 8 * method.k
    assert n_runs >= 48 and n_runs * method.n_rep / 128 == pytest.approx(pilot.runs_for(0.01), 0.01)
