"""The weighted ensemble: its flux, and what it says of a level."""

import math
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jams
from experiments import misleading
from jams.learning.chart import charted
from jams.learning.ensemble_trainer import EnsembleTrainer
from jams.learning.near_misses import Endings, near_misses
from jams.learning.refiner import Refiner
from jams.learning.steppers import stepper_for
from jams.policy import POLICY
from tests.helpers import DRIFT_8, KEY, walk


def explored(problem, key=KEY):
    trainer = EnsembleTrainer(stepper_for(problem, None).seeded(key))
    trainer.explore(lambda text: None)
    return trainer


def test_the_flux_is_p_and_a_good_level_is_balanced():
    trainer = explored(walk())
    assert trainer.flux.log_p == pytest.approx(math.log(DRIFT_8), abs=0.3)
    assert trainer.imbalance < 6
    x, log_q = trainer.survey.walkers.features[:, 0], trainer.survey.log_q
    assert np.polyfit(x[x > 0.5], log_q[x > 0.5], 1)[0] == pytest.approx(8, rel=0.15)


def test_a_level_that_leads_the_wrong_way_is_not():
    problem, truth = misleading.ring(near=17.0, far=14.0)
    trainer = explored(problem)
    assert trainer.flux.log_p == pytest.approx(math.log(truth), abs=0.7)
    assert trainer.imbalance > 1e4


def test_a_second_way_that_carries_nothing_does_not_count_against_a_level():
    """One exploration's figure is noisy: it ranges from 5 to 25."""
    problem, truth = misleading.ring(near=10.0, far=30.0)
    trainers = [explored(problem, key) for key in jax.random.split(KEY, 7)]
    assert [x.flux.log_p for x in trainers] == pytest.approx([math.log(truth)] * 7, abs=0.7)
    assert np.median([x.imbalance for x in trainers]) < 15
    assert max(x.imbalance for x in trainers) < POLICY.spending.hiding_imbalance


def test_a_chart_drops_what_is_fast_or_conserved_whatever_its_units():
    rng = np.random.default_rng(0)
    slow, (fast, later) = rng.normal(size=2000), 1e6 * rng.normal(size=(2, 2000))
    moved = slow + 0.1 * rng.normal(size=2000)
    before, after = (
        np.stack([x, 5 - x, y, 0 * x + 3], 1) for x, y in ((slow, fast), (moved, later))
    )
    places = charted(rng, before, after)(after)
    assert places.shape == (2000, 1) and abs(np.corrcoef(places[:, 0], moved)[0, 1]) > 0.999


def test_a_periodic_chain_shows_all_its_states():
    def step(key, x):
        return x + jnp.array([jnp.where(jax.random.uniform(key) < 0.48, 1, -1), 1 - 2 * x[1]])

    sets = (lambda x: x[0] == 0, lambda x: x[0] == 120)
    trainer = explored(jams.Problem(step, jnp.array([1, 0]), lambda x: x[0], *sets))
    trainer.ensemble.interval = 20
    moves = [trainer.ensemble.look(adapting=False) for _ in range(60)]
    assert 0.3 < np.mean([x.before.state[:, 1] != x.after.state[:, 1] for x in moves]) < 0.7


@pytest.mark.long
def test_a_level_does_not_sink_while_no_trial_has_reached_b(monkeypatch):
    problem, truth = misleading.birth_and_death()
    trials = Refiner._trials

    def none_in_b(self, level, walkers):
        found = trials(self, level, walkers)
        return found._replace(usable=found.usable & ~found.ended.any(axis=1))

    monkeypatch.setattr(Refiner, "_trials", none_in_b)
    refiner = explored(problem).refiner
    refiner.one_round()
    assert abs(refiner.history[0].predicted_log_p - math.log(truth)) < 2


@pytest.mark.long
def test_the_level_does_not_sink_at_a_pass_that_the_ensemble_stops_crossing():
    """At the top of a pass, q is about 1/2."""
    key = jax.random.fold_in(jax.random.key(29), zlib.crc32(b"estimate: exploring"))
    trainer = EnsembleTrainer(stepper_for(misleading.ring()[0], None).seeded(key))
    trainer.explore(lambda text: None)
    level = trainer.train(lambda text: None, lambda: False).problem.level
    assert abs(level(np.array([18, 18])) - np.log(0.5)) < 1


def test_near_misses_get_the_slope_of_a_gaussian_tail():
    level = np.linspace(-6, 8, 2000)
    found = near_misses(Endings(2 * level + 7, -(level**2) / 2, level > 5))
    assert found.threshold == pytest.approx(17, abs=0.02)
    assert found.slope == pytest.approx(5 / 2, rel=0.1)


def test_no_miss_is_near_if_the_level_misleads_about_the_ends():
    level = np.linspace(-6, 8, 2000)
    assert near_misses(Endings(-abs(level - 2.5), -(level**2) / 2, level > 5)) is None


def test_an_end_in_a_that_is_far_from_b_counts_for_nothing_beside_p():
    found = near_misses(Endings(np.array([0.0, 3.0]), np.log([1, 1e-6]), np.array([False, True])))
    assert found.log_q(0.0) == pytest.approx(2 * math.log(1e-6), rel=1e-3)
