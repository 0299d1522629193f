"""Every draw whose probability enters a weight has the law that the weight assumes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jams
from jams import rules
from jams.common.numerics import random_below
from jams.compiler.keys import as_jax_key
from jams.engine import make_plan, noise, suspension
from jams.engine.algorithm import resampling, run
from jams.engine.kernels import slotsets
from jams.questions.departures import FromGroup
from jams.questions.exits import one_of
from jams.studies import identity
from tests.helpers import KEY, assert_mean, walk

# Enough to see 1e-3 at 4.5 standard errors, in a chance of one half.
N_DRAWS = 6 * 10**6

REPLICAS = rules.Replicas(
    state=jnp.array([1.0, 1.0, 0.9, 0.0]),
    time=jnp.zeros(4, int),
    max_level=jnp.array([1.0, 1.0, 1.0, 0.0]),
    log_weight=jnp.zeros(4),
    working=jnp.ones(4, bool),
    ended=jnp.zeros(4, bool),
    level=jnp.float32(0),
    iteration=jnp.int32(0),
)


def draws(function, fast=True):
    words = noise.run_key(noise.words_of(KEY), jnp.arange(N_DRAWS))
    return jax.jit(jax.vmap(lambda w: function(as_jax_key(w, fast=True) if fast else w)))(words)


def assert_law(drawn, chances):
    found = np.bincount(drawn, minlength=len(chances)) / len(drawn)
    np.testing.assert_allclose(found, chances, atol=1e-3)


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (rules.Preferential(lambda x: x), 1 + np.array([1, 1, 0.9]) / 2.9),
        (rules.Uniform(), np.full(3, 4 / 3)),
        (rules.FixedFactor(0.7), np.full(3, 0.7)),
    ],
    ids=["Preferential", "Uniform", "FixedFactor"],
)
def test_a_rule_draws_the_mean_that_it_reports(rule, expected):
    np.testing.assert_allclose(np.broadcast_to(rule(KEY, REPLICAS)[1], 4)[:3], expected, rtol=1e-6)
    number = draws(lambda key: rule(key, REPLICAS)[0][:3])
    assert_mean(number, expected, power=1e-3 / expected.max())


def test_a_tiny_factor_reports_the_chance_that_its_uniform_has():
    """That of being 0, which is one of 2**23 values."""
    assert rules.FixedFactor(1e-9)(KEY, REPLICAS)[1] == 2.0**-23


def test_a_whole_number_is_uniform_over_a_large_span():
    assert_law(draws(lambda key: random_below(key, jnp.int32(3 << 28)) >> 28), np.full(3, 1 / 3))


def test_a_start_is_uniform_among_the_exits():
    exits = jnp.arange(7)
    assert_law(draws(one_of(exits)), np.full(7, 1 / 7))
    grouped = FromGroup(exits, np.array([0, 4, 7], np.int32))
    assert_law(draws(lambda key: grouped(key, 3)), [0, 0, 0, 0, 1 / 3, 1 / 3, 1 / 3])


@pytest.mark.parametrize("n_rep", [70, 500], ids=["searched", "guessed"])
def test_a_parent_is_uniform_among_the_survivors(n_rep):
    plan, survives = make_plan(walk(), n_rep=n_rep), np.arange(n_rep) % 3 != 1
    plan = suspension.without_spare_slots(plan)
    one = run.start(plan, noise.words_of(KEY), jnp.int32(0))._replace(low=slotsets.of(~survives))

    def parent(key):
        slot = jnp.ones(1, jnp.int32)
        return resampling.resample(plan, one._replace(key=key), slot, 1)[1].parent[0]

    words = noise.run_key(noise.words_of(KEY), jnp.arange(10**6))
    counts = np.bincount(jax.jit(lambda w: jax.lax.map(parent, w, batch_size=500))(words))
    assert not counts[~survives[: len(counts)]].any()
    np.testing.assert_allclose(
        counts[counts > 0] / 1e6, np.full(survives.sum(), 1 / survives.sum()), atol=7e-4
    )
    expected = 1e6 / survives.sum()
    assert (
        np.sum((counts[counts > 0] - expected) ** 2 / expected)
        < survives.sum() + 4.5 * (2 * survives.sum()) ** 0.5
    )


def test_a_study_with_the_old_preferential_draw_is_not_extended(tmp_path, monkeypatch):
    def study(out):  # This shard has no chunk, so nothing is compiled.
        rule = rules.Preferential(lambda x: x)
        jams.study(KEY, walk(), n_rep=4, n_runs=1, branching_rule=rule, out=out, shard=(1, 2))

    with monkeypatch.context() as patch:
        patch.setattr(identity, "_draws_tickets", lambda rule: False)  # The manifest as it was.
        study(tmp_path / "old")
    with pytest.raises(ValueError, match="draw_version is None there and 2 here"):
        study(tmp_path / "old")
    for _ in range(2):
        study(tmp_path / "new")
