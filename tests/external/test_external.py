"""Simulators in plain Python: their law, their noise and the questions that they answer."""

import dataclasses
import functools
import os
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import scipy.stats

import jams
from jams.engine import GAVE_UP, Place
from jams.remote import segments, server
from tests.helpers import long_cases
from tests.plain_models import DRIFT_P, drift, ruin, tandem, tandem_p, walk

KEY = jax.random.key(0)
TIMED = {"n": jams.observables.duration()}


@pytest.fixture(scope="module")
def thread():
    with ThreadPoolExecutor(1) as executor:
        yield executor


def holds(found, truth, precision):
    return abs(found.mean - truth) < 4 * found.std_error < 4 * precision * truth


def same(a, b):
    return jax.tree.all(jax.tree.map(np.array_equal, a, b))


def test_the_marks_of_workers_are_the_engines():
    names = ("BETWEEN", "IN_A", "IN_B", "NOT_FINITE")
    assert [getattr(segments, x) for x in names] == [getattr(Place, x) for x in names]
    assert segments.GAVE_UP == GAVE_UP


@pytest.mark.long
def test_drift_is_unbiased():
    found = jams.summarize(jams.run(KEY, drift(), n_rep=64, k=8, n_runs=200))
    assert holds(found, DRIFT_P, 0.06)


@pytest.mark.long
def test_the_tandem_queue_is_unbiased():
    found = jams.summarize(jams.run(KEY, tandem(7), n_rep=64, k=16, n_runs=200))
    assert holds(found, tandem_p(7), 0.07)
    assert tandem_p(20) == pytest.approx(5.951121e-12, rel=1e-5, abs=0)


VARIANTS = {
    "classical": {},
    "redrawn": {"redraw_crossing": True},
    "preferential": {"branching_rule": jams.rules.Preferential(lambda coins: len(coins) ** 2)},
    "own_rule": {"level_rule": lambda key, replicas: replicas.max_level.min()},
}


@pytest.mark.parametrize("name", long_cases(VARIANTS, "redrawn", "preferential", "own_rule"))
def test_a_small_system_with_ties_is_unbiased(name):
    options = VARIANTS[name]
    found = jams.summarize(
        jams.run(KEY, walk(top=4), n_rep=4, n_runs=2000, observables=TIMED, **options)
    )
    assert holds(found, ruin(4), 0.05)
    assert holds(found.observables["n"], (1 - 4 * ruin(4)) / 0.4, 0.03)


def with_globals(rng, x):
    noise = np.random.normal() + random.gauss(0, 1) + scipy.stats.norm.rvs()
    return x - 0.1 + 0.08 * (noise + rng.spawn(1)[0].normal())


@pytest.mark.parametrize("problem", [drift(), drift(with_globals, top=1.3)], ids=["rng", "globals"])
@pytest.mark.long
def test_runs_depend_on_neither_the_workers_nor_where_segments_are_cut(problem, monkeypatch):
    sample = functools.partial(jams.run, KEY, problem, n_rep=40, k=10, n_runs=3)
    expected = sample(n_workers=2)
    assert len(set(expected.log_p.tolist())) == 3
    monkeypatch.setattr(server, "SLICE", 0.0)
    np.random.seed(1)
    with ThreadPoolExecutor(3) as threads:
        assert same(sample(executor=threads, pool_size=None), expected)
    assert np.random.random() == np.random.RandomState(1).random()


@pytest.mark.long
def test_records_hold_whole_paths(thread):
    record = jams.Record(paths=300, genealogy=500, history=50)
    result = jams.run(KEY, drift(top=1.4), n_rep=8, k=2, n_runs=2, record=record, executor=thread)
    paths = result.paths
    assert paths.states.shape == (2, 8, 301) and (paths.states[..., 0] == 1).all()
    assert np.array_equal(paths.states[..., -1] > 1.4, paths.in_b) and paths.in_b.any()
    assert np.array_equal((np.diff(paths.states) != 0).sum(-1), paths.length)
    np.testing.assert_allclose((np.exp(paths.log_weight) * paths.in_b).sum(1), result.p, 1e-5)
    retired = result.history.n_retired.sum(1)
    assert np.array_equal(result.genealogy.n_replicas, 8 + retired)
    piles = jams.run(KEY, walk(top=3), n_rep=8, k=2, n_runs=2, record=record, executor=thread).paths
    assert piles.states[piles.in_b][0, -1] == ["coin"] * 3


def test_direct_simulation_a_horizon_and_a_random_start(thread):
    problem = dataclasses.replace(walk(top=3), x0=lambda rng: ["coin"] * rng.integers(1, 3))
    found = jams.direct_mc(
        KEY, jams.with_horizon(problem, 2), n_runs=100, n_paths=64, executor=thread
    )
    assert holds(jams.summarize(found), (0.09 + 0.3) / 2, 0.03)


@pytest.mark.long
def test_a_deadline_in_time_censors_the_last_jump(thread):
    def arrival(rng, state):
        state[0].append(1)
        return state[0], state[1] + rng.exponential()

    counting = jams.external_problem(
        arrival, ([], 0.0), lambda s: len(s[0]), lambda s: False, lambda s: len(s[0]) >= 6
    )
    result = jams.run(
        KEY, jams.with_horizon(counting, time=1.0), n_rep=64, n_runs=300, executor=thread
    )
    assert holds(jams.summarize(result), scipy.stats.poisson.sf(5, 1), 0.07)


@pytest.mark.long
def test_a_tail_curve_and_a_comparison(thread):
    curve = jams.tail_curve(KEY, walk(top=99), [1.5, 3.5], n_rep=64, n_runs=60, executor=thread)
    assert np.all(abs(curve.p.mean - [ruin(2), ruin(4)]) < 4 * curve.p.std_error)
    cases = {"few": {"n_rep": 40}, "many": {"n_rep": 64}}
    assert jams.compare(KEY, cases, problem=walk(top=4), n_runs=40, executor=thread).agree


def test_one_run_has_error_bars(thread):
    found = jams.summarize(jams.run(KEY, walk(top=4), n_rep=1000, executor=thread))
    assert found.effective_families > 10 and holds(found, ruin(4), 0.2)


@pytest.mark.parametrize("x0", [0, 2])
@pytest.mark.long
def test_a_transition_time_is_stored_and_extended(x0, tmp_path):
    times = np.cumsum(
        [1.0, *(np.cumsum((7 / 3) ** np.arange(4))[:3] / 0.3 + (7 / 3) ** np.arange(1, 4))]
    )
    truth = times[-1] - (times[x0 - 1] if x0 else 0)
    ask = functools.partial(
        jams.transition_time, KEY, walk(top=4, x0=x0), n_rep=40, n_exits=50, out=tmp_path
    )
    assert ask(n_runs=10).n_runs == 10
    assert holds(ask(n_runs=100).time, truth, 0.05)
    others = [path for path in tmp_path.iterdir() if not path.name.startswith("_checkpoint-")]
    assert not any(b"coin" in path.read_bytes() for path in others)


@dataclasses.dataclass
class Carrying:
    x: float
    rng: np.random.Generator


OWN = np.random.default_rng(0)


def of_the_module(rng, x):
    return x - 0.1 + 0.2 * OWN.normal()


def own_generator():
    generator = np.random.default_rng(0)
    return drift(lambda rng, x: x + generator.normal())


@pytest.mark.parametrize(
    ("problem", "error", "words"),
    [
        (drift(lambda rng, x: x - 0.1), ValueError, "step is deterministic"),
        (drift(lambda rng, x: x - random.Random(x).random()), ValueError, "a seed in the state"),
        (dataclasses.replace(drift(), x0=Carrying(1, OWN)), ValueError, "state holds a Generator"),
        (own_generator(), ValueError, "problem holds a Generator"),
        (drift(of_the_module), ValueError, "same seed in every worker"),
        (drift(lambda rng, x: None), RuntimeError, "Return the state"),
        (dataclasses.replace(drift(), level=lambda x: [x, x]), RuntimeError, "one real number"),
        (dataclasses.replace(drift(), x0=(x for x in ())), TypeError, "cannot be pickled"),
    ],
)
def test_noise_that_would_be_shared_is_refused(problem, error, words):
    with pytest.raises(error, match=words):
        jams.run(KEY, problem, n_rep=40, n_workers=2)


def test_what_needs_tracing_is_refused_with_the_reason():
    def by_drift(mean):
        return jams.run(KEY, drift(lambda rng, x: x + rng.normal(mean)), n_rep=40).p[0]

    for call in (
        lambda: jax.jit(lambda key: jams.run(key, drift(), n_rep=40))(KEY),
        lambda: jax.vmap(lambda key: jams.run(key, drift(), n_rep=40))(KEY[None]),
        lambda: jax.grad(by_drift)(0.1),
        lambda: jams.tilted(drift(), lambda x: x),
        lambda: jams.init(KEY, drift(), n_rep=40),
    ):
        with pytest.raises(TypeError, match="plain Python"):
            call()
    untraceable = dataclasses.replace(jams.models.drift(), step=lambda key, x: np.sin(x))
    with pytest.raises(TypeError, match="external_problem"):
        jams.run(KEY, untraceable, n_rep=40)


def test_a_nan_level_and_an_endless_path_fail_their_runs(thread):
    broken = dataclasses.replace(drift(), level=lambda x: np.nan if x < 0.5 else x)
    assert jams.run(KEY, broken, n_rep=40, executor=thread).status == jams.Status.NOT_FINITE
    result = jams.run(KEY, drift(), n_rep=40, n_runs=3, max_path_length=3, executor=thread)
    assert (result.status == jams.Status.PATH_TOO_LONG).all()


SCRIPT = """
import dataclasses, functools, os, sys
from numpy.random import normal
import jax, jams

@dataclasses.dataclass
class Particle:
    x: float

@functools.cache
def expensive():
    open("set-ups", "a").write(f"{os.getpid()} {'jax' in sys.modules}\\n")
    return 0.16

def step(rng, state):
    assert isinstance(state, Particle)
    state.x += expensive() * normal() - 0.1
    return state

problem = jams.external_problem(
    step, Particle(1.0), lambda s: s.x, lambda s: s.x < 0.1, lambda s: s.x > 1.5
)
"""


@pytest.mark.long
def test_a_script_needs_no_guard_and_sets_up_once_in_each_worker(tmp_path):
    asked = "found = jams.study(jax.random.key(0), problem, n_rep=40, n_runs=8, n_workers=2)\n"
    asked += "print(found.summary.mean)"
    (tmp_path / "script.py").write_text(SCRIPT + asked)
    (tmp_path / "model.py").write_text(SCRIPT)
    command = ["-m", "jams", "run", "model.py", "--n-rep", "40", "--runs", "8", "--json"]
    run = functools.partial(
        subprocess.run, cwd=tmp_path, capture_output=True, text=True, check=True
    )
    mean = run([sys.executable, "script.py"]).stdout.strip()
    lines = (tmp_path / "set-ups").read_text().splitlines()
    assert len(lines) == len(set(lines)) == 2 and all(x.endswith("False") for x in lines)
    assert not any(x.startswith(str(os.getpid())) for x in lines)
    assert float(mean) > 0 and f'"mean": {mean}' in run([sys.executable, *command]).stdout
