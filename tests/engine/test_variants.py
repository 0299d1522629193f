"""Every variant against exact answers, and what rules may see and do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jams
from experiments import quadrature
from jams import Status, rules
from jams.compiler import platforms
from tests.helpers import (
    KEY,
    OBSERVABLES,
    N,
    _at,
    assert_exact,
    assert_mean,
    assert_same,
    first,
    ladder,
    random_chain,
    statuses,
)

pytestmark = pytest.mark.long


def prefer(table):
    return rules.Preferential(Partial(_at, jnp.asarray(table, jnp.float32)))


def mean_level(key, replicas):
    """Looks at how far each replica has come, which redrawn crossings must hide."""
    known = jnp.isfinite(replicas.max_level)
    return jnp.where(known.any(), jnp.mean(replicas.max_level, where=known), jnp.inf)


def _roulette(honesty, key, replicas):
    mean = 0.5 + (replicas.state % 2).astype(float)
    return (mean + jax.random.uniform(key, mean.shape)).astype(int), honesty * mean


def roulette(honesty=1.0):
    return Partial(_roulette, jnp.float32(honesty))


def stop_when_lucky(key, replicas):
    return jnp.any(replicas.survivors & (replicas.state >= 5)) | jax.random.bernoulli(key, 0.2)


LEVELS = rules.FixedLevels([1, 2, 2, 3.5, 5])

# For each, whether the paper has the weights sum to 1.
VARIANTS = {
    "no extinction": ({"redraw_crossing": True}, True),
    "random subset": ({"level_rule": rules.RandomSubset(3, k=2)}, True),
    "preference": ({"branching_rule": prefer([1, 9, 0, 5, 0.1, 3, 0, 1])}, False),
    "fixed levels": ({"level_rule": LEVELS}, True),
    "fixed factor": (
        {
            "level_rule": LEVELS,
            "branching_rule": rules.FixedFactor([2.5, 1.5, 0.7, 1.5]),
            "capacity": 96,
        },
        False,
    ),
    "fixed iterations": ({"stopping_rule": rules.AfterIterations(2)}, True),
    "own rules": (
        {
            "level_rule": mean_level,
            "branching_rule": roulette(),
            "stopping_rule": stop_when_lucky,
            "capacity": 64,
        },
        False,
    ),
    "own rules, redrawn": (
        {
            "level_rule": mean_level,
            "branching_rule": prefer(np.arange(N) ** 3),
            "stopping_rule": stop_when_lucky,
            "redraw_crossing": True,
        },
        False,
    ),
}


def sample(chain, n_runs=40_000, **options):
    return jams.run(
        KEY, chain.problem(), n_rep=4, n_runs=n_runs, observables=OBSERVABLES, **options
    )


@pytest.mark.parametrize("name", VARIANTS)
def test_variant_is_unbiased(name):
    options, conserves_mass = VARIANTS[name]
    masses = []
    for chain in (random_chain(0), ladder(0.35)):
        result = sample(chain, **options)
        assert statuses(result) <= {Status.DONE, Status.EXTINCT}
        assert_exact(result, chain, power=0.07)
        masses.append(result.observables["end"].sum(axis=1))
    assert np.allclose(masses, 1, rtol=1e-5) == conserves_mass
    if name == "fixed iterations":
        assert result.n_iterations.max() == 2


def test_a_variant_depends_on_neither_the_pool_nor_the_platforms_settings(monkeypatch):
    options = VARIANTS["own rules, redrawn"][0]
    many = first(sample(ladder(), **options), 50)
    monkeypatch.setattr(platforms, "current", lambda: platforms.ACCELERATOR)
    few = sample(ladder(), 50, pool_size=3, **options)
    assert_same(*((r.status, r.n_iterations, r.n_steps) for r in (few, many)))
    # Sums over unequal weights may round differently in the last bit.
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6), few, many)


def test_a_rule_that_misreports_its_mean_is_caught_by_these_tests():
    result = sample(ladder(0.35), **VARIANTS["own rules"][0] | {"branching_rule": roulette(1.05)})
    with pytest.raises(AssertionError, match="is not"):
        assert_exact(result, ladder(0.35), power=0.15)


def test_redrawn_crossings_retire_exactly_k_after_the_ties_at_the_start():
    options = {
        "n_rep": 6,
        "k": 2,
        "n_runs": 20_000,
        "redraw_crossing": True,
        "record": jams.Record(history=60),
    }
    result = jams.run(KEY, jams.models.drift(3), **options)
    assert_mean(result.p, quadrature.drift(3), power=0.04)
    above_start = np.asarray(result.history.level > 1)
    # Two float32 levels are equal by chance now and then.
    assert np.mean(result.history.n_retired[above_start] == 2) > 0.9999
    assert (result.n_iterations[result.status == Status.EXTINCT] == 0).all()

    limited = jams.run(KEY, jams.models.drift(3), max_redraws=20, **options)
    failed = np.asarray(limited.status == Status.REJECTION_LIMIT)
    assert 0 < failed.mean() < 1 and np.isnan(limited.p[failed]).all()
    np.testing.assert_array_equal(limited.p[~failed], result.p[~failed])


@pytest.mark.parametrize("redraw", [False, True])
@pytest.mark.unoptimized
def test_rules_see_a_crossing_unless_it_is_redrawn(redraw):
    def stop_if_wrong(key, r):
        hidden = (r.state <= r.level) & (r.max_level == jnp.inf) & ~r.ended
        shown = (r.state > r.level) & ((r.state == r.max_level) | (r.state > 1.9))
        right = jnp.where(r.survivors, hidden if redraw else shown, r.ended & (r.state < 0.1))
        return ~right.all()

    problem = jams.models.drift(4)
    result = jams.run(
        KEY,
        problem,
        n_rep=20,
        n_runs=50,
        record=jams.Record(paths=1),
        stopping_rule=stop_if_wrong,
        redraw_crossing=redraw,
    )
    # A run that is stopped early has few replicas in B.
    assert np.mean(result.n_iterations > 20) > 0.9
    assert result.paths.in_b[result.status == Status.DONE].mean() > 0.9


@pytest.mark.parametrize("bad", [-1.0, np.nan, np.inf])
def test_a_bad_preference_is_a_status(bad):
    result = sample(ladder(), branching_rule=prefer([1, 1, 1, 1, bad, 1, 1, 1]))
    failed = result.status == Status.INVALID_RULE
    assert 0 < failed.mean() < 1 and np.isnan(result.p[failed]).all()
    with pytest.raises(ValueError, match=r"INVALID_RULE.*preference"):
        jams.summarize(result)


def test_too_many_offspring_is_a_status_and_none_is_extinction():
    options = VARIANTS["fixed factor"][0]
    crowded = sample(ladder(), **options | {"branching_rule": rules.FixedFactor([30] * 4)})
    assert Status.CAPACITY_EXCEEDED in statuses(crowded)
    assert np.isnan(crowded.p[crowded.status == Status.CAPACITY_EXCEEDED]).all()
    killed = sample(ladder(), **options | {"branching_rule": rules.FixedFactor([1e-9] * 4)})
    assert statuses(killed) == {Status.EXTINCT} and (killed.p == 0).all()


@pytest.mark.unoptimized
def test_a_level_of_nan_is_a_status_while_it_matters():
    def level(key, replicas):
        return jnp.where(replicas.ended.all(), jnp.nan, replicas.max_level.min())

    stop = rules.AfterIterations(0)
    result = jams.run(
        KEY, ladder().problem(), n_rep=4, n_runs=100, level_rule=level, stopping_rule=stop
    )
    # All paths end at the first level in some runs. In the others they end after splitting stops.
    assert statuses(result) == {Status.INVALID_RULE, Status.DONE}


@pytest.mark.quickly_compiled
def test_a_preference_raises_the_share_of_upper_channel_paths():
    def upper_share(tilt):
        result = jams.run(
            KEY,
            jams.models.bichannel(5, "abscissa"),
            n_rep=50,
            k=5,
            n_runs=300,
            branching_rule=rules.Preferential(Partial(_upward, jnp.float32(tilt))),
            observables={"upper": jams.models.upper_channel()},
        )
        return np.mean(result.given_b["upper"] > 0)

    assert upper_share(5) > upper_share(0) + 0.15


def _upward(tilt, state):
    return jnp.exp(tilt * state[1])
