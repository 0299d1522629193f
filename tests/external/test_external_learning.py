"""Learning a level where workers take the steps."""

import dataclasses
import math
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jams
from experiments import chemistry
from jams.engine import Place
from jams.learning.basin import settled
from jams.learning.forms import forms_for
from jams.learning.molecular import default_features
from jams.learning.plain_forms import tables_of
from jams.learning.steppers import stepper_for
from jams.remote import server
from notebooks import dipeptide
from tests.helpers import KEY, tune
from tests.pages import ROOT


def ruin(top=12):
    def step(rng, x):
        return {"at": x["at"] + (1 if rng.random() < 0.3 else -1)}

    sets = (lambda x: x["at"] == 0, lambda x: x["at"] == top)
    return jams.external_problem(step, {"at": 1}, lambda x: 0.0, *sets)


@pytest.fixture
def threads():
    with ThreadPoolExecutor(1) as executor:
        yield executor


def test_trials_and_walks_do_not_depend_on_where_they_are_cut(monkeypatch, threads):
    def work():
        with stepper_for(ruin(), None, executor=threads).seeded(KEY, 8) as stepper:
            starts = stepper.as_rows([{"at": x} for x in range(3, 11)])
            walkers = stepper.walked(stepper.at(starts), 5, False)
            return walkers[1:], stepper.trials(stepper.blank(None), starts, 1.0, None)[0]

    whole = work()
    monkeypatch.setattr(server, "SLICE", -1.0)
    jax.tree.map(np.testing.assert_array_equal, work(), whole)


def test_trials_on_workers_estimate_the_mean_of_q_after_them(threads):
    """With the level log q = -x, a trial is one step."""
    with stepper_for(ruin(), None, executor=threads).seeded(KEY, 8) as stepper:
        ramp = [np.array([[x]], np.float32) for x in (1, -1.01)], [np.zeros(1, np.float32)] * 2
        level = dataclasses.replace(
            stepper.blank(None), network=jams.learning.network.Perceptron(*ramp)
        )
        probes = stepper.trials(level, stepper.as_rows([{"at": 5}] * 8), 1.0, None)[0]
    log_q = -1.01 * probes.end[..., 0] - 1
    found = np.exp(probes.log_weight + log_q).sum(axis=1).mean()
    assert found == pytest.approx(0.3 * math.exp(-7.06) + 0.7 * math.exp(-5.04), rel=0.03)


def test_a_clock_in_the_state_is_left_out_of_a_time_s_features(threads):
    def step(rng, x):
        return 0.5 * x[0] + rng.normal(), x[1] + rng.exponential(), x[2] + 1

    problem = jams.external_problem(step, (0.0, 0.0, 0), lambda x: x[0], bool, lambda x: False)
    with stepper_for(problem, None, executor=threads).seeded(KEY, 64) as stepper:
        _, memory = settled(stepper, stepper.at(stepper.first_states()), lambda text: None)
    assert stepper.seen.tolist() == [True, False, False] and memory <= 4


def test_rounding_that_depends_on_a_worker_s_past_is_no_hidden_noise():
    calls = []

    def step(rng, x):
        calls.append(None)
        return x - 0.3 + rng.normal() + 1e-13 * len(calls)

    problem = jams.external_problem(step, 1.0, float, lambda x: x < -9, lambda x: x > 9)
    assert jams.direct_mc(KEY, problem, n_runs=2, n_workers=2).n_steps.min() > 0


@pytest.mark.long
def test_learn_level_on_dask_finds_the_committor_and_its_file_serves_jax(tmp_path):
    from distributed import Client

    local = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with Client(**local) as client:
        learned = jams.learn_level(KEY, ruin(), n_rounds=2, n_states=128, n_runs=2, executor=client)
    learned.save(tmp_path / "ruin.level")
    twin = jams.Problem(lambda key, x: x, {"at": 1}, lambda x: 0, lambda x: False, lambda x: False)
    for problem in (learned.problem, jams.load_level(tmp_path / "ruin.level", twin).problem):
        for x in (2, 6, 10):
            log_q = math.log(((7 / 3) ** x - 1) / ((7 / 3) ** 12 - 1))
            assert problem.level({"at": np.int32(x)}) == pytest.approx(log_q, abs=0.5)


@pytest.mark.long
def test_a_well_with_inertia_in_plain_python_and_its_folder(tmp_path):
    """Its twin in JAX crosses often enough for direct simulation to give the reference."""
    step = jams.dynamics.underdamped_langevin(
        lambda x: (x**2 - 1) ** 2, beta=7, friction=0.2, dt=0.2
    )
    twin = jams.Problem(step, (-1.0, 0.0), lambda s: s[0], lambda s: False, lambda s: s[0] > 0.9)
    steps = {"steps": jams.observables.duration()}
    direct = jams.direct_mc(KEY, twin, n_runs=2000, observables=steps)
    truth = jams.summarize(direct).observables["steps"].mean
    problem, settings = chemistry.well(7, 0.2, 0.2), {"target_error": 0.2, "out": tmp_path}
    answer = jams.estimate_time(KEY, problem, **settings)
    assert abs(answer.time / truth - 1) < 4 * answer.relative_error < 1 and not answer.warnings
    assert answer.problem.in_a((-1.0, 0.0)) and not answer.problem.in_a((-1.0, 1.2))
    assert jams.estimate_time(KEY, problem, **settings).time == answer.time


@pytest.mark.long
def test_slow_steps_get_a_forecast_and_few_exits(monkeypatch, capsys):
    def step(rng, x):
        time.sleep(0.002)
        return max(x + (1 if rng.random() < 0.4 else -1), 0)

    tune(monkeypatch, "slow", exit_seconds=0.1)
    problem = jams.external_problem(step, 0, abs, lambda x: x == 0, lambda x: x == 4)
    answer = jams.estimate_time(KEY, problem, target_error=0.3)
    truth = sum((1.5 ** (i + 1) - 1) / 0.2 for i in range(4))
    assert abs(answer.time / truth - 1) < 4 * answer.relative_error < 1.5
    assert answer.options["n_exits"] < 50 and answer.n_steps < 8000 and answer.learned is None
    assert "jams expects this to take" in capsys.readouterr().err


def test_openmm_is_turned_round_and_has_the_features_of_its_twin_in_jax():
    problem, rng = chemistry.dipeptide(), np.random.default_rng(0)
    step, x = problem.step, problem.step.shaken(rng, problem.x0)
    assert step.memory == pytest.approx(10)
    step._integrator.setFriction(1e-12)
    back = step(rng, step.turned(step(rng, x)))
    np.testing.assert_allclose(back.positions, x.positions, atol=1e-6)
    both = (problem, dipeptide.problem())
    ours, theirs = (forms_for(p).tables_of(default_features(p)) for p in both)
    jax.tree.map(np.testing.assert_array_equal, ours, theirs)


@pytest.mark.long
def test_ase_is_heated_for_one_walk_only(threads):
    def kelvin(walkers):
        return stepper.mean_of(lambda atoms: atoms.get_temperature(), walkers.state)

    problem = chemistry.adatom(friction=0.05)
    with stepper_for(problem, None, executor=threads).seeded(KEY, 16) as stepper:
        starts = stepper.at(stepper.shaken(stepper.first_states()))
        hot, cold = (stepper.walked(starts, 3, True, heat=x) for x in (3.0, 1.0))
        assert (starts.place == Place.IN_A).all()
        np.testing.assert_allclose([*map(kelvin, (starts, hot, cold))], [500, 1500, 500], rtol=0.2)


def test_a_site_s_features_are_the_same_in_each_direction_and_its_level_of_version_3_opens():
    problem = chemistry.adatom()
    features, x, y = default_features(problem), problem.x0.copy(), problem.x0.copy()
    for atoms, way in ((x, [1, 0, 0]), (y, [0, -1, 0])):
        atoms.positions[-1] += 0.5 * np.array(way)
        atoms.set_velocities(np.eye(28)[:, -1:] * [way] * 0.05)
    assert tables_of(features).atoms.tolist() == [27]
    np.testing.assert_allclose(features(x), features(y), atol=1e-3)
    np.testing.assert_allclose(features(x)[:2], [0.5, 0.05], atol=1e-6)
    learned = jams.load_level(ROOT / "tests/fixtures/adatom-v3.level", problem).problem
    assert learned.level(x) == pytest.approx(-7.02, abs=0.02)  # As when it was saved.
    assert learned.level(x) > learned.level(problem.x0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"problem": dataclasses.replace(ruin(), x0=np.zeros(5000))},
            "too many. Pass a function as features",
        ),
        ({"features": 3}, "features must be a function"),
        ({"features": lambda x: "text"}, "features must return at least one number"),
        ({"features": lambda x: [0.0] * x["at"]}, "the same count of numbers"),
        ({"network": lambda u: u[0]}, "network needs JAX"),
    ],
)
def test_what_is_refused(options, message, threads):
    with pytest.raises((TypeError, ValueError, jams.external.StepError), match=message):
        jams.learn_level(KEY, **{"problem": ruin(), "executor": threads} | options)
