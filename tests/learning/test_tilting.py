"""A tilt changes the variance, and nothing that is estimated."""

import dataclasses
import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jams
from experiments.quadrature import Line
from jams.cli import main
from jams.engine import Tilt, make_plan
from jams.learning.tilt_rule import Guide
from jams.learning.tilt_search import Setting, Variant
from jams.learning.tilts import steered_by
from jams.studies.identity import describe_study
from tests.helpers import DRIFT_8, DRIFT_24, KEY, assert_mean, walk
from tests.pages import ROOT

pytestmark = pytest.mark.quickly_compiled
LINE = Line(lambda x: x - 0.1, (0.2 / 3) ** 0.5, 0.1, 1.9)


def _wavy(c, x):
    return c[0] * (x - c[1]) + c[2] * jnp.sin(5 * x)


def committor(slope, zero=2.0, waves=0.0):
    """They share a compilation."""
    return Partial(_wavy, np.array([slope, zero, waves]))


def thinned(problem, kept, coarse):
    log_p = np.log(LINE.total(LINE.above, 1.0)) - 4 * coarse  # A gate that four replicas can pass.
    new = tuple(map(np.asarray, (log_p, kept, coarse)))
    return eqx.tree_at(lambda p: (p.level.log_p, p.level.kept, p.level.coarse), problem, new)


@pytest.mark.parametrize(
    ("log_q", "thinning"),
    [
        (committor(3), (1.0, False)),
        (committor(-1, -2), (1.0, False)),
        (committor(4, 1.6, 0.4), (0.3, False)),
        (committor(4, 1.6, 0.4), (0.5, True)),
    ],
    ids=["right", "upside down", "wavy and thinned", "wavy and coarse"],
)
@pytest.mark.parametrize(
    "options",
    [{}, {"branching_rule": jams.rules.Preferential(jnp.exp), "record": jams.Record(paths=1)}],
    ids=["classical", "unequal weights"],
)
def test_estimates_and_records_are_those_of_the_original_chain(log_q, thinning, options):
    fast = thinned(jams.tilted(jams.models.drift(3), log_q, strength=0.5), *thinning)
    observables = {"duration": jams.observables.duration()}
    result = jams.run(KEY, fast, n_rep=4, n_runs=50_000, observables=observables, **options)
    assert_mean(result.p, LINE.total(LINE.above, 1.0), power=0.15)
    assert_mean(result.observables["duration"], LINE.total(np.ones_like, 1.0), power=0.15)
    if paths := result.paths:
        in_b = np.exp(paths.log_weight) * paths.in_b
        np.testing.assert_allclose(in_b.sum(axis=1), result.p, rtol=1e-4)


def test_a_light_path_must_win_a_lottery_to_arrive_and_a_heavy_one_is_not_thinned():
    guide = Guide(committor(1), 1.0, log_p=-4.5, kept=0.125, coarse=True)
    last = Tilt(jnp.log(jnp.array([0.01, 1, 4, 100])), *[0.0] * 5)
    arrived, survival = guide._arrival(last, jnp.zeros(4))
    assert arrived.tolist() == [False, True, True, True]
    np.testing.assert_allclose(survival, [0.01, 0.125, 0.5, 1], rtol=1e-5)


@pytest.mark.long
def test_a_well_on_the_way_to_b_does_not_spread_the_weights():
    """A path stays there for some 1,000 steps, and the committor's ripples would steer each one."""

    def mean(x, xp=np):
        well = 1 / (1 + xp.exp(8 * (1.5 - x)))
        return x - 0.1 * (1 - well) - 0.16 * (x - 2.5) * well

    def log_q(x):
        return 7 * jnp.minimum(x - 1.5, 0) - 0.7 + 0.15 * jnp.sin(7 * x)

    line = Line(mean, 0.17, 0.1, 3.5)
    step = jams.dynamics.gaussian_step(lambda x, normal: mean(x, jnp) + 0.17 * normal)
    problem = jams.Problem(step, 1.0, lambda x: x, lambda x: x < 0.1, lambda x: x > 3.5)
    truth = line.total(line.above, 1.0)
    fast = steered_by(problem, log_q, Setting(1.0, Variant.THINNED), np.log(truth))
    result = jams.run(KEY, fast, n_rep=64, k=16, n_runs=2000)
    assert_mean(result.p, truth, power=0.15)
    assert result.p.max() < 10 * truth


def test_a_path_that_has_arrived_is_not_steered_while_it_is_much_heavier():
    step = jams.models.drift(3).step
    guide = Guide(committor(1, zero=1.5), 1.0, log_p=-1.0, kept=1.0, coarse=False)
    steer = jax.jit(lambda last: guide.steer(step, jnp.array(1.0), last, jnp.zeros(())))
    tilt, steered = Tilt(*jnp.array([0.0, 0, 1, -1, 1]), False), []
    for log_ratio in (0.0, 0.8, 1.2, 3.0, 0.8, -2.0):
        tilt = steer(tilt._replace(log_ratio=jnp.array(log_ratio)))
        steered.append(bool(tilt.shift > 0))
    assert steered == [True, True, False, False, True, True]


def test_nothing_is_left_to_runs_too_rare_to_see():
    """A path that first falls gets heavy. Such paths hold 0.6% of p, and all of the duration."""
    fast = jams.tilted(jams.models.drift(24), committor(24), strength=1.0)
    observables = {"duration": jams.observables.duration()}
    result = jams.direct_mc(KEY, fast, n_runs=50_000, n_paths=100, observables=observables)
    assert_mean(result.p, DRIFT_24, power=0.004)
    duration = LINE._replace(sigma=(0.2 / 24) ** 0.5).total(np.ones_like, 1.0)
    assert_mean(result.observables["duration"], duration, power=0.02)


@pytest.mark.long
def test_trials_take_a_good_tilt_and_drop_a_bad_one():
    problem = jams.models.drift(8)
    good, bad = (jams.tilted(problem, q) for q in (committor(8), committor(-8, 0, 3)))
    assert good.strength >= 0.85 and "strength" in good.trials.tried[0].name
    assert bad.strength == 0 and bad.level == problem.level and "own level" in str(bad.trials)

    cases = {"tilted": good, "plain": bad}
    studies = jams.compare(KEY, cases, n_rep=100, n_runs=128).studies
    assert_mean(studies["tilted"].result.p, DRIFT_8, power=0.06)
    fast, plain = (study.summary.variance_times_cost for study in studies.values())
    assert fast < plain / 30


@pytest.mark.long
def test_a_level_of_version_1_is_tilted_from_the_command_line(capsys):
    level = str(ROOT / "tests/fixtures/drift-v1.level")
    assert main(["run", "drift", "--tilt"]) == 2 and "--level" in capsys.readouterr().err
    assert main(["run", "drift", "--level", level, "--tilt", "--runs", "200", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert abs(found["mean"] - DRIFT_8) < 4.5 * found["std_error"] < 0.05 * DRIFT_8
    assert found["variance_times_cost"] < 200


def test_a_stored_study_tells_tilts_apart():
    def fingerprint(problem):
        described = describe_study(make_plan(problem, n_rep=2), problem, {}, KEY, 1)
        return described["fingerprints"]["the problem's level"]

    tilts = [jams.tilted(jams.models.drift(), committor(8), strength=s) for s in (1, 0.5)]
    plain = dataclasses.replace(tilts[0], level=committor(8))
    assert len({*map(fingerprint, [*tilts, plain])}) == 3


def test_every_gaussian_step_can_be_tilted():
    inertia = jams.dynamics.underdamped_langevin(jnp.sum, beta=2, friction=1, dt=0.1)
    problems = [
        jams.models.bridge(),
        jams.with_horizon(jams.models.drift(), 9),
        jams.Problem(inertia, (1.0, 0.0), lambda x: x[0], lambda x: x[0] < 0, lambda x: x[0] > 2),
    ]
    for problem in problems:
        chain = make_plan(jams.tilted(problem, lambda x: x[0] - 11, strength=1), n_rep=2).chain
        tilt = jax.jit(lambda chain=chain: chain.start(jams.engine.noise.words_of(KEY)).tilt)()
        assert tilt.shift > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((walk(step=lambda k, x: x + jax.random.laplace(k)), committor(8)), "Only Gaussian noise"),
        ((jams.models.drift(),), "or a jams.Problem and its log_committor"),
        ((jams.models.drift(), lambda x: jnp.ones(2)), "log_committor must return a scalar"),
    ],
)
def test_what_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jams.tilted(*arguments)


def test_a_users_own_step_is_tilted_as_one_of_jams_is():
    fast = jams.tilted(walk(), committor(8), strength=1.0)
    result = jams.run(KEY, fast, n_rep=100, n_runs=200)
    assert_mean(result.p, DRIFT_8, power=0.05)
