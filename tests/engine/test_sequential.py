"""Runs without lanes are the runs that lanes make, so the tests of bias hold for both."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jams
from jams import Status, models, rules
from jams.engine import choose_sizes, make_plan
from jams.learning.exploring import explore
from jams.studies import stopping
from jams.workers import worker
from tests.helpers import KEY, OBSERVABLES, assert_same, ladder, random_chain, statuses, walk

pytestmark = pytest.mark.quickly_compiled


def is_sequential(problem, n_runs=20, pool_size=None, **options):
    plan = make_plan(problem, **{"n_rep": 50} | options)
    return choose_sizes(plan, n_runs, pool_size).sequential


def in_both_ways(problem, n_runs=20, **options):
    assert is_sequential(problem, n_runs, **options)
    assert not is_sequential(problem, n_runs, 8, **options)
    return [jams.run(KEY, problem, n_runs=n_runs, pool_size=n, **options) for n in (None, 8)]


def on_a_grid(key, x):
    """No sum rounds. Where one does, a single lane may round it otherwise than many."""
    return x + jax.random.randint(key, (), -24_000, 12_000) / 2**16


def test_only_a_small_classical_job_of_light_steps_goes_without_lanes():
    drift, counting = models.drift(), ladder().problem()
    assert all(is_sequential(drift, n, k=k) for n, k in itertools.product((1, 1000), (1, 20)))
    assert is_sequential(drift, n_rep=1000) and is_sequential(counting)
    sorting = jams.observables.final_state(lambda x: jnp.sort(x * jnp.arange(9.0)))
    for problem, options in [
        (drift, {"n_runs": 10**6}),
        (drift, {"n_rep": 5000}),
        (drift, {"redraw_crossing": True}),
        (drift, {"level_rule": rules.FixedLevels([1.2])}),
        (drift, {"branching_rule": rules.Preferential(abs)}),
        (drift, {"observables": {"sorted": sorting}}),
        (counting, {"n_rep": 200}),
        (models.bichannel(), {}),
    ]:
        assert not is_sequential(problem, **options)


def test_chains_with_ties_and_random_starts():
    """They share their code. More than `max_births` replicas retire together."""
    options = {"observables": OBSERVABLES, "record": jams.Record(paths=9, genealogy=150, history=3)}
    seen = set()
    for seed, (n_rep, k) in itertools.product(range(6), [(70, 1), (70, 40)]):
        alone, in_lanes = in_both_ways(random_chain(seed).problem(), n_rep=n_rep, k=k, **options)
        assert_same(alone, in_lanes)
        seen |= statuses(alone) | {bool(alone.history.n_retired.max() > 32)}
    assert {Status.DONE, True} <= seen


@pytest.mark.parametrize("n_rep", [2, 600])
def test_real_levels_and_every_end_of_splitting(n_rep):
    stop = rules.AfterIterations
    for z_max, options, status in [
        (np.inf, {"stopping_rule": stop(10**6)}, Status.DONE),
        (1.3, {"stopping_rule": stop(10**6)}, Status.DONE),
        (np.inf, {"stopping_rule": stop(3)}, Status.DONE),
        (np.inf, {"stopping_rule": stop(10**6), "max_iterations": 2}, Status.ITERATION_LIMIT),
        (np.inf, {"stopping_rule": stop(10**6), "max_path_length": 9}, Status.PATH_TOO_LONG),
    ]:
        alone, in_lanes = in_both_ways(walk(step=on_a_grid, z_max=z_max), n_rep=n_rep, **options)
        done = ~np.isnan(alone.log_p)  # A failed run stops at no particular iteration.
        assert_same(alone[done], in_lanes[done])
        np.testing.assert_array_equal(alone.status, in_lanes.status)
        assert status in statuses(alone) or (n_rep == 2 and Status.EXTINCT in statuses(alone))


def with_two_keys(key, s):
    coin, kick = jax.random.split(key)
    size = jax.random.bits(kick, dtype=jnp.uint32) % 64 / 256
    return {"x": s["x"] + jnp.where(jax.random.bernoulli(coin, 0.4), size, -size), "n": s["n"] + 1}


@pytest.mark.parametrize("x64", [False, True])
def test_a_state_of_several_kinds_and_noise_of_several_uses(x64):
    with jax.enable_x64(x64):
        problem = jams.Problem(
            with_two_keys,
            {"x": 1.0, "n": 0},
            lambda s: s["x"],
            lambda s: s["x"] < 0.5,
            lambda s: s["x"] > 1.5,
        )
        alone, in_lanes = in_both_ways(problem, n_rep=20)
        assert_same(alone, in_lanes)
        assert alone.p.mean() > 0


def test_a_single_run_is_explored_all_along_its_way():
    _, seen = explore(make_plan(walk(), n_rep=50), KEY, 1, 64)
    assert len(np.unique(seen.log_weight)) > 10


def test_replicas_that_start_at_the_lowest_level_of_all():
    problem = walk(step=on_a_grid, level=lambda x: jnp.where(x > 1.0, x, -jnp.inf))
    alone, in_lanes = in_both_ways(problem, n_rep=20, record=jams.Record(history=1))
    assert_same(alone, in_lanes)
    assert np.all(alone.history.level == -np.inf) and alone.p.mean() > 0


def test_a_study_goes_on_in_either_way_from_the_other(monkeypatch, tmp_path):
    """It is stopped in the middle of a wave, and of a split into more than `max_births`."""
    problem = dataclasses.replace(ladder(0.35).problem(), x0=2)
    sizes = {"n_rep": 101, "n_runs": 2, "n_workers": 1, "observables": OBSERVABLES}
    monkeypatch.setattr("jams.engine.schedule.sizes._MOVES_IN_A_TURN", 30)
    monkeypatch.setattr(worker, "_IN_SEQUENCE", 1)
    monkeypatch.setattr(worker, "_FIRST_TURNS", 1e-3)
    monkeypatch.setattr(worker, "_SECONDS_PER_CALL", 1e-9)
    monkeypatch.setattr(worker, "_BYTES_PER_SECOND", 1e20)
    whole = jams.study(KEY, problem, **sizes).result
    calls = itertools.count(1)
    monkeypatch.setattr(stopping.Stop, "reason", lambda _: None if next(calls) % 3 else "max_time")
    for n_stops in range(400):
        found = jams.study(KEY, problem, out=tmp_path, pool_size=(None, 2)[n_stops % 2], **sizes)
        if found.stopped_by == "n_runs":
            break
    assert 4 < n_stops < 399
    assert_same(jax.device_get(found.result), jax.device_get(whole))
