"""The kernel makes the runs that the XLA engine makes, in both of its forms."""

import dataclasses
import itertools
import logging

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st

import jams
from jams import Status, models, rules
from jams.backends import worker
from jams.engine import draft_plan, engine_and_reason
from jams.engine.native import choice
from jams.studies import stop_conditions
from tests.helpers import (
    KEY,
    OBSERVABLES,
    assert_same,
    count_compilations,
    first,
    ladder,
    random_chain,
    statuses,
    using,
    walk,
)
from tests.programs import program

pytestmark = pytest.mark.unoptimized

RECORD = jams.Record(paths=9, genealogy=150, history=3)


@pytest.fixture(autouse=True)
def threads_take_small_jobs(monkeypatch):
    monkeypatch.setattr(choice, "slower", lambda plan, n_runs: None)


def engine_of(problem, n_runs=1000, **options):
    return engine_and_reason(draft_plan(problem, **{"n_rep": 50} | options), n_runs)


def assert_alike(found, wanted):
    """Counts are the same. Sums may be taken in another order."""
    for (path, x), y in zip(jax.tree.leaves_with_path(found), jax.tree.leaves(wanted), strict=True):
        tolerance = {"rtol": 2e-5, "atol": 2e-6} if x.dtype.kind == "f" else {"rtol": 0}
        np.testing.assert_allclose(x, y, **tolerance, err_msg=str(path), strict=True)


def on_both(problem, n_runs=20, forms=("lanes", "threads"), **options):
    """The runs, after a check that all engines agree on them."""
    with using("xla"):
        wanted = jax.device_get(jams.run(KEY, problem, n_runs=n_runs, **options))
    done, found = ~np.isnan(wanted.log_p), []  # A failed run stops at no particular iteration.
    for form in forms:
        with using(form):
            assert engine_of(problem, **options).startswith("the native kernel")
            found.append(jax.device_get(jams.run(KEY, problem, n_runs=n_runs, **options)))
    assert_same(found[0][done], found[-1][done])
    assert_alike(found[0][done], wanted[done])
    for result in found:
        assert_same((result.status, result.n_steps), (wanted.status, wanted.n_steps))
    return found[0]


def on_a_grid(key, x):
    """No sum rounds, so the engines cannot part."""
    return x + jax.random.randint(key, (), -24_000, 12_000) / 2**16


@hypothesis.given(st.integers(0, 999), st.integers(65, 80), st.floats(0, 0.99))
def test_chains_with_ties_and_random_starts(seed, n_rep, share):
    problem, k = random_chain(seed).problem(), 1 + int(share * (n_rep - 1))
    on_both(problem, n_rep=n_rep, k=k, observables=OBSERVABLES)


def test_paths_family_trees_and_histories():
    result = on_both(ladder().problem(), n_rep=70, k=9, record=RECORD)
    assert result.paths.truncated.any() and result.history.n_retired.max() > 32


@pytest.mark.parametrize("n_rep", [2, 600])
def test_real_levels_and_every_end_of_splitting(n_rep):
    never, soon = rules.AfterIterations(10**6), rules.AfterIterations(3)
    for z_max, options, status in [
        (np.inf, {"stopping_rule": never}, Status.DONE),
        (1.3, {"stopping_rule": never}, Status.DONE),
        (np.inf, {"stopping_rule": soon}, Status.DONE),
        (np.inf, {"stopping_rule": never, "max_iterations": 2}, Status.ITERATION_LIMIT),
        (np.inf, {"stopping_rule": never, "max_path_length": 9}, Status.PATH_TOO_LONG),
    ]:
        found = statuses(on_both(walk(step=on_a_grid, z_max=z_max), 8, n_rep=n_rep, **options))
        assert status in found or (n_rep == 2 and Status.EXTINCT in found)


@pytest.mark.long
def test_a_run_whose_indexes_have_three_layers():
    assert on_both(ladder().problem(), 2, n_rep=17_000, k=50).p.min() > 0
    assert on_both(walk(step=on_a_grid), 2, n_rep=2100).p.min() > 0


@pytest.mark.parametrize("n_paths", [1, 300])
def test_direct_simulation(n_paths):
    options = {"level_rule": rules.FixedLevels([]), "observables": OBSERVABLES}
    assert on_both(ladder(0.45).problem(), 50, n_rep=n_paths, **options).p.mean() > 0


def with_two_keys(key, s):
    coin, kick = jax.random.split(key)
    size, up = jax.random.bits(kick, dtype=jnp.uint32) % 64 / 256, jax.random.bernoulli(coin, 0.4)
    return {"x": s["x"] + jnp.where(up, size, -size), "n": s["n"] + 1, "up": up}


@pytest.mark.parametrize("x64", [False, True])
def test_a_state_of_several_kinds_and_noise_of_several_uses(x64):
    with jax.enable_x64(x64):
        sets = (lambda s: s["x"] < 0.5, lambda s: s["x"] > 1.5)
        problem = jams.Problem(with_two_keys, {"x": 1.0, "n": 0, "up": False}, _x, *sets)
        seen = {name: jams.observables.final_state(lambda s, n=name: s[n]) for name in ("x", "n")}
        assert on_both(problem, n_rep=20, observables=seen).p.mean() > 0


def _x(state):
    return state["x"]


@pytest.mark.parametrize("seed", range(4))
def test_random_programs_as_steps_and_levels(seed, monkeypatch):
    monkeypatch.setattr("jams.engine.native.model.MAX_INSTRUCTIONS", 10**5)
    step, level = program((seed, 0)), program((seed, 1))
    chain = jams.Problem(
        lambda key, x: step(x, jax.random.randint(key, (4,), -5, 6).astype(x.dtype)),
        lambda key: jax.random.randint(key, (4,), -5, 6).astype(float),
        lambda x: level(x, -x).sum(),
        lambda x: False,
        lambda x: x.sum() > 6,
    )
    result = on_both(jams.with_horizon(chain, 6), forms=["lanes"], n_rep=16, k=2)
    assert result.n_iterations.max() > 0 and result.n_steps.min() > 0


def test_replicas_that_start_at_the_lowest_level_of_all():
    problem = walk(step=on_a_grid, level=lambda x: jnp.where(x > 1.0, x, -jnp.inf))
    result = on_both(problem, n_rep=20, record=jams.Record(history=1))
    assert np.all(result.history.level == -np.inf) and result.p.mean() > 0


def test_the_same_runs_in_every_way_of_asking():
    def sample(key, **options):
        return jams.run(key, models.allen_cahn(), **{"n_rep": 30, "n_runs": 70} | options)

    plain, keys = sample(KEY), jnp.stack([jax.random.key(1), KEY])
    assert_same(jax.jit(sample)(KEY), plain)
    assert_same(jax.vmap(sample)(keys)[1], plain)
    assert_same(sample(KEY, n_runs=3, pool_size=2), first(plain, 3))
    studied = jams.study(KEY, models.allen_cahn(), n_rep=30, n_runs=70, chunk=16, n_workers=2)
    np.testing.assert_array_equal(studied.result.log_p, plain.log_p)
    with using("threads"):
        assert_same(sample(KEY), plain)


def test_an_exported_program_holds_no_native_code():
    def sample(key, up):
        step = lambda key, x: x + jnp.where(jax.random.uniform(key) < up, 1, -1)  # noqa: E731
        problem = jams.Problem(step, 1, abs, lambda x: x <= 0, lambda x: x >= 6)
        return jams.run(key, problem, n_rep=20, n_runs=5).log_p

    sweep, ups = jax.jit(jax.vmap(sample, (None, 0))), jnp.array([0.3, 0.4])
    assert "custom_call @jams_" in sweep.lower(KEY, ups).as_text()
    exported = jax.export.export(sweep, platforms=["cpu", "tpu"])(KEY, ups)
    np.testing.assert_allclose(exported.call(KEY, ups), sweep(KEY, ups), rtol=1e-6)


def test_a_study_goes_on_with_any_engine_from_any_other(monkeypatch, tmp_path):
    """The XLA engine is also stopped in the middle of a split into many children."""
    problem = dataclasses.replace(ladder(0.35).problem(), x0=2)
    sizes = {"n_rep": 101, "n_runs": 3, "n_workers": 1, "observables": OBSERVABLES}
    whole = jams.study(KEY, problem, **sizes).result
    monkeypatch.setattr(worker, "_FIRST_TURNS", 1e-3)
    monkeypatch.setattr(worker, "_SECONDS_PER_CALL", 1e-9)
    monkeypatch.setattr(worker, "_BYTES_PER_SECOND", 1e20)
    calls = itertools.count(1)
    monkeypatch.setattr(
        stop_conditions.Stop, "reason", lambda _: None if next(calls) % 3 else "max_time"
    )
    engines = ["lanes", "xla", "threads", "lanes", "threads", "xla"] * 60
    while engines:
        with using(engines.pop()):
            found = jams.study(KEY, problem, out=tmp_path, **sizes)
        if found.stopped_by == "n_runs":
            break
    assert 0 < len(engines) < 348
    assert_alike(jax.device_get(found.result), jax.device_get(whole))


def test_another_number_compiles_nothing():
    jams.run(KEY, models.drift(7.0), n_rep=50, n_runs=20)
    with count_compilations() as compiled:
        result = jams.run(KEY, models.drift(5.0), n_rep=60, k=4, n_runs=300)
    assert not compiled and result.p.mean() > 1e-3


def test_which_engine_a_problem_gets_and_why(caplog):
    jumps = jams.dynamics.gillespie(lambda x: jnp.array([1.0, 2.0 * x[0]]), jnp.array([[1], [-1]]))
    count = lambda state: state[0][0]  # noqa: E731
    sets = (lambda state: count(state) < 1, lambda state: count(state) > 9)
    network = jams.Problem(jumps, (jnp.array([1]), 0.0), count, *sets)
    for problem in (models.drift(), models.bichannel(), models.bridge(), network):
        assert engine_of(problem).startswith("the native kernel")
    spectral = walk(step=lambda key, x: jnp.fft.rfft(x * jnp.ones(4))[0].real)
    for problem, options, reason in [
        (walk(), {"redraw_crossing": True}, "draws crossings again"),
        (walk(), {"branching_rule": rules.Preferential(abs)}, "not those of classical AMS"),
        (spectral, {}, "JAX's operation fft"),
        (walk(x0=jnp.ones(600), level=jnp.sum, in_a=jnp.any, in_b=jnp.all), {}, "512 numbers"),
    ]:
        found = engine_of(problem, **options)
        assert found.startswith("the XLA engine, because") and reason in found
    with caplog.at_level(logging.INFO, "jams"):
        jams.run(KEY, models.drift(), n_rep=50)
    assert "made by the native kernel" in caplog.text
