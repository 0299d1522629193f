"""`jams.estimate` on problems with exact answers."""

import dataclasses
import json
import math
import shutil
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jams
from experiments import everyday, misleading
from experiments.quadrature import Line
from jams.cli import main
from jams.estimating import execution
from jams.learning.ensemble_trainer import EnsembleTrainer
from tests import released
from tests.helpers import DRIFT_8, KEY, count_compilations, tune, walk
from tests.pages import ROOT

pytestmark = pytest.mark.quickly_compiled


def assert_right(answer, truth, error):
    assert answer.relative_error <= 1.25 * error and not answer.warnings
    assert abs(answer.p / truth - 1) < 4 * answer.relative_error
    assert answer.interval[0] < answer.p < answer.interval[1]


def test_an_event_that_is_not_very_rare_is_simulated_directly():
    answer = jams.estimate(KEY, walk(x0=1.5))
    line = Line(lambda x: x - 0.1, 0.025**0.5, 0.1, 1.9)
    assert_right(answer, line.total(line.above, 1.5), 0.05)
    assert "direct simulation" in answer.account[-1] and "exploration" not in str(answer)


def test_a_good_level_is_kept_and_study_goes_on_with_it(monkeypatch):
    tune(monkeypatch, "spending", direct_seconds=0, exploring_share=0.999)
    tune(monkeypatch, "costs", walker_look=0, kernel_step=1e-7)
    answer = jams.estimate(KEY, walk())
    assert_right(answer, DRIFT_8, 0.05)
    assert answer.learned is None and "longer than it saves" in str(answer)
    with count_compilations() as compilations:
        assert jams.estimate(KEY, walk()).p == answer.p
        more = jams.study(KEY, answer.problem, n_runs=answer.n_runs, **answer.options)
    assert not compilations
    assert more.summary.mean != answer.p  # The caller's key is still unused.


@pytest.mark.long
def test_a_way_that_the_level_hides_is_found_and_an_interrupted_call_goes_on(tmp_path, monkeypatch):
    (problem, truth), finish = misleading.ring(), execution._Execution.finish

    def interrupted(self, action):
        signal.raise_signal(signal.SIGINT)
        return finish(self, action)

    with monkeypatch.context() as patch:
        usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell may ignore it.
        patch.setattr(execution._Execution, "finish", interrupted)
        early = jams.estimate(KEY, problem, 0.07, out=tmp_path)
    assert signal.signal(signal.SIGINT, usual) is signal.default_int_handler
    assert early.stopped_by == "interrupt" and str(early).startswith("Warning: The call was inter")
    assert abs(early.p / truth - 1) < 4 * early.relative_error < 0.6

    monkeypatch.setattr(EnsembleTrainer, "__init__", None)  # It is all stored.
    answer = jams.estimate(KEY, problem, 0.07, out=tmp_path)
    assert_right(answer, truth, 0.07)
    assert "hides a way to B" in str(answer) and answer.learned.problem is answer.problem
    with pytest.raises(ValueError, match="different study"):
        jams.estimate(KEY, misleading.ring(far=13.0)[0], out=tmp_path)
    with pytest.raises(ValueError, match="another question"):
        jams.estimate_time(KEY, problem, out=tmp_path)


@pytest.mark.long
@pytest.mark.parametrize("case", [misleading.allen_cahn, lambda: misleading.birth_and_death(90)])
def test_a_tilt_is_chosen_where_it_pays(case):
    problem, truth = case()
    answer = jams.estimate(KEY, problem, 0.005)
    assert_right(answer, truth, 0.005)
    assert "tilt" in answer.account[-1]


@pytest.mark.long
def test_a_stiff_network_with_a_deadline():
    problem, truth = everyday.yeast()
    assert_right(jams.estimate(KEY, problem), truth, 0.05)


def test_without_time_it_says_so_first():
    answer = jams.estimate(KEY, walk(), max_time=1e-3)
    assert answer.stopped_by == "max_time" and answer.interval == (0, 1) and math.isnan(answer.p)
    assert str(answer).startswith("Warning: The time ran out")


def test_a_static_problem_and_a_region_that_its_score_hides():
    def score(u, hidden):
        return jnp.where(u[1] > hidden, 7.0, u[0])

    plain, hiding = (
        jams.static_problem(KEY, jax.tree_util.Partial(score, hidden=np.float32(x)), 6.5, 2)
        for x in (20.0, 6.2)
    )
    assert_right(jams.estimate(KEY, plain), stats.norm.sf(6.5), 0.05)
    answer, truth = jams.estimate(KEY, hiding), stats.norm.sf([6.5, 6.2]).sum()
    assert "disagree" in answer.warnings[0] and answer.interval[0] < truth < answer.interval[1]


@pytest.mark.long
def test_an_external_problem_is_explored_or_else_checked_by_other_runs():
    def step(rng, x):
        return type(x)(int(x) + (1 if rng.random() < 0.3 else -1))

    sets = (lambda x: int(x) == 0, lambda x: int(x) == 9)
    for x0, check in ((1, "An exploration"), ("1", "half as many replicas retired")):
        problem = jams.external_problem(step, x0, int, *sets)
        answer = jams.estimate(KEY, problem, 0.15, n_workers=1)
        assert_right(answer, (7 / 3 - 1) / ((7 / 3) ** 9 - 1), 0.15)
        assert check in str(answer)


def test_the_command(capsys, tmp_path):
    model = tmp_path / "model.py"
    model.write_text("from tests.helpers import walk\nproblem = walk()\n")
    assert main(["estimate", str(model), "--json", "--no-cache", "--target-error", "0.04"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert abs(found["p"] / DRIFT_8 - 1) < 4 * found["relative_error"] < 0.16
    assert found["options"].keys() == {"n_rep", "k"}


def test_a_folder_of_version_1_goes_on(tmp_path):
    shutil.unpack_archive(ROOT / "tests/fixtures/estimate-v1.zip", folder := tmp_path / "out")
    journal = json.loads((folder / "estimate.json").read_text())
    stored = jams.summarize(next(folder.glob("final-runs*")))
    if (
        json.loads((folder / "problem/_manifest.json").read_text())["libraries"]["jax"]
        == jax.__version__
    ):
        assert released.estimate(folder).p == pytest.approx(stored.mean, rel=1e-12)
    assert journal["version"] == 1 and abs(stored.mean / released.RUIN - 1) < 0.1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"target_error": 5}, "target_error is a fraction"),
        ({"target_error": 0}, "target_error must be positive"),
        ({"max_time": "1 h"}, "max_time must be"),
        ({"out": 3}, "out must be"),
        ({"out": ROOT / "docs"}, "in use for something else"),
        ({"features": lambda x: ()}, "features must return"),
        ({"problem": walk(x0=0.0)}, "x0 is in A.*estimate_time"),
        ({"problem": walk(step=lambda key, x: jnp.log(x - 1.5))}, "NOT_FINITE.*NaN"),
        ({"problem": None}, "problem must be"),
    ],
)
def test_what_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jams.estimate(KEY, **{"problem": walk()} | arguments)


@pytest.mark.long
def test_if_the_learning_fails_the_given_level_is_used(monkeypatch):
    train = EnsembleTrainer.train

    def upside_down(self, *arguments):
        learned = train(self, *arguments)
        problem = dataclasses.replace(learned.problem, level=lambda x: -x, z_max=math.inf)
        return dataclasses.replace(learned, problem=problem)

    monkeypatch.setattr(EnsembleTrainer, "train", upside_down)
    tune(monkeypatch, "spending", hiding_imbalance=0.0, most_passes=1)
    sets = {"x0": 1, "in_a": lambda x: x == 0, "in_b": lambda x: x == 20}
    ruin = walk(step=lambda key, x: x + jnp.where(jax.random.uniform(key) < 0.3, 1, -1), **sets)
    answer = jams.estimate(KEY, ruin)
    assert abs(answer.p * ((7 / 3) ** 20 - 1) / (7 / 3 - 1) - 1) < 4 * answer.relative_error < 0.25
    assert "the learned one did no better" in answer.warnings[0]
    assert answer.learned is None and "A level was learned" in str(answer)
