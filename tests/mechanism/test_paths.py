"""Reactive paths, transition states and observables, on a chain whose answers are exact.

It walks on 0 to 12, up a slope to 6 and down again. A is 0 to 2, and B is 12.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jams
from jams.mechanism.paths import ReactivePaths
from jams.mechanism.sampling import Source, draw_paths
from jams.questions.along_paths import from_last_exit
from tests.helpers import KEY
from tests.pages import run_page

pytestmark = pytest.mark.quickly_compiled

UP = np.array([0.35] * 6 + [0.5] + [0.65] * 6)
SETS = (lambda x: x <= 2, lambda x: x == 12)
STEPS = {"steps": jams.observables.duration()}


def step(key, x):
    return jnp.maximum(x + jnp.where(jax.random.uniform(key) < jnp.asarray(UP)[x], 1, -1), 0)


def plain_step(rng, x):
    return max(x + (1 if rng.random() < UP[x] else -1), 0)


PROBLEMS = {
    "jax": jams.Problem(step, 0, abs, *SETS),
    "external": jams.external_problem(plain_step, 0, abs, *SETS),
}
BOTH = pytest.mark.parametrize("kind", ["jax", pytest.param("external", marks=pytest.mark.long)])


@functools.cache
def exact():
    """The committor from 3 to 11, and the mean steps from 3 to B of the paths that get there."""
    moves = np.diag(UP[3:11], 1) + np.diag(1 - UP[4:12], -1)
    q = np.linalg.solve(np.eye(9) - moves, UP[11] * np.eye(9)[-1])
    return q, np.linalg.solve(np.eye(9) - moves, q)[0] / q[0]


def assert_near(found, truth, power):
    assert abs(found.mean - truth) < 4 * found.std_error < power * truth


@functools.cache
def from_a_narrower_a(kind):
    """Runs of eight replicas differ so much that only a draw by their weights is right."""
    given = PROBLEMS[kind]
    splitting = dataclasses.replace(given, x0=1, in_a=lambda x: x == 0)
    options = {"max_path_length": 10**6, "executor": None, "n_workers": None}
    source = Source(splitting, given, 0.5, "s", 8, 400, options)
    return ReactivePaths(*draw_paths(KEY, source, 600), source, KEY)


@BOTH
def test_paths_run_from_the_last_exit_to_b_and_have_the_right_law(kind):
    paths = from_a_narrower_a(kind)
    assert all(x[0] == 3 and x[-1] == 12 and x.min() == 3 for x in paths)
    assert all((abs(np.diff(x)) == 1).all() for x in paths)
    np.testing.assert_array_equal(paths.durations, [(len(x) - 1) / 2 for x in paths])
    assert_near(paths.mean(paths.durations), exact()[1] / 2, power=0.25)
    assert paths.mean(lambda x: [len(x) - 1, 1]).mean[0] == pytest.approx(
        2 * paths.durations.mean()
    )
    assert 50 < paths.n_independent < 600 and paths[paths.runs == paths.runs[0]].n_independent == 1
    assert "independent" in str(paths) and len(paths[:7].plot().lines) == 7


@BOTH
def test_transition_states_have_a_committor_near_one_half(kind):
    paths = from_a_narrower_a(kind)
    found = paths.transition_states(12, n_shots=400, tolerance=0.1)
    q = exact()[0][np.array(found.states) - 3]
    assert len(found) >= 9 and (abs(q - 0.5) < 0.1).all()
    assert (abs(found.committor - q) < 4 * found.std_error).all()
    assert [paths[i][t] for i, t in zip(found.path, found.frame, strict=True)] == found.states


@BOTH
@pytest.mark.parametrize("n_runs", [pytest.param(8, marks=pytest.mark.long), 64])
def test_observables_are_of_the_part_after_the_last_exit(kind, n_runs):
    given = PROBLEMS[kind]
    observables = {"steps": from_last_exit(STEPS["steps"], given), "time": STEPS["steps"]}
    narrower = dataclasses.replace(given, in_a=lambda x: x == 0)
    sizes = {"n_rep": 3200 // n_runs, "k": 4, "n_runs": n_runs, "n_exits": 8}
    found = jams.transition_time(KEY, narrower, observables=observables, **sizes)
    assert_near(found.observables["steps"], exact()[1], power=0.15)
    assert found.observables["time"].mean == pytest.approx(found.reactive_time.mean)
    assert "steps" in str(found).splitlines()[-3]


@pytest.mark.long
def test_both_answers_have_paths_and_a_time_has_observables():
    def longer(s, x):
        return s > np.array([0, 1000])

    tail = jams.Observable(lambda x: 0, lambda s, x: s + 1, longer)
    time = jams.estimate_time(KEY, PROBLEMS["jax"], observables=STEPS | {"tail": tail})
    assert_near(time.observables["steps"], exact()[1], power=0.3)
    np.testing.assert_allclose(time.observables["tail"].mean, [1, 0])
    for answer in (time, jams.estimate(KEY, dataclasses.replace(PROBLEMS["jax"], x0=3))):
        assert_near(answer.paths.mean(answer.paths.durations), exact()[1], power=0.4)
        assert len(answer.paths) == 100 and answer.paths.n_independent > 20
    assert len(time.sample_paths(5, n_runs=3, n_rep=50)) == 5


@pytest.mark.long
def test_a_record_that_is_too_short_loses_no_path(monkeypatch):
    source = from_a_narrower_a("jax")._source._replace(n_runs=20)
    whole = draw_paths(KEY, source, 30)
    monkeypatch.setattr(jams.mechanism.sampling, "_FIRST_LENGTH", 16)
    np.testing.assert_array_equal(draw_paths(KEY, source, 30).durations, whole.durations)


def test_what_is_refused():
    paths = from_a_narrower_a("jax")
    with pytest.raises(TypeError, match="observables must be a dict"):
        jams.estimate_time(KEY, PROBLEMS["jax"], observables={"x": abs})
    with pytest.raises(ValueError, match="a row for each of 600"):
        paths.mean([1, 2])
    with pytest.raises(ValueError, match=r"ends in \.dcd"):
        paths.save("paths.txt")
    with pytest.raises(TypeError, match="have atoms"):
        paths.save("paths.dcd")


def test_the_page_s_channels_have_the_shares_that_their_barriers_give():
    """The channels are alike but for 0.18 in their barriers, so the odds are near exp(8 * 0.18)."""
    paths = run_page("docs/mechanism.md")["paths"]
    upper = paths.mean(lambda path: path[:, 1].mean() > 0)
    assert abs(upper.mean - 1 / (1 + np.exp(8 * 0.18))) < 4 * upper.std_error < 0.3
