"""The weighted ensemble: its flux, and what it says of a level."""

import math
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jams
from experiments import misleading
from jams.learning.charting import charted
from jams.learning.refining import Refiner
from jams.learning.teaching import Teacher
from tests.helpers import DRIFT_8, KEY, walk


def explored(problem):
    teacher = Teacher(KEY, problem, None, recurrent=False)
    teacher.explore(lambda text: None)
    return teacher


def test_the_flux_is_p_and_a_good_level_is_balanced():
    teacher = explored(walk())
    assert teacher.flux.log_p == pytest.approx(math.log(DRIFT_8), abs=0.3)
    assert teacher.imbalance < 6
    x, log_q = teacher.survey.walkers.features[:, 0], teacher.survey.log_q
    assert np.polyfit(x[x > 0.5], log_q[x > 0.5], 1)[0] == pytest.approx(8, rel=0.15)


@pytest.mark.parametrize(("near", "far", "hides"), [(17.0, 14.0, True), (10.0, 30.0, False)])
def test_a_level_that_leads_the_wrong_way_is_not(near, far, hides):
    problem, truth = misleading.ring(near, far)
    teacher = explored(problem)
    assert teacher.flux.log_p == pytest.approx(math.log(truth), abs=0.7)
    assert teacher.imbalance > 1e4 if hides else teacher.imbalance < 15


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
    teacher = explored(jams.Problem(step, jnp.array([1, 0]), lambda x: x[0], *sets))
    teacher.ensemble.interval = 20
    moves = [teacher.ensemble.look(adapting=False) for _ in range(60)]
    assert 0.3 < np.mean([x.before.state[:, 1] != x.after.state[:, 1] for x in moves]) < 0.7


@pytest.mark.long
def test_a_level_does_not_sink_while_no_trial_has_reached_b(monkeypatch):
    problem, truth = misleading.birth_and_death()
    trials = Refiner._trials

    def none_in_b(self, level, walkers):
        found = trials(self, level, walkers)
        return found._replace(usable=found.usable & ~found.in_b.any(axis=1))

    monkeypatch.setattr(Refiner, "_trials", none_in_b)
    refiner = explored(problem)._new_refiner()
    refiner.one_round()
    assert abs(refiner.history[0].predicted_log_p - math.log(truth)) < 2


@pytest.mark.long
def test_the_level_does_not_sink_at_a_pass_that_the_ensemble_stops_crossing():
    """With this key it did, and the answer was 15% low. At the top of a pass, q is about 1/2."""
    key = jax.random.fold_in(jax.random.key(29), zlib.crc32(b"estimate: exploring"))
    teacher = Teacher(key, misleading.ring()[0], None, False)
    teacher.explore(lambda text: None)
    level = teacher.teach(lambda text: None, lambda: False).problem.level
    assert abs(level(np.array([18, 18])) - np.log(0.5)) < 1
