"""Classical AMS against linear algebra, at sizes where a bias would be large."""

import jax
import numpy as np
import pytest

import jams
from tests.helpers import (
    KEY,
    OBSERVABLES,
    N,
    assert_exact,
    assert_mean,
    ladder,
    random_chain,
    statuses,
)

RUNS = 100_000


def sample(chain, n_rep=3, k=1, seed=0, **options):
    key = jax.random.key(seed)
    return jams.run(
        key, chain.problem(), n_rep=n_rep, k=k, n_runs=RUNS, observables=OBSERVABLES, **options
    )


@pytest.mark.parametrize(("n_rep", "k"), [(2, 1), (3, 1), (5, 4)])
def test_ladder_and_random_chains(n_rep, k):
    for seed, chain in enumerate([ladder(), *map(random_chain, range(5))]):
        result = sample(chain, n_rep, k, seed)
        assert_exact(result, chain, power=0.06)
        # Each path ends somewhere, so this sums the weights of all replicas.
        np.testing.assert_allclose(result.observables["end"].sum(axis=1), 1, rtol=1e-5)


def test_extinct_runs_are_zero_and_count():
    result = sample(ladder())
    extinct = result.status == jams.Status.EXTINCT
    assert 0.3 < extinct.mean() < 0.9
    assert (result.p[extinct] == 0).all() and (result.p[~extinct] > 0).all()
    assert jams.summarize(result).mean == pytest.approx(float(result.p.mean()), rel=1e-4)


@pytest.mark.parametrize(
    "changes",
    [
        {"levels": np.zeros(N)},
        {"levels": -np.arange(N)},
        {"levels": np.array([9, 1, 2, 3, 4, 5, 6, 7])},
        {"z_max": 3.0},
        {"z_max": -1.0},
        {"z_max": 50.0},
    ],
    ids=["constant", "backwards", "records in A", "low z_max", "z_max below x0", "B below z_max"],
)
def test_no_coordinate_biases_the_estimate(changes):
    chain = ladder(0.4, **changes)
    assert_exact(sample(chain), chain, power=0.04)


@pytest.mark.parametrize("max_iterations", [0, 2])
def test_the_limit_on_iterations_is_unbiased_and_warned(max_iterations):
    result = sample(ladder(), max_iterations=max_iterations)
    assert jams.Status.ITERATION_LIMIT in statuses(result)
    assert result.n_iterations.max() == max_iterations
    assert_exact(result, ladder(), power=0.07)
    assert "max_iterations" in jams.summarize(result).warnings[0]


def test_certain_and_impossible_events():
    nowhere, states = np.zeros(N, bool), np.arange(N)
    assert (sample(ladder(0.6, a=nowhere)).p == 1).all()
    assert (sample(ladder(b=nowhere)).p == 0).all()
    for start, a, p in [(7, states == 0, 1), (0, states == 0, 0), (7, states % 7 == 0, 0)]:
        result = sample(ladder(start=1.0 * (states == start), a=a))
        assert (result.p == p).all() and (result.n_steps == 0).all()


def test_the_index_for_many_replicas_copes_with_heavy_ties():
    for chain in (ladder(0.15), random_chain(1)):
        result = jams.run(KEY, chain.problem(), n_rep=500, n_runs=600, observables=OBSERVABLES)
        assert_exact(result, chain, power=0.065)


@pytest.mark.accelerator
@pytest.mark.long
def test_the_settings_for_accelerators():
    assert_exact(sample(ladder(), n_rep=4), ladder(), power=0.05)
    for chain in map(random_chain, range(3)):
        assert_exact(sample(chain, n_rep=4), chain, power=0.06)


def test_direct_monte_carlo():
    chain = ladder(0.4)
    result = jams.direct_mc(KEY, chain.problem(), n_runs=RUNS, observables=OBSERVABLES)
    assert_exact(result, chain, power=0.04)
    assert set(np.unique(result.p)) == {0, 1} and statuses(result) == {jams.Status.DONE}
    np.testing.assert_array_equal(result.n_steps, result.observables["duration"])
    batches = jams.direct_mc(KEY, chain.problem(), n_runs=2000, n_paths=500)
    assert_mean(batches.p, chain.exact()[0], power=0.02)
    assert (batches.n_iterations == 0).all()
