"""How `estimate` judges its runs. They are made up, so nothing compiles."""

import math

import jax
import numpy as np
import pytest

from jams.estimating.evidence import Check, Exploration, Traits
from jams.estimating.execution import execute
from jams.estimating.job import Job
from jams.estimating.methods import DIRECT
from jams.estimating.subjects import Batch, Question, Subject
from jams.estimating.verdicts import verdict_on
from tests.helpers import made_up


class Invented(Subject, Question):
    traits = Traits(seconds_per_step=1e-9)

    def __init__(self, job, draw, check, last):
        super().__init__(job)
        self.draw, self.check, self.last, self.calls = draw, check, last, []

    def problem_for(self, method):
        return method

    def seconds_per_step(self, problem):
        return 1e-9

    def explore(self, seconds, evidence):
        return Exploration(self.check, math.nan, True)

    def sample(self, key, problem, n_runs, n_rep, **options):
        self.calls.append((tuple(words := np.asarray(jax.random.key_data(key))), n_runs))
        log_p = self.draw(np.random.default_rng(words), n_runs, n_rep, len(self.calls))
        stopped_by = "max_time" if len(self.calls) == self.last else "n_runs"
        return Batch(made_up(log_p - np.inf if problem == DIRECT else log_p), 0, stopped_by)

    def shown(self, log_value):
        return f"{math.exp(log_value):.2g}"


def verdict(seed, draw, check=(0.0, -1.0), last=None):
    job = Job(jax.random.key(seed), 0.05, None, None, {})
    world = Invented(job, draw, Check(*check), last)
    return verdict_on(execute(job, world, world), world.shown, False), world.calls


def lognormal(rng, n, n_rep, call, variance=25):
    sigma = math.sqrt(variance / n_rep)
    return sigma * rng.normal(size=n) - sigma**2 / 2


def test_answers_are_unbiased_and_their_intervals_hold_without_being_wide():
    found = [verdict(seed, lognormal)[0] for seed in range(500)]
    values, (low, high) = np.exp([x.log_value for x in found]), np.exp([x[1] for x in found]).T
    assert abs(values.mean() - 1) < 4 * values.std() / 500**0.5 < 0.01
    assert np.mean((low < 1) & (high > 1)) > 0.93 and np.mean(high - low) < 2 * 2.3 * values.std()
    assert 0.03 < np.median([x.relative_error for x in found]) < 0.05
    assert np.mean([bool(x.warnings) for x in found]) < 0.05


def wild_at(last):
    return lambda rng, n, n_rep, call: lognormal(rng, n, n_rep, call, 800 if call == last else 25)


def test_the_final_runs_have_their_own_noise_and_no_say_in_their_number():
    calm, calls = verdict(0, lognormal)
    wild, same_calls = verdict(0, wild_at(len(calls)))
    assert same_calls == calls and len({key for key, _ in calls}) == len(calls) > 1
    assert not calm.warnings and "spread more than the pilot's" in wild.warnings[0]
    assert "smaller target_error" in wild.warnings[0]


def test_when_the_time_has_run_out_the_advice_is_more_time():
    last = len(verdict(0, lognormal)[1])
    found, _ = verdict(0, wild_at(last), last=last)
    assert "Raise max_time" in found.warnings[0] and "carry the estimate" in found.warnings[-1]
    assert not any("target_error" in warning for warning in found.warnings)


@pytest.mark.parametrize("check", [(math.log(5), math.log(2)), (-9.0, -10.0, -5.0)])
def test_a_check_that_disagrees_comes_first_and_widens_the_interval(check):
    found, _ = verdict(0, lognormal, check)
    assert found.warnings[0].startswith("The estimates disagree: the exploration gives")
    assert found.log_interval[0] <= min(check[0], 0) < max(check[0], 0) < found.log_interval[1]


def test_an_answer_that_nothing_checks_says_so():
    assert "unchecked" in verdict(0, lognormal, ())[0].warnings[0]


def test_if_no_run_reaches_b_there_is_no_answer():
    with pytest.raises(ValueError, match="No run reached B"):
        verdict(0, lambda rng, n, *_: np.full(n, -np.inf))
