"""Workers that die, steps that raise or hang, and drivers that are killed."""

import dataclasses
import functools
import os
import pickle
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import distributed
import jax
import numpy as np
import pytest

import jams
from jams.external import StepError
from jams.studies import stop_conditions
from tests.helpers import long_cases
from tests.plain_models import drift, drift_step

KEY, SMALL = jax.random.key(0), dict(n_rep=40, k=5, n_runs=4)


@pytest.fixture(scope="module")
def undisturbed():
    return jams.run(KEY, drift(), **SMALL)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    where = dict(
        host="127.0.0.1", dashboard_address=None, local_directory=tmp_path_factory.mktemp("dask")
    )
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **where) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def dying_once(mark):
    def step(rng, x):
        if x > 1.5 and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return drift_step(rng, x)

    return drift(step)


@pytest.mark.parametrize("on_dask", long_cases([False, True], True))
def test_a_killed_worker_costs_only_its_segments(on_dask, undisturbed, tmp_path, request):
    executor = request.getfixturevalue("client") if on_dask else None
    result = jams.run(KEY, dying_once(tmp_path / "died"), executor=executor, **SMALL)
    assert (tmp_path / "died").exists()
    np.testing.assert_array_equal(result.log_p, undisturbed.log_p)
    np.testing.assert_array_equal(result.n_steps, undisturbed.n_steps)


def failing(how, **options):
    def step(rng, state):
        state[0] = drift_step(rng, before := state[0])
        return how() if before > 1.5 else state

    sets = (lambda s: s[0] < 0.1, lambda s: s[0] > 1.9)
    return jams.external_problem(step, [1.0], lambda s: s[0], *sets, **options)


def test_an_error_shows_its_traceback_and_keeps_its_state():
    with pytest.raises(StepError, match=r"(?s)ZeroDivisionError.*in step.*1 / 0") as caught:
        jams.run(KEY, failing(lambda: 1 / 0), **SMALL)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    assert 1.5 < caught.value.state[0] < 1.9


@pytest.mark.parametrize(
    ("how", "words"),
    [(lambda: time.sleep(60), "longer than timeout=1"), (lambda: os._exit(1), "crashed")],
)
def test_a_segment_that_hangs_or_always_crashes_fails_the_call(how, words):
    with pytest.raises(StepError, match=words) as caught:
        jams.run(KEY, failing(how, timeout=1), **SMALL)
    assert 0.1 < caught.value.state[0] < 1.9


def test_a_study_goes_on_after_an_error_and_refuses_other_code(undisturbed, tmp_path, monkeypatch):
    flag, out = tmp_path / "broken", tmp_path / "study"

    def step(rng, x):
        return drift_step(rng, x) / (x < 1.6 or not (flag.exists() and out.exists()))

    flag.touch()
    with ThreadPoolExecutor(1) as thread:
        study = functools.partial(jams.study, KEY, out=out, executor=thread, **SMALL)
        with pytest.raises(StepError):
            study(drift(step))
        assert list(out.glob("_checkpoint-*"))
        flag.unlink()
        np.testing.assert_array_equal(study(drift(step)).result.log_p, undisturbed.log_p)
        assert not list(out.glob("_checkpoint-*"))
        with pytest.raises(ValueError, match="in_b differs"):
            study(drift(step, top=1.8))
        with pytest.raises(ValueError, match="x0 differs"):
            study(dataclasses.replace(drift(step), x0=1.1))
    monkeypatch.setattr(pickle, "loads", None)
    assert jams.summarize(out).n_runs == 4


DRIVER = f"""
import os, time, jax, jams.studies.stop_conditions
jams.studies.stop_conditions.SECONDS_BETWEEN_SAVES = 0.2

def step(rng, x):
    open(f"worker-{{os.getpid()}}", "w").close()
    time.sleep(0 if os.path.exists("hurry") else 0.005)
    return x - 0.1 + 0.025**0.5 * rng.standard_normal()

problem = jams.external_problem(step, 1.0, lambda x: x, lambda x: x < 0.1, lambda x: x > 1.9)
jams.study(jax.random.key(0), problem, out="study", **{SMALL})
"""


def is_running(pid):
    status = Path(f"/proc/{pid}/stat")
    return status.exists() and status.read_text().split()[2] != "Z"


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.long
def test_a_killed_driver_leaves_no_workers_and_resumes(undisturbed, tmp_path):
    assert stop_conditions.SECONDS_BETWEEN_SAVES <= 30
    command = [sys.executable, "-c", DRIVER]
    with subprocess.Popen(command, cwd=tmp_path) as driver:
        while driver.poll() is None and not list(tmp_path.glob("study/_checkpoint-*")):
            time.sleep(0.1)
        time.sleep(1)
        driver.kill()
    assert driver.returncode == -signal.SIGKILL
    workers, deadline = [x.name[7:] for x in tmp_path.glob("worker-*")], time.monotonic() + 20
    while any(map(is_running, workers)) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert workers and not any(map(is_running, workers))
    (tmp_path / "hurry").touch()
    subprocess.run(command, cwd=tmp_path, check=True)
    np.testing.assert_array_equal(jams.load(tmp_path / "study").log_p, undisturbed.log_p)


@pytest.mark.long
def test_dask_makes_the_runs_of_a_jax_problem(client, tmp_path):
    problem, options = jams.models.drift(), dict(n_rep=40, n_runs=300)
    found = jams.study(KEY, problem, executor=client, out=tmp_path, **options).result
    np.testing.assert_array_equal(found.log_p, jams.run(KEY, problem, **options).log_p)


@pytest.mark.long
def test_dask_scores_a_static_problem(client):
    driver = os.getpid()

    def score(u):
        assert os.getpid() != driver
        return u.sum(axis=1) / 2

    problem = jams.static_problem(KEY, score, 3.0, 4, callback=True, executor=client)
    found = jams.summarize(jams.run(KEY, problem, n_rep=200, n_runs=30))
    assert abs(found.mean - 1.349898e-3) < 4 * found.std_error < 4e-4
