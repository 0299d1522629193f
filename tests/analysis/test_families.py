"""The variance from one run, against the spread of many."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jams
from jams import Status, rules
from jams.engine import ByFamily
from tests.helpers import KEY, N, assert_mean, ladder, made_up

pytestmark = pytest.mark.quickly_compiled


def above(x):
    return x > jnp.arange(1, N - 1, 2)


@pytest.mark.parametrize(
    "options",
    [
        {"k": 2},
        {"redraw_crossing": True},
        {
            "level_rule": rules.FixedLevels([2, 4]),
            "branching_rule": rules.FixedFactor(1.5),
            "capacity": 30,
        },
    ],
)
def test_it_is_unbiased_with_ties(options):
    """With five replicas on eight levels, nearly every iteration has some."""
    chain, tracked = ladder(0.45), "k" in options
    highest = jams.Observable(lambda x: x, jnp.maximum, lambda s, x: above(s))
    watched = {"tail": ByFamily(highest, True)} if tracked else {}
    runs = jams.run(KEY, chain.problem(), n_rep=5, n_runs=100_000, observables=watched, **options)
    # The estimate of p² is what must be right: p̂² itself holds the true variance.
    assert_mean(runs.p**2 * (1 - runs.families.variance), chain.exact()[0] ** 2, power=0.06)
    if tracked:
        tail = [chain._replace(b=np.arange(N) > z).exact()[0] for z in range(1, N - 1, 2)]
        squares = runs.observables["tail"] ** 2 * (1 - runs.families.observables["tail"])
        assert_mean(squares / np.square(tail)[None], 1, power=0.06)


@pytest.fixture(scope="module")
def large_runs():
    watched = {"duration": jams.observables.duration()}
    problem = ladder(0.25).problem()
    return jax.device_get(jams.run(KEY, problem, n_rep=500, n_runs=600, observables=watched))


@pytest.mark.parametrize("n", [1, 3])
def test_the_intervals_cover(large_runs, n):
    p, _, time_in_b, _ = ladder(0.25).exact()
    found = [jams.summarize(large_runs[i : i + n]) for i in range(0, 600, n)]
    for truth, estimates in ((p, found), (time_in_b / p, [s.given_b["duration"] for s in found])):
        low, high = np.array([x.interval for x in estimates]).T
        assert 0.9 < np.mean((low < truth) & (truth < high)) < 0.99
    assert np.mean([s.std_error**2 for s in found]) == pytest.approx(
        large_runs.p.var() / n, rel=0.25
    )
    assert not found[0].warnings and "families" in str(found[0])
    assert ("no interval from so few runs" in str(found[0])) == (n == 1)


def test_what_few_runs_are_warned_of(large_runs):
    thin = dataclasses.replace(large_runs.families, effective=np.full(600, 3.0))
    (warning,) = jams.summarize(dataclasses.replace(large_runs, families=thin)[:1]).warnings
    assert "Few families carry the estimate: their effective number is 3.0" in warning
    dead = made_up([-3, -np.inf, -np.inf, -np.inf], [0, Status.EXTINCT, Status.EXTINCT, 0])
    few, one, extinct, stopped = jams.summarize(dead).warnings
    assert "needs the default branching rule" in few and "the other 3 gave 0" in one
    assert "2 of 4 runs died out" in extinct and "Raise z_max" in stopped


@pytest.mark.unoptimized
def test_a_rule_without_a_formula_gives_no_number():
    rule = rules.Preferential(lambda x: 1.0 + x)
    result = jams.run(KEY, ladder(0.6).problem(), n_rep=20, branching_rule=rule)
    summary = jams.summarize(result)
    assert result.families is None and np.isnan(summary.std_error)
    assert "default branching rule" in summary.warnings[0]


@pytest.mark.long
def test_one_run_gives_a_band_a_comparison_and_a_stored_interval(tmp_path):
    chain = ladder(0.25)
    exact = np.array([chain._replace(b=np.arange(N) > z).exact()[0] for z in (1, 3, 6)])
    curves = [
        jams.tail_curve(key, chain.problem(), [1, 3, 6], n_rep=500, n_runs=1, out=tmp_path / str(i))
        for i, key in enumerate(jax.random.split(KEY, 40))
    ]
    low, high = np.moveaxis([curve.p.interval for curve in curves], 1, 0)
    assert np.all(np.mean((low < exact) & (exact < high), axis=0) > 0.8)
    claimed, spread = (
        np.mean([c.p.std_error for c in curves], 0),
        np.std([c.p.mean for c in curves], 0),
    )
    np.testing.assert_allclose(claimed, spread, rtol=0.4)
    stored = jams.summarize(tmp_path / "0")
    assert stored.interval == pytest.approx((low[0, -1], high[0, -1]), rel=0.1)
    assert jams.load(tmp_path / "0").families.observables["tail"].shape == (1, 4)


@pytest.mark.unoptimized
def test_single_runs_can_be_compared():
    cases = {"fast": ladder(0.5).problem(), "slow": ladder(0.25).problem()}
    assert jams.compare(KEY, cases, n_rep=300, n_runs=1).agree is False


@pytest.mark.long
def test_the_interval_of_one_transition_time_holds_the_error_of_its_exits():
    """The rare exits to 4 have most of p, so the exits give most of the error."""
    matrix = 0.7 * np.eye(N, k=-1) + 0.3 * np.eye(N, k=1)
    matrix[0], matrix[-1] = (
        0.5 * np.eye(N)[0] + 0.45 * np.eye(N)[1] + 0.05 * np.eye(N)[4],
        np.eye(N)[-1],
    )
    chain = ladder(matrix=matrix, start=np.eye(N)[0])
    exact = np.linalg.solve(np.eye(N) - matrix * ~chain.b[:, None], 1.0 * ~chain.b)[0]
    found = [
        jams.transition_time(key, chain.problem(), n_rep=4000, n_runs=1).time
        for key in jax.random.split(KEY, 40)
    ]
    assert np.mean([x.interval[0] < exact < x.interval[1] for x in found]) > 0.8
    spread, claimed = np.std([x.mean for x in found]), np.mean([x.std_error for x in found])
    assert 0.65 < claimed / spread < 1.5
