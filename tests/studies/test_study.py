"""Studies in one process: stopping, storing, resuming and refusing."""

import errno
import json
import os
import shutil
import signal
import threading
from contextlib import nullcontext

import jax
import numpy as np
import pandas as pd
import pytest

import jams
from jams import models
from jams.common.rows import rows
from jams.store import folder
from jams.studies import driver
from tests.helpers import DRIFT_8, KEY, assert_same, first, walk
from tests.pages import ROOT

pytestmark = pytest.mark.quickly_compiled

OBSERVABLES = {
    "duration": jams.observables.duration(),
    'a/b "c"': jams.observables.final_state(jax.numpy.atleast_2d),
}
OPTIONS = {"n_rep": 10, "observables": OBSERVABLES, "pool_size": 32}


def study(key=KEY, problem=None, **options):
    return jams.study(key, problem or models.drift(8), **OPTIONS | {"n_workers": 2} | options)


def contents(path):
    return {file.name: file.read_bytes() for file in path.iterdir()}


@pytest.fixture(scope="module")
def runs():
    return jax.device_get(jams.run(KEY, models.drift(8), n_runs=10_000, **OPTIONS))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("original")
    study(n_runs=1000, chunk=200, out=path)
    return path


@pytest.fixture
def stored(original, tmp_path):
    return shutil.copytree(original, tmp_path / "study")


@pytest.mark.parametrize(("n_workers", "chunk"), [(1, None), (3, 7)])
def test_a_study_makes_the_runs_of_run(runs, n_workers, chunk):
    found = study(n_runs=1000, n_workers=n_workers, chunk=chunk)
    assert (found.n_runs, found.stopped_by) == (1000, "n_runs")
    assert_same(found.result, first(runs, 1000))
    assert jams.summarize(found).mean == pytest.approx(found.summary.mean)
    assert "stopped by" in str(found) and "<table>" in found._repr_html_()


def test_stopping_on_time_keeps_every_run_that_was_started(monkeypatch, runs):
    finished, receive = [], driver.Ledger.receive
    monkeypatch.setattr(
        driver.Ledger, "receive", lambda self, i, r: (finished.extend(i), receive(self, i, r))
    )
    found = study(max_time=1e-6, chunk=10_000)
    # Two pools of 32 were started, and little more: a long backlog would overrun the time.
    assert found.n_runs < 2000
    assert found.stopped_by == "max_time"
    assert sorted(finished) == list(range(found.n_runs)) != []
    assert_same(found.result, first(runs, found.n_runs))


def test_stopping_on_error_is_at_the_first_chunk_that_meets_it(runs):
    found = study(target_error=0.05, chunk=100)
    errors = [
        jams.summarize(first(runs, n)).relative_error for n in range(100, found.n_runs + 1, 100)
    ]
    assert found.stopped_by == "target_error"
    assert errors[-1] <= 0.05 < min(errors[:-1])


def test_ctrl_c_keeps_the_finished_chunks(monkeypatch, runs, tmp_path):
    def interrupt(watch, tally):
        if (
            tally.n_runs >= 500
            and signal.getsignal(signal.SIGINT) is not signal.default_int_handler
        ):
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(driver, "show_estimate", interrupt)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    n_threads = threading.active_count()
    try:
        found = study(n_runs=10**9, chunk=100, out=tmp_path)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert found.stopped_by == "interrupt" and found.n_runs >= 500 and found.n_runs % 100 == 0
    assert threading.active_count() <= n_threads + 1  # tqdm may start its monitor.
    assert_same(found.result, first(runs, found.n_runs))


def test_a_failed_run_stops_the_study_and_is_kept(tmp_path):
    for _ in range(2):
        found = study(n_runs=1000, chunk=200, max_path_length=30, out=tmp_path)
        assert (found.stopped_by, found.n_runs) == ("failure", 200)
    assert (jams.load(tmp_path).status == jams.Status.PATH_TOO_LONG).any()
    assert "PATH_TOO_LONG" in str(found)
    with pytest.raises(ValueError, match="max_path_length"):
        jams.summarize(tmp_path)


def test_the_progress_bar_shows_the_estimate(capsys):
    study(n_runs=1000, progress=True)
    assert "p = " in capsys.readouterr().err
    study(n_runs=1000)
    assert capsys.readouterr().err == ""


def test_jams_and_pandas_read_the_store(stored, runs):
    assert_same(jams.load(stored), first(runs, 1000))
    table = pd.read_parquet(stored)
    assert table["run"].tolist() == list(range(1000))
    np.testing.assert_array_equal(
        table["observables.duration"], runs.observables["duration"][:1000]
    )
    manifest = json.loads((stored / "_manifest.json").read_text())
    assert (manifest["version"], manifest["key"], manifest["settings"]["n_rep"]) == (1, [0, 0], 10)
    assert manifest["libraries"]["jax"] == jax.__version__


def test_repeating_changes_nothing_and_more_runs_extend(stored, runs):
    before = contents(stored)
    assert study(n_runs=1000, out=stored).n_runs == 1000
    assert_same(study(n_runs=300, out=stored).result, first(runs, 300))
    assert contents(stored) == before
    for n_runs in (1050, 1070, 1500):
        extended = study(n_runs=n_runs, out=stored)
    assert_same(jams.load(stored), first(runs, 1500))
    assert contents(stored).items() >= before.items()
    assert extended.summary.interval == study(n_runs=1500, chunk=200).summary.interval


def test_runs_beyond_a_gap_do_not_count_until_it_is_filled(stored, original):
    (stored / "part-000000000400.parquet").unlink()
    with pytest.warns(UserWarning, match="lacks run 400, so 2 later parts"):
        assert len(jams.load(stored).p) == 400
    study(n_runs=1000, out=stored)
    assert contents(stored) == contents(original)


def test_repairing_half_a_chunk_counts_no_run_twice(stored):
    for n_runs in (1050, 1200):
        study(n_runs=n_runs, out=stored)
    before = contents(stored)
    (stored / "part-000000001000.parquet").unlink()
    study(n_runs=1200, out=stored)
    assert contents(stored) == before


def test_shards_meet_in_one_folder(tmp_path, original):
    counted = [study(n_runs=1000, chunk=200, out=tmp_path, shard=(i, 3)).n_runs for i in (2, 0, 1)]
    assert counted == [0, 200, 1000]
    assert contents(tmp_path) == contents(original)


def test_two_writers_never_count_a_run_twice(tmp_path, runs):
    writers = [
        threading.Thread(target=study, kwargs={"n_runs": n, "chunk": 200, "out": tmp_path})
        for n in (950, 1000, 870)
    ]
    for act in (threading.Thread.start, threading.Thread.join):
        for writer in writers:
            act(writer)
    # And the case that the race may have missed: a longer part meets a shorter one.
    store = folder.Store(tmp_path)
    for stop in (1030, 1200, 1100):
        store.write(1000, rows(runs, slice(1000, stop)))
    assert sorted(pd.read_parquet(tmp_path)["run"]) == list(range(1200))
    assert_same(jams.load(tmp_path), first(runs, 1200))


@pytest.mark.parametrize("n_writes", [0, 1, 3])
def test_a_full_disk_loses_nothing(monkeypatch, tmp_path, original, n_writes):
    room = iter(range(n_writes))

    def sync(descriptor):
        if next(room, None) is None:
            os.ftruncate(descriptor, 10)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(folder.os, "fsync", sync)
        with pytest.raises(OSError, match=r"No space left.*resume"):
            study(n_runs=1000, chunk=200, out=tmp_path)
    study(n_runs=1000, chunk=200, out=tmp_path)
    assert contents(tmp_path) == contents(original)


@pytest.mark.parametrize("code", [errno.EPERM, errno.EINVAL, errno.EACCES])
def test_a_drive_without_hard_links(monkeypatch, tmp_path, original, code):
    def refuse(source, target):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(folder.os, "link", refuse)
    study(n_runs=1000, chunk=200, out=tmp_path)
    assert contents(tmp_path) == contents(original)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"key": jax.random.key(1)}, r"key \(seed\)"),
        ({"n_rep": 11}, "n_rep is 10 there and 11 here"),
        ({"k": 2}, "k is 1 there and 2 here"),
        ({"chunk": 100}, "chunk is 200 there"),
        ({"max_path_length": 999}, "max_path_length"),
        ({"problem": models.drift(8.001)}, "step differs"),
        ({"problem": models.drift(8, x0=1.1)}, "x0 differs"),
        ({"problem": models.drift(8, a=0.2)}, "in_a differs"),
        ({"observables": None}, "observables"),
        ({"observables": OBSERVABLES | {"duration": jams.observables.final_state()}}, "'duration'"),
        ({"stopping_rule": jams.rules.AfterIterations(5)}, "stopping_rule differs"),
    ],
)
def test_a_different_study_is_refused(stored, original, changes, message):
    with pytest.raises(ValueError, match=f"different study.*{message}"):
        study(**{"n_runs": 2000, "out": stored} | changes)
    assert contents(stored) == contents(original)


def test_a_problem_is_known_by_what_it_computes(tmp_path):
    def problem(table):
        return walk(
            level=lambda x: jax.nn.relu(jax.lax.cond(x > 1, lambda: x * table.sum(), lambda: x))
        )

    # This shard has no chunk, so nothing is compiled.
    options = {"n_runs": 1, "out": tmp_path, "shard": (1, 2)}
    table = jax.numpy.ones(5000)
    study(problem=problem(table), **options)
    study(problem=problem(table + 0), **options)
    for height, outcome in [
        (1.5, nullcontext()),
        (1.6, pytest.raises(ValueError, match="level_rule")),
    ]:
        with outcome:
            study(level_rule=jams.rules.FixedLevels([height]), **options | {"out": tmp_path / "_z"})
    with pytest.raises(ValueError, match="level differs"):
        study(problem=problem(table.at[2500].set(2)), **options)


def _flip(path, position):
    data = bytearray(path.read_bytes())
    data[position] ^= 0x10
    path.write_bytes(data)


def _edit_manifest(path, **changes):
    file = path / "_manifest.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))


PART = "part-000000000200.parquet"
DAMAGE = {
    "cut short": (lambda path: (path / PART).write_bytes((path / PART).read_bytes()[:900]), PART),
    "emptied": (lambda path: (path / PART).write_bytes(b""), PART),
    "one bit": (lambda path: _flip(path / PART, 1500), PART),
    "misnamed": (lambda path: shutil.copy(path / "part-000000000000.parquet", path / PART), PART),
    "of another study": (
        lambda path: shutil.copy(FIXTURE / "part-000000000000.parquet", path),
        "another study",
    ),
    "a stray copy": (lambda path: shutil.copy(path / PART, path / "copy.parquet"), "copy.parquet"),
    "newer": (lambda path: _edit_manifest(path, version=2), "version 2.*Upgrade"),
    "edited": (lambda path: _edit_manifest(path, chunk=5), "manifest.*edited"),
    "no manifest": (lambda path: (path / "_manifest.json").unlink(), "not a jams study"),
    "broken manifest": (lambda path: (path / "_manifest.json").write_bytes(b"\xff{"), "damaged"),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_damage_is_named_and_left_as_it_is(stored, kind):
    harm, message = DAMAGE[kind]
    harm(stored)
    before = contents(stored)
    for use in (jams.load, jams.summarize, lambda path: study(n_runs=2000, out=path)):
        with pytest.raises(ValueError, match=message):
            use(stored)
    assert contents(stored) == before


FIXTURE = ROOT / "tests/fixtures" / "study-v1"


def test_an_observable_without_entries_is_stored(tmp_path):
    nothing = jams.observables.final_state(lambda x: jax.numpy.zeros((0, 2)))
    study(n_runs=3, observables={"nothing": nothing}, out=tmp_path)
    assert jams.load(tmp_path).given_b["nothing"].shape == (3, 0, 2)


@pytest.mark.long
def test_an_older_study_whose_draws_had_the_wrong_tails_is_not_extended(tmp_path, monkeypatch):
    def step(key, x):
        return x - 1 + 9 * jax.random.bernoulli(key, 1e-11, (4000,)).any()

    problem = jams.Problem(step, 2, abs, lambda x: x < 1, lambda x: x > 2)
    with monkeypatch.context() as patch:
        patch.setattr("jams.compiler.corrected", lambda function: function)
        patch.setattr("jams.studies.identity.REVISION", 2)
        assert study(problem=problem, n_runs=400, out=tmp_path).summary.mean > 1e-4
    with pytest.raises(ValueError, match=r"cannot be extended.*wrong tails.*still load"):
        study(problem=problem, n_runs=500, out=tmp_path)


def test_format_version_1_opens():
    """Every release must pass this, with the fixture as it is."""
    result, table = jams.load(FIXTURE), pd.read_parquet(FIXTURE)
    assert result.log_p.shape == (50,) and result.given_b["final_state"].shape == (50, 2)
    for name in ("log_p", "p", "status", "n_iterations", "n_steps"):
        np.testing.assert_array_equal(getattr(result, name), table[name], strict=True)
    for group in ("observables", "given_b"):
        for name in ("duration", "final_state"):
            np.testing.assert_array_equal(
                getattr(result, group)[name], np.stack(table[f"{group}.{name}"])
            )
    assert jams.summarize(FIXTURE).mean == pytest.approx(table["p"].mean(), rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Say when to stop"),
        ({"max_time": -1}, "max_time must be positive"),
        ({"target_error": 0}, "target_error must be positive"),
        ({"n_runs": 9, "shard": (0, 2)}, "Pass one.*as out"),
        ({"n_runs": 9, "shard": (2, 2)}, "shard counts from 0 to 1"),
        ({"n_runs": 9, "shard": "1/2"}, "shard must be a pair"),
        ({"n_runs": 9, "out": __file__}, "is a file"),
        ({"n_runs": 9, "out": 3}, "out must be"),
        ({"n_runs": 9, "record": jams.Record(history=3)}, "record is not kept"),
        ({"n_runs": 9, "nrep": 3}, "nrep is not an option"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        study(**options)


def test_compare():
    shared = OPTIONS | {"n_runs": 10_000, "n_workers": 2, "problem": models.drift(8)}
    same = jams.compare(KEY, {"all": {}, "limited": {"max_iterations": 60}}, **shared)
    assert same.agree is True and "The cases agree" in str(same)
    means = [case.summary.mean for case in same.studies.values()]
    assert means == pytest.approx([DRIFT_8] * 2, rel=0.2) and means[0] != means[1]

    cases = {"8": models.drift(8), "7": models.drift(7), "also 8": {}}
    different = jams.compare(KEY, cases, **shared)
    assert different.agree is False and different.conflicts == (("8", "7"), ("7", "also 8"))
    assert jams.compare(KEY, {"8": {}, "cold": models.drift(900)}, **shared).agree is None
    with pytest.raises(ValueError, match="two or more"):
        jams.compare(KEY, {"one": {}}, **shared)


@pytest.mark.unoptimized
def test_the_runs_of_version_1_are_made_again():
    """So the noise keeps its addresses, and a study begun then can be extended."""
    stored, observables = jams.load(FIXTURE), {"duration": jams.observables.duration()}
    again = jams.run(KEY, models.allen_cahn(10), n_rep=10, n_runs=50, observables=observables)
    # Another machine may round a step otherwise, and so take another turn in a run or two.
    assert np.mean(again.n_steps == stored.n_steps) > 0.9
