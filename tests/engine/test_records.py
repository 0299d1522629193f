"""Paths, genealogy and history."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest

import jams
from jams import Record, rules
from tests.helpers import KEY, OBSERVABLES, N, assert_mean, assert_same, ladder

EVERYTHING = Record(paths=150, genealogy=300, history=120)


def sample(record, **options):
    observables = {"duration": jams.observables.duration()}
    return jax.device_get(
        jams.run(
            KEY,
            jams.models.drift(8),
            n_rep=12,
            n_runs=100,
            observables=observables,
            record=record,
            **options,
        )
    )


@pytest.fixture(scope="module")
def plain():
    return sample(None)


@pytest.fixture(scope="module")
def recorded():
    return sample(EVERYTHING)


def without_records(result):
    return dataclasses.replace(result, paths=None, genealogy=None, history=None)


def test_recording_changes_no_estimate(plain, recorded):
    assert_same(without_records(recorded), plain)
    assert not any(
        r.truncated.any() for r in (recorded.paths, recorded.genealogy, recorded.history)
    )


def test_paths_are_whole_and_give_the_estimates(recorded):
    paths = recorded.paths
    x, time = paths.states, np.arange(151)
    moving = time < paths.length[..., None]
    assert (x[..., 0] == 1).all()
    np.testing.assert_array_equal((x >= np.float32(0.1)) & (x <= np.float32(1.9)), moving)
    np.testing.assert_array_equal(np.diff(x) != 0, moving[..., :-1])
    np.testing.assert_array_equal(x[..., -1] > 1.9, paths.in_b)
    weight = np.exp(paths.log_weight) * paths.in_b
    np.testing.assert_allclose(weight.sum(axis=1), recorded.p, rtol=1e-5)
    in_b = recorded.p * recorded.given_b["duration"]
    np.testing.assert_allclose((weight * paths.length).sum(axis=1), in_b, rtol=1e-5)


def test_history_gives_the_weights(recorded):
    history = recorded.history
    log_weight = np.log1p(-history.n_retired / 12).sum(axis=1) - np.log(12)
    np.testing.assert_allclose(recorded.paths.log_weight[:, 0], log_weight, rtol=1e-5)
    np.testing.assert_array_equal(np.isfinite(history.level).sum(axis=1), recorded.n_iterations)
    assert np.nanmin(np.diff(history.level)) > 0
    np.testing.assert_array_equal(12 + history.n_retired.sum(axis=1), recorded.genealogy.n_replicas)


def assert_children_share_prefixes(result, *, redrawn):
    n_pairs = 0
    for run in range(len(result.p)):
        tree = jax.tree.map(lambda x, run=run: x[run], result.genealogy)
        states = result.paths.states[run]
        for (i, child), (j, parent) in itertools.permutations(enumerate(tree.final), 2):
            if min(child, parent) >= 0 and tree.parent[child] == parent:
                time, level = tree.time[child], tree.level[child]
                assert np.argmax(states[j] > level) == np.argmax(states[i] > level) == time
                shared = time + (not redrawn)
                np.testing.assert_array_equal(states[i, :shared], states[j, :shared])
                if shared <= result.paths.length[run, j]:
                    assert states[i, shared] != states[j, shared]
                n_pairs += 1
    assert n_pairs > 100


def test_a_child_shares_its_parents_path_up_to_the_first_state_above_the_level(recorded):
    assert_children_share_prefixes(recorded, redrawn=False)


@pytest.mark.unoptimized
def test_records_of_a_varying_population_with_redrawn_crossings():
    result = sample(
        EVERYTHING,
        level_rule=rules.FixedLevels([1.05, 1.15, 1.25]),
        branching_rule=rules.FixedFactor(2.5),
        capacity=96,
        redraw_crossing=True,
    )
    assert_children_share_prefixes(result, redrawn=True)
    empty = result.genealogy.final < 0
    np.testing.assert_array_equal(result.paths.log_weight == -np.inf, empty)
    assert empty.any() and (result.paths.states[empty] == 0).all()


def test_a_record_that_does_not_fit_is_flagged(plain, recorded):
    cut = sample(Record(paths=15, genealogy=70, history=25))
    assert_same(without_records(cut), plain)
    flags = [
        (cut.paths.truncated, recorded.paths.length.max(axis=1) > 15),
        (cut.genealogy.truncated, recorded.genealogy.n_replicas > 70),
        (cut.history.truncated, recorded.n_iterations > 25),
    ]
    for flag, expected in flags:
        np.testing.assert_array_equal(flag, expected)
        assert flag.any() and not flag.all()
    np.testing.assert_array_equal(cut.paths.states, recorded.paths.states[..., :16])
    np.testing.assert_array_equal(cut.genealogy.parent, recorded.genealogy.parent[:, :70])
    np.testing.assert_array_equal(cut.history.level, recorded.history.level[:, :25])


def test_weighted_paths_to_b_follow_the_chain():
    """The expected number of each transition on the way to B is known exactly."""
    chain = ladder(0.4)
    result = jams.run(
        KEY,
        chain.problem(),
        n_rep=3,
        n_runs=20_000,
        record=Record(paths=200),
        observables=OBSERVABLES,
    )
    paths = jax.device_get(result.paths)
    run, slot, time = np.nonzero((np.arange(200) < paths.length[..., None]) & paths.in_b[..., None])
    counts = np.zeros((len(result.p), N, N))
    where = (run, paths.states[run, slot, time], paths.states[run, slot, time + 1])
    np.add.at(counts, where, np.exp(paths.log_weight[run, slot]))

    moves = chain.matrix * ~(chain.a | chain.b)[:, None]
    visits = np.linalg.inv(np.eye(N) - moves)
    assert not paths.truncated.any()
    assert_mean(counts, (chain.start @ visits)[:, None] * moves * (visits @ chain.b), power=0.07)
