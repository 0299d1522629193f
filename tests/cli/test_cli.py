"""The command line, and the wheel."""

import io
import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

from experiments.quadrature import Line
from jams import models, rules
from jams.cli import cache, main
from jams.engine import make_plan
from tests.helpers import DRIFT_8, assert_same
from tests.pages import ROOT

pytestmark = pytest.mark.quickly_compiled

MODEL = """
import jax
import jams
from neighbour import TOP

def make(beta=8.0):
    return jams.Problem(
        step=lambda key, x: x - 0.1 + (0.2 / beta) ** 0.5 * jax.random.normal(key),
        x0=1.0, level=lambda x: x, in_a=lambda x: x < 0.1, in_b=lambda x: x > TOP,
    )

problem = make()
broken = jams.Problem(problem.step, 1.0, lambda x: misspelt, problem.in_a, problem.in_b)
number = 3
"""


@pytest.fixture
def jams(capsys, tmp_path, monkeypatch):
    (tmp_path / "my_model.py").write_text(MODEL)
    (tmp_path / "neighbour.py").write_text("TOP = 1.9")
    (tmp_path / "typo.py").write_text("x = (")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    return lambda command: (main(command.split()), *capsys.readouterr())


def assert_agrees(output, truth):
    found = json.loads(output, parse_constant=pytest.fail)
    assert abs(found["mean"] - truth) < 4.5 * found["std_error"] < 0.3 * truth
    assert found["interval"][0] < found["mean"] < found["interval"][1]
    return found


def test_run_store_and_report(jams):
    command = "run drift --beta 8 --n-rep 100 --k 1 --runs 1e3 --seed 0 --observe duration --out it"
    status, text, errors = jams(command)
    assert (status, errors) == (0, "")
    assert all(words in text for words in ("95% interval", "1,000 DONE", "time", "E[duration | B]"))
    found = assert_agrees(jams(f"{command} --json")[1], DRIFT_8)
    assert (found["n_runs"], found["counts"], found["stopped_by"]) == (
        1000,
        {"DONE": 1000},
        "n_runs",
    )

    report = assert_agrees(jams("report it --json")[1], DRIFT_8)
    assert report["mean"] == pytest.approx(found["mean"]) and 8 < report["gain"] < 14
    assert "gain over direct Monte Carlo" in jams("report it")[1]
    assert "step differs" in jams(command.replace("--beta 8", "--beta 9"))[2]

    status, text, errors = jams(f"{command}2 --max-path-length 20")
    assert status == 1 and "PATH_TOO_LONG" in errors and errors.count("\n") == 1
    assert json.loads(jams(f"{command}3 --shard 11/12 --json")[1])["n_runs"] == 0


OWN_FLAGS = """
def problem(limit=5.0, n_sites=2, name="a", hot=False, k=1.0, shape=None, *, needed: int):
    raise ValueError(repr((limit, n_sites, name, hot, k, shape, needed)))
"""


@pytest.mark.parametrize(
    ("flags", "status", "said"),
    [
        ("run --limit -6 own.py --needed 1e3", 1, "(-6.0, 2, 'a', False, 1.0, None, 1000)"),
        (
            "run own.py --n-sites=3 --name 7 --hot --needed 1",
            1,
            "(5.0, 3, '7', True, 1.0, None, 1)",
        ),
        ("learn own.py --out f --set k=2 --shape (1,2) --needed 1", 1, "2.0, (1, 2), 1)"),
        ("compare own.py --needed 1 --k 2 3", 1, "--k is an option of jams, and does not reach"),
        ("run own.py", 2, "needs a value for needed"),
        ("run own.py --needed 1 --limit high", 2, "--limit must be a number; got 'high'"),
        ("run own.py --limt 6", 2, "--limt is not a parameter of own.py; leave it out. It takes"),
    ],
)
def test_the_flags_of_an_own_model(jams, flags, status, said, recwarn):
    Path("own.py").write_text(OWN_FLAGS)
    found = jams(flags)
    assert found[0] == status and said in found[2]


WELL = """
import jams
step = jams.dynamics.overdamped_langevin(lambda x: (x**2 - 1) ** 2, beta=3, dt=0.02)
problem = jams.Problem(step, -1.0, lambda x: x, lambda x: x < -0.9, lambda x: x > 0.9)
project = lambda x: {"$place$": x}
"""


@pytest.mark.unoptimized
@pytest.mark.long
def test_a_transition_time_and_its_picture(jams):
    Path("well.py").write_text(WELL)
    status, text, _ = jams(
        "time well.py --runs 4 --n-rep 200 --k 20 --figure it.svg --json --out it"
    )
    found, line = (
        json.loads(text),
        Line(lambda x: x - 0.08 * x * (x**2 - 1), (0.04 / 3) ** 0.5, -3, 0.9),
    )
    off = abs(found["time"]["mean"] - 0.02 * line.total(np.ones_like, -1.0))
    assert (status, found["dt"]) == (0, 0.02) and off < 4.5 * found["time"]["std_error"] < 25
    assert "reached B" in Path("it.svg").read_text() and "place" in Path("it.svg").read_text()
    assert jams("time well.py --figure nowhere/it.png")[0] == 2


def test_an_own_problem(jams):
    assert_agrees(jams("run my_model.py:problem --json")[1], DRIFT_8)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (
            "--subset 10 --k 2 --iterations 15 --redraw-crossing",
            {
                "level_rule": rules.RandomSubset(10, 2),
                "stopping_rule": rules.AfterIterations(15),
                "redraw_crossing": True,
            },
        ),
        (
            "--levels 1.1 1.3 --factor 4 --capacity 300",
            {
                "level_rule": rules.FixedLevels([1.1, 1.3]),
                "branching_rule": rules.FixedFactor([4.0]),
                "capacity": 300,
            },
        ),
        ("--direct --n-rep 2000", {"level_rule": rules.FixedLevels([]), "n_rep": 2000}),
    ],
)
def test_the_flags_of_variants_give_their_options(jams, monkeypatch, flags, expected):
    """test_variants.py holds those options against exact answers."""
    plans = []

    def stop(backend, *sizes):
        plans.append(backend.plan)
        raise KeyboardInterrupt

    monkeypatch.setattr("jams.backends.threads.ThreadBackend.lay_out", stop)
    assert jams(f"run drift {flags}")[0] == 130
    assert_same(plans, [make_plan(models.drift(), **{"n_rep": 100} | expected)])


@pytest.mark.unoptimized
def test_bench(jams):
    status, text, _ = jams("bench --models drift --runs 2 --repeats 1")
    *_, header, _, row = text.splitlines()
    name, ours, bare = row.split("|")[1:4]
    assert (status, name) == (0, " drift ") and header.count("|") == row.count("|")
    assert float(ours) > 0 and float(bare) > 0 and f"JAX {jax.__version__}" in text
    assert "the native kernel, because" in row
    own = json.loads(jams("bench --models my_model.py:make --runs 2 --repeats 1 --json")[1])
    assert own["models"]["my_model.py:make"]["engine"].startswith("the native kernel")


@pytest.mark.long
def test_compare(jams):
    found = json.loads(jams("compare drift --n-rep 20 --k 1 2 --runs 2000 --json")[1])
    assert found["agree"] is True and list(found["cases"]) == ["k=1", "k=2"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "required: COMMAND"),
        ("run dirft", "must be one of drift"),
        ("run drift --runs many", "--runs: expected a whole number"),
        ("run drift --runs 1.5", "--runs: expected a whole number"),
        ("run drift --runs inf", "--runs: expected a whole number"),
        ("run drift --runs 0", "n_runs must be at least 1"),
        ("run drift --seed -1", "--seed"),
        ("run drift --beta -1", "beta must be positive"),
        ("run drift --k 100", "k must be less than n_rep"),
        ("run drift --n-rep 2e9", "needs about"),
        ("run drift --gamma 1", "--gamma is not a parameter of drift"),
        ("run drift --observe upper", "bichannel"),
        ("run drift --direct --k 2", "--k has no meaning"),
        ("run drift --shard 1", "expected I/N"),
        ("run drift --out .", "not a jams study"),
        ("run bichannel --coordinate x", "coordinate must be one of"),
        ("run missing.py:problem", "no file missing.py"),
        ("run typo.py", "SyntaxError"),
        ("run my_model.py:other", "does not define 'other'. Its problems: problem, broken"),
        ("run my_model.py:number", "must be a jams.Problem"),
        ("run my_model.py:problem --beta 3", "--beta is not a parameter"),
        ("run my_model.py:broken", "my_model.py, line 13: NameError"),
        ("run my_model.py:make --beta 0", "my_model.py, line 8: ZeroDivisionError"),
        ("report nowhere", "does not exist"),
        ("compare drift", "two or more"),
    ],
)
def test_a_mistake_is_one_line(jams, command, message):
    status, text, errors = jams(command)
    assert status != 0 and text == ""
    assert errors.startswith("jams: error: ") and errors.count("\n") == 1 and message in errors


@pytest.mark.long
def test_the_wheel_runs_elsewhere_in_float64(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("jams_ams-*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    assert "jams = jams.cli:main" in next(tmp_path.glob("site/*/entry_points.txt")).read_text()
    script = (
        "import jams.cli, sys; assert 'site' in jams.__file__.split('/'); sys.exit(jams.cli.main())"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", script, "run", "drift", "--float64", "--json"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
    )
    assert_agrees(output, DRIFT_8)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("file", ["my_model.py", "other.py"])
def test_a_file_in_another_encoding_is_named(jams, encoding, file):
    Path("my_model.py").write_text("import other")
    Path(file).write_text("name = 'Müller'\n", encoding=encoding)
    status, _, errors = jams("run my_model.py")
    assert status == 2 and re.search(
        f"({file}|a file that it imports,) is not saved as UTF-8", errors
    )


def test_a_files_extension_may_be_in_capitals(jams):
    Path("MODEL.PY").write_text("problem = 1")
    assert "must be a jams.Problem" in jams("run MODEL.PY")[2]


def test_no_output_fails_for_its_encoding(jams, monkeypatch):
    stdout = io.TextIOWrapper(io.BytesIO(), "ascii")
    monkeypatch.setattr(sys, "stdout", stdout)
    Path("talking.py").write_text(f"print('é')\n{MODEL}", encoding="utf-8")
    assert jams("run talking.py")[0] == 0
    stdout.seek(0)
    text = stdout.read()
    assert all(part in text for part in (r"\xb1", r"\xe9", "1,000 DONE"))


def test_compiled_code_is_kept_and_a_bad_cache_costs_only_time(jams, monkeypatch, tmp_path):
    def sample(options):
        """In place of the engine, which takes far longer to compile."""
        print(jax.jit(lambda x: x * 3 + 1)(2))
        return 0

    def run(flags=""):
        """Whether the code came from the cache."""
        hits.clear()
        assert jams(f"run drift {flags}") == (0, "7\n", "")
        return bool(hits)

    def listen(event, **details):
        hits.extend([event] * event.endswith("cache_hits"))

    hits, folder = [], tmp_path / "cache"
    monkeypatch.setattr(cache.platformdirs, "user_cache_path", lambda *a, **k: folder)
    monkeypatch.setattr(cache, "_LEAST_SECONDS", 0)
    monkeypatch.setattr("jams.cli.commands.run", sample)
    jax.monitoring.register_event_listener(listen)
    try:
        assert not run("--no-cache") and not folder.exists()
        assert [run(), run(), run("--no-cache")] == [False, True, False]
        for entry in (folder / "xla").glob("*-cache"):
            entry.write_bytes(entry.read_bytes()[:-50])
        assert [run(), run()] == [False, True]
        shutil.rmtree(folder)
        folder.write_text("A file stands where the folder should be.")
        assert not run() and jax.config.jax_compilation_cache_dir is None
    finally:
        jax.monitoring.unregister_event_listener(listen)
