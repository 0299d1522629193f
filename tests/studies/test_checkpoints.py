"""Long runs say where they are, and lose nothing when they are stopped."""

import itertools
import json
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import jams
from jams import rules
from jams.backends import worker
from jams.common import progress
from jams.questions import exits
from jams.studies import stop_conditions
from tests import released
from tests.helpers import KEY, N, assert_same, ladder, walk
from tests.pages import ROOT

pytestmark = pytest.mark.unoptimized

WELL = ladder(0.35, start=np.eye(N)[2]).problem()


@pytest.fixture
def short_calls(monkeypatch):
    """Each compiled call takes a few turns, and a call of jams stops after a few of those."""
    monkeypatch.setattr(worker, "_FIRST_TURNS", 3)
    monkeypatch.setattr(worker, "_SECONDS_PER_CALL", 1e-4)
    monkeypatch.setattr(worker, "_BYTES_PER_SECOND", 1e20)
    monkeypatch.setattr(exits, "_SECONDS_PER_CALL", 1e-3)

    def stop_after(n):
        calls = itertools.count(1)
        monkeypatch.setattr(
            stop_conditions.Stop,
            "reason",
            lambda self: "max_time" if next(calls) % n == 0 else None,
        )

    return stop_after


def checkpoints(folder):
    return sorted(Path(folder).glob("_checkpoint-*"))


@pytest.mark.parametrize(
    "options",
    [
        {"observables": {"duration": jams.observables.duration()}},
        {"k": 5, "redraw_crossing": True, "branching_rule": rules.Preferential(abs)},
    ],
)
@pytest.mark.long
def test_runs_that_are_stopped_again_and_again_end_the_same(
    options, short_calls, monkeypatch, tmp_path
):
    sizes = {"n_rep": 40, "n_runs": 6, "chunk": 4, "pool_size": 2, "n_workers": 2} | options
    whole = jams.study(KEY, walk(), **sizes).result
    short_calls(100)
    for n_stops in range(200):
        found = jams.study(KEY, walk(), out=tmp_path, **sizes | {"n_workers": 1 + n_stops % 2})
        if found.stopped_by == "n_runs":
            break
        assert len(checkpoints(tmp_path)) == 1 and "Repeat the call" in str(found)
    assert n_stops > 3 and not checkpoints(tmp_path)
    assert_same(found.result, whole)


@pytest.mark.long
def test_both_stages_of_a_transition_time_are_resumed(short_calls, tmp_path):
    def crossing(out):
        return jams.transition_time(KEY, WELL, n_rep=20, n_runs=2, n_exits=20, out=out)

    whole, seen = crossing(None), set()
    short_calls(20)
    for _ in range(200):
        if (found := crossing(tmp_path)).stopped_by == "n_runs":
            break
        seen |= {path.name.split("-")[2] for path in checkpoints(tmp_path)}
        assert "Repeat the call" in found.warnings[-1]
    assert seen == {"alone", "left_out", "0"} and not checkpoints(tmp_path)
    assert (found.time, found.n_steps) == (whole.time, whole.n_steps)


SCRIPT = """
import sys, jax, jams
from jams.engine.schedule import compilation
from jams.studies import stop_conditions
from jams.backends import worker
from tests.helpers import KEY, walk

compilation._CPU_OPTIONS = (("xla_backend_optimization_level", 0),)
jax.config.update("jax_compilation_cache_dir", sys.argv[1] + "-cache")
stop_conditions.SECONDS_BETWEEN_SAVES = float(sys.argv[2])
worker._FIRST_TURNS, worker._SECONDS_PER_CALL, worker._BYTES_PER_SECOND = 3, 1e-6, 1e20  # Slowly.
print(jams.study(KEY, walk(), n_rep=4000, n_runs=1, out=sys.argv[1], progress=True).result.n_steps)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="It sends signals.")
@pytest.mark.long
def test_notice_and_a_kill_lose_nothing(tmp_path):
    def start(name, seconds):
        command = [sys.executable, "-c", SCRIPT, str(tmp_path / name), seconds]
        return subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.PIPE)

    def iteration():
        with zipfile.ZipFile(checkpoints(tmp_path / "study")[0]) as archive:
            names = json.loads(archive.read("facts.json"))["facts"]["names"]
            return int.from_bytes(
                archive.read(f"{names.index('parked.run.iteration')}.bin"), "little"
            )

    with start("study", "1e9") as process:
        shown = b""
        while b"level 1." not in shown:
            shown += (more := process.stderr.read1())
            assert more, shown
        process.terminate()
        process.communicate()
    assert process.returncode == -signal.SIGTERM and b"0/1 runs, level 1" in shown
    first = iteration()
    with start("study", "0") as process:
        while iteration() == first and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert iteration() > first > 0
    sizes = {"n_rep": 4000, "n_runs": 1}
    resumed = jams.study(KEY, walk(), out=tmp_path / "study", **sizes)
    assert_same(resumed.result, jams.study(KEY, walk(), **sizes).result)


FIXTURE = ROOT / "tests/fixtures" / "checkpoint-v1"


@pytest.mark.both_engines
def test_a_checkpoint_of_version_1_is_resumed(tmp_path, monkeypatch):
    """Every release must pass this, with the fixture as it is."""
    folder = Path(shutil.copytree(FIXTURE, tmp_path / "study"))
    monkeypatch.setattr("jams.studies.driver.check_same", lambda *_, but: None)  # Any JAX will do.
    adopted, resume = [], worker.Worker.resume
    monkeypatch.setattr(
        worker.Worker, "resume", lambda s, rows: (adopted.extend(rows), resume(s, rows))
    )
    assert_same(released.long_runs(folder, 3).result, released.long_runs(None, 3).result)
    assert adopted and all(row.run.iteration > 0 for row in adopted) and not checkpoints(folder)


def test_a_damaged_checkpoint_is_named(tmp_path, monkeypatch):
    folder = Path(shutil.copytree(FIXTURE, tmp_path / "study"))
    monkeypatch.setattr("jams.studies.driver.check_same", lambda *_, but: None)
    (path,) = checkpoints(folder)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(ValueError, match=r"_checkpoint-runs-0-of-1\.zip cannot be read.*Move it"):
        released.long_runs(folder)


@pytest.mark.long
def test_progress_shows_on_a_terminal_and_not_in_a_log(capsys, monkeypatch, short_calls):
    monkeypatch.setattr(progress, "_DELAY", 0)
    monkeypatch.setattr(progress, "_INTERVAL", 0.002)
    jams.run(KEY, walk(), n_rep=40)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    jams.run(KEY, walk(), n_rep=40)
    shown = capsys.readouterr().err
    assert all(words in shown for words in ("0/1 runs, level 1.", "log p -", "steps/s", " left"))
    jams.run(KEY, walk(), n_rep=40, progress=False)
    jax.eval_shape(lambda key: jams.run(key, walk(), n_rep=40), KEY)
    assert capsys.readouterr().err == ""
    jams.transition_time(KEY, WELL, n_rep=20, n_runs=2, n_exits=20)
    shown = capsys.readouterr().err
    assert "exits: " in shown and "/60, " in shown and "AMS: " in shown


@pytest.mark.long
def test_max_time_returns_soon_from_a_run_that_would_take_long(tmp_path):
    endless = walk(in_a=lambda x: False, in_b=lambda x: False, level=lambda x: 0.0)
    limits = {"max_time": 0.01, "max_path_length": 10**9, "out": tmp_path}
    found = jams.study(KEY, endless, n_rep=2, n_runs=1, **limits)
    assert (found.stopped_by, found.n_runs, len(checkpoints(tmp_path))) == ("max_time", 0, 1)
    found = jams.transition_time(KEY, endless, n_rep=2, n_runs=1, **limits | {"out": None})
    assert found.stopped_by == "max_time" and np.isnan(found.time.mean)
