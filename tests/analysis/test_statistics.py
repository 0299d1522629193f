"""Summaries and the statistics of section 5, against direct formulas."""

import dataclasses
import math
import re

import jax
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import jams
from jams import Status, analysis
from jams.analysis import sources
from tests.helpers import made_up


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    """Every statistic here is merged from many pieces, as that of a stored study is."""
    monkeypatch.setattr(sources, "_PIECE", 97)


def log_normal(n, sigma, seed=0):
    return np.random.default_rng(seed).normal(-20, sigma, n)


@given(st.integers(0, 999), st.integers(30, 700), st.floats(0.1, 4), st.sampled_from([0, -2000]))
def test_summary_matches_the_formulas(seed, n, sigma, shift):
    rng = np.random.default_rng(seed)
    log_p = np.where(np.arange(n) % 3 == 0, -np.inf, np.sort(log_normal(n, sigma, seed)))
    p, values = np.exp(log_p), 1e6 + rng.normal(size=(n, 2))
    summary = jams.summarize(made_up(log_p + shift, x=(values, values)))

    error = p.std(ddof=1) / math.sqrt(n)
    assert summary.log_mean == pytest.approx(math.log(p.mean()) + shift, abs=1e-9)
    assert summary.relative_error == pytest.approx(error / p.mean())
    expected = (p.mean() + np.array([-1.96, 1.96]) * error) * math.exp(shift)
    np.testing.assert_allclose(summary.interval, expected, rtol=1e-6)
    assert summary.nonzero_share == np.mean(p > 0)
    assert summary.largest_share == pytest.approx(p.max() / p.sum())
    assert summary.effective_runs == pytest.approx(p.sum() ** 2 / (p**2).sum())
    assert summary.variance_times_cost == pytest.approx(50 * p.var(ddof=1) / p.mean() ** 2)
    np.testing.assert_allclose(summary.observables["x"].std_error, values.std(0, ddof=1) / n**0.5)

    ratio, m = p @ values / p.sum(), (p > 0).sum()
    spread = np.sqrt(p**2 @ (values - ratio) ** 2 * m / (m - 1)) / p.sum()
    np.testing.assert_allclose(summary.given_b["x"].mean, ratio, rtol=1e-12)
    np.testing.assert_allclose(summary.given_b["x"].std_error, spread, rtol=1e-4)


def test_the_interval_of_a_conditional_mean_covers_the_truth():
    """Tilting by exp(z / 2) moves the mean of z to 1/2."""
    covered = 0
    for z in np.random.default_rng(0).normal(size=(400, 500)):
        low, high = jams.summarize(made_up(z / 2, z=(z, z))).given_b["z"].interval
        covered += low < 0.5 < high
    assert 0.91 < covered / 400 < 0.98


@pytest.mark.parametrize(
    ("log_p", "expected"),
    [
        (log_normal(1000, 0.5), None),
        (np.zeros(40), None),
        (np.where(np.arange(10**5) % 100, -np.inf, 0), None),
        (log_normal(1000, 3), "A few runs carry the mean"),
        (np.where(np.arange(1000) % 200, -np.inf, 0), "A few runs carry the mean"),
        (np.full(100, -np.inf), "All runs are zero"),
        (log_normal(5, 0.1), "Too few runs"),
    ],
)
def test_warnings(log_p, expected):
    warnings = jams.summarize(made_up(log_p)).warnings
    assert [w[: len(expected)] for w in warnings] == [expected] if expected else not warnings


def test_tail_index_of_a_pareto_law():
    log_p = np.random.default_rng(0).exponential(1 / 1.5, 50_000)
    assert jams.summarize(made_up(log_p)).tail_index == pytest.approx(1.5, rel=0.15)


def test_one_run_and_no_path_to_b():
    one = jams.summarize(made_up([-1.0]))
    assert one.mean == pytest.approx(math.exp(-1)) and math.isnan(one.std_error)
    none = jams.summarize(made_up([-np.inf] * 2, [1, 1], x=([1.0, np.nan], [0.0, 0.0])))
    assert (none.mean, none.log_mean, none.counts[Status.EXTINCT]) == (0, -np.inf, 2)
    assert math.isnan(none.given_b["x"].mean) and "'x' was NaN" in none.warnings[-1]


@pytest.mark.parametrize(
    "statistic",
    [jams.summarize, analysis.running_mean, lambda r: analysis.extremes(r, 1), analysis.gain],
)
def test_no_statistic_drops_a_failed_run(statistic):
    result = made_up([*np.zeros(200), np.nan], [*np.zeros(200), Status.PATH_TOO_LONG])
    with pytest.raises(ValueError, match=r"1 of 201 runs ended in PATH_TOO_LONG.*max_path_length"):
        statistic(result)


def test_what_cannot_be_summarized():
    with pytest.raises(ValueError, match="one axis of runs"):
        analysis.running_mean(dataclasses.replace(made_up([0.0]), log_p=np.zeros((2, 3))))
    with pytest.raises(TypeError, match="summarize it outside"):
        jax.jit(jams.summarize)(made_up([0.0]))
    with pytest.raises(TypeError, match="result must be"):
        jams.summarize(np.zeros(3))


def test_running_mean_and_extremes():
    log_p = log_normal(1000, 2)
    p, result = np.exp(log_p), made_up(log_p)
    running = analysis.running_mean(result, 30)
    assert (running.n_runs[0], running.n_runs[-1]) == (1, 1000)
    for n, mean, delta in zip(*running, strict=True):
        np.testing.assert_allclose([mean, delta], [p[:n].mean(), 3.92 * p[:n].std() / n**0.5])
    ordered = np.sort(p)
    np.testing.assert_allclose(
        analysis.extremes(result, 150), [ordered[-150:].mean(), ordered[:-150].mean()]
    )
    with pytest.raises(ValueError, match="n_largest must be less"):
        analysis.extremes(result, 1000)


def test_channels():
    upper, lower = np.array([1, 1, 0.5, 0, 0]), np.array([0, 0, 0.5, 1, 0])
    result = made_up([*np.log([1, 3, 5, 7]), -np.inf], upper=(upper, upper), lower=(lower, lower))
    found = analysis.channels(result)
    assert found.nonzero_share == 0.8
    assert found.share == {"upper": 0.5, "lower": 0.25, "mixed": 0.25}
    assert found.mean == pytest.approx({"upper": 2, "lower": 7, "mixed": 5})
    with pytest.raises(ValueError, match="names must be scalar observables"):
        analysis.channels(result, ["left"])


def test_direct_monte_carlo_gains_nothing_over_itself():
    log_p, steps = np.where(np.arange(10_000) % 50, -np.inf, 0), np.full(10_000, 50.0)
    assert analysis.gain(made_up(log_p, duration=(steps, steps))) == pytest.approx(1, rel=1e-3)
    assert analysis.gain(made_up(log_p), 100) == pytest.approx(2, rel=1e-3)
    with pytest.raises(ValueError, match="Pass steps_per_path"):
        analysis.gain(made_up(log_p))


def test_printing_keeps_names_as_text_and_tiny_means_readable():
    values = np.ones(40)
    result = made_up(
        np.full(40, -1000 * math.log(10) + math.log(2.5)), **{"<b>\x1b[2J": (values, values)}
    )
    summary = jams.summarize(result)
    assert "2.5000e-1000" in str(summary) and "40 DONE" in str(summary)
    assert "\x1b" not in str(summary)
    assert "<b>" not in summary._repr_html_() and "&lt;b&gt;" in summary._repr_html_()


@given(
    st.integers(0, 999), st.integers(30, 400), st.floats(0.05, 0.25), st.sampled_from([0, -2000])
)
def test_with_a_light_tail_the_skewed_interval_is_halls(seed, n, sigma, shift):
    log_p = np.sort(log_normal(n, sigma, seed))
    p, summary = np.exp(log_p), jams.summarize(made_up(log_p + shift))
    t = (p.mean() - np.exp(np.subtract(summary.log_skewed_interval, shift))) / scipy.stats.sem(p)
    a = scipy.stats.skew(p) / (3 * math.sqrt(n))
    quantiles = scipy.stats.t.ppf([0.975, 0.025], n - 1)
    np.testing.assert_allclose(t + a * t**2 + a**2 * t**3 / 3 + a / 2, quantiles, rtol=3e-3)
    np.testing.assert_allclose(np.exp(summary.log_skewed_interval), summary.skewed_interval)


@pytest.mark.parametrize(("sigma", "least"), [(0.3, 0.93), (1.75, 0.91)])
def test_the_skewed_interval_covers(sigma, least):
    samples = np.random.default_rng(1).normal(-(sigma**2) / 2, sigma, (1500, 96))
    summaries = [jams.summarize(made_up(log_p)) for log_p in samples]
    low, high = np.transpose([s.skewed_interval for s in summaries])
    assert least < np.mean((low < 1) & (high > 1)) < 0.97 and low.min() >= 0
    assert (np.mean(["with skew" in str(s) for s in summaries]) > 0.5) == (sigma > 1)


@pytest.mark.parametrize(
    ("log_p", "expected"), [([0.0], [np.nan] * 2), ([0.0] * 9, [1, 1]), ([-np.inf] * 9, [0, 0])]
)
def test_the_skewed_interval_without_spread(log_p, expected):
    summary = jams.summarize(made_up(log_p))
    np.testing.assert_array_equal(summary.skewed_interval, expected)
    assert "skew" not in str(summary)


def test_a_warning_says_how_many_runs_would_do():
    def warning(n):
        return " ".join(jams.summarize(made_up(log_normal(n, 1.7))).warnings)

    needed = int(re.search(r"Make about ([\d,]+) runs", warning(300))[1].replace(",", ""))
    assert 0.5 < needed / (19.6**2 * math.expm1(1.7**2)) < 10
    assert "cannot tell" in jams.summarize(made_up([0.0] + [-9.0] * 99)).warnings[0]


def batch_of(*shape):
    log_p = log_normal(math.prod(shape), 0.5)
    return jax.tree.map(
        lambda x: x.reshape(*shape, *x.shape[1:]), made_up(log_p, x=(np.c_[log_p, log_p],) * 2)
    )


def test_a_result_is_indexed_by_its_leading_axes():
    batch = jax.device_put(batch_of(2, 3, 40))
    assert batch[1].given_b["x"].shape == (3, 40, 2) and len(list(batch)) == 2
    np.testing.assert_array_equal(batch[..., :5].given_b["x"], batch.given_b["x"][:, :, :5])
    np.testing.assert_array_equal(batch[[1, 0], 2].p, batch.p[::-1, 2])
    assert jax.jit(lambda i: batch[i])(1).p.shape == (3, 40)
    for index, error in ((2, IndexError), ((0, 0, 0, 0), IndexError), ("p", TypeError)):
        with pytest.raises(error):
            batch[index]


def test_a_batch_is_summarized_member_by_member():
    batch = batch_of(2, 3, 40)
    sweep = jams.summarize(batch, over={"<a>": [0.5, 1.0], "b": list("xyz")})
    np.testing.assert_allclose(sweep.mean, batch.p.mean(axis=-1))
    assert sweep[1][2].interval == jams.summarize(batch[1, 2]).interval
    assert sweep.interval[1][1, 2] == sweep.to_pandas().loc[(1.0, "z"), "high"]
    assert len(str(sweep).splitlines()) == 7 and "<a>" not in sweep._repr_html_()
    assert jams.summarize(batch[0]).to_pandas().index.name == "member"
    with pytest.raises(ValueError, match="over must have a value for each member"):
        jams.summarize(batch, over={"a": [1, 2]})
    batch.status[1, 0, 7] = Status.NOT_FINITE
    with pytest.raises(ValueError, match=r"In result\[1, 0\], 1 of 40 runs ended in NOT_FINITE"):
        jams.summarize(batch)
