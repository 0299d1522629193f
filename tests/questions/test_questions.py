"""Horizons, tail curves and transition times, against exact answers for the same chain."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jams
from experiments.quadrature import Line
from jams.analysis import Estimate
from tests.helpers import KEY, N, assert_mean, ladder, walk
from tests.pages import run_page

pytestmark = pytest.mark.quickly_compiled

PAGE = "docs/questions.md"
STATES = np.arange(N)


def assert_close(estimate, truth, *, power):
    assert np.all(4.5 * estimate.std_error <= power * truth), "too few runs"
    assert np.all(np.abs(estimate.mean - truth) <= 4.5 * estimate.std_error + 1e-6 * truth)


def process_passes(z, n_steps=100):
    return Line(lambda x: 0.9 * x, 0.1**0.5, -6, z).passes_within(n_steps, 0.0)


def test_a_horizon_with_a_level_of_its_own():
    names = run_page(PAGE)
    assert_mean(names["horizon_result"].p, process_passes(3), power=0.1)


@pytest.mark.long
def test_a_tail_curve_and_what_is_read_from_it():
    curve = run_page(PAGE)["curve"]
    exact = np.array([process_passes(z) for z in curve.levels])
    assert exact[-1] < 2e-3 < 0.5 < exact[0]
    assert_close(curve.p, exact, power=0.1)
    assert_close(curve.return_times(0.1), -10 / np.log1p(-exact), power=0.1)
    assert_close(curve.level_at(process_passes(2.53)), 2.53, power=0.01)
    assert (curve.horizon, curve.warnings) == (100, ())


@pytest.mark.parametrize("n_steps", [0, 3, 4, 9])
def test_a_horizon_on_a_finite_chain_counts_its_last_step(n_steps):
    chain = ladder(up=0.6)
    levels = np.arange(0, N - 1)

    def passes(z):
        stopped = np.where((chain.a | (z < STATES))[:, None], np.eye(N), chain.matrix)
        return (chain.start @ np.linalg.matrix_power(stopped, n_steps))[z < STATES].sum()

    problem = jams.with_horizon(chain.problem(), n_steps)
    curve = jams.tail_curve(KEY, problem, levels, n_rep=20, n_runs=20_000)
    assert_close(curve.p, np.array([passes(z) for z in levels]), power=0.2)
    assert not any("ended in B" in warning for warning in curve.warnings)
    at_the_end = np.int32(n_steps)
    assert problem.in_a((N - 2, at_the_end)) and not problem.in_a((N - 1, at_the_end))


def test_a_curve_says_when_b_cuts_it_short():
    problem = jams.with_horizon(ladder(b=STATES >= 4).problem(), 50)
    curve = jams.tail_curve(KEY, problem, np.arange(0, N - 1), n_rep=20, n_runs=20_000)
    assert "ended in B below the highest level" in repr(curve)


def test_nothing_is_extrapolated():
    p = np.array([1.0, 0.1, 0.001, 0.0])
    curve = jams.TailCurve(np.arange(4.0), Estimate(p, p / 4, (p / 2, p * 2)), None, 100, ())
    assert curve.level_at(0.01).mean == pytest.approx(1.5)
    assert curve.level_at(0.01).interval == pytest.approx(1.5 + np.log10([0.5, 2]) / 2)
    assert curve.level_at(0.001).interval[1] == np.inf
    assert curve.level_at(0.9).interval[0] == -np.inf
    for probability, remedy in ((1e-4, "higher"), (1.5, "lower")):
        with pytest.raises(ValueError, match=f"from 1 to 0.001 and is not extrapolated.*{remedy}"):
            curve.level_at(probability)
    with pytest.raises(ValueError, match="need a horizon"):
        curve.return_times()
    times = dataclasses.replace(curve, horizon=10).return_times().mean
    assert np.isnan(times).tolist() == [True, False, False, True]


@pytest.mark.long
def test_the_time_to_cross_a_double_well():
    line = Line(lambda x: x - 0.04 * x * (x**2 - 1), 0.002**0.5, -2, 0.9)
    found = run_page(PAGE)["crossing"]
    assert_close(found.time, 0.01 * line.total(np.ones_like, -1.0), power=0.15)
    combined = (1 / found.p.mean - 1) * found.loop_time.mean + found.reactive_time.mean
    assert found.time.mean == pytest.approx(combined) == pytest.approx(1 / found.rate.mean)
    assert "reactive time" in repr(found)


HOLDING = 1.0 + STATES % 3


def holding_time(table, x):
    return table[x]


def crossing(chain, key=KEY, **options):
    """Always the same sizes, so that one compilation serves."""
    dt = Partial(holding_time, jnp.asarray(HOLDING))
    return jams.transition_time(key, chain.problem(), n_rep=30, n_runs=2048, dt=dt, **options)


def first_passage(chain):
    return chain.start @ np.linalg.solve(
        np.eye(N) - chain.matrix * ~chain.b[:, None], HOLDING * ~chain.b
    )


@pytest.mark.parametrize(("up", "start"), [(0.25, 0), (0.25, 3), (0.6, 0), (0.6, 5)])
def test_a_transition_time_is_exact_from_any_start_even_if_b_is_not_rare(up, start):
    chain = ladder(up, start=np.eye(N)[start])
    found = crossing(chain, n_exits=100)
    assert_close(found.time, first_passage(chain), power=0.12)


def test_a_start_that_falls_to_b_as_often_as_to_a():
    """The plain chains never see a second first leg, since p is below 1e-6."""
    matrix = 0.93 * np.eye(N, k=-1) + 0.07 * np.eye(N, k=1) + np.diag([0.93, *[0] * 6, 0.07])
    matrix[6] = np.eye(N)[[0, 7]].mean(axis=0)
    chain = ladder(matrix=matrix, start=np.eye(N)[6])
    assert first_passage(chain) == pytest.approx(
        first_passage(chain._replace(start=np.eye(N)[0])) / 2, rel=1e-3
    )
    assert_close(crossing(chain, n_exits=100).time, first_passage(chain), power=0.3)


def test_a_start_from_which_a_is_not_seen_gets_a_warning():
    chain = ladder(0.6, a=STATES < 0)
    found = crossing(chain, n_exits=100)
    assert_close(found.time, first_passage(chain), power=0.03)
    assert "Only 0 of 12,800 paths from x0 came to A" in found.warnings[-1]


@pytest.mark.long
def test_the_parts_of_a_transition_time_from_given_starts():
    chain = ladder(0.25, start=0.8 * np.eye(N)[1] + 0.2 * np.eye(N)[2])
    found = crossing(chain, starts=np.tile([1, 1, 2, 1, 1], 2560))
    moving = ~(chain.a | chain.b)
    visits = np.linalg.inv(np.eye(N) - chain.matrix * moving[:, None])
    committor, time_in = visits @ chain.b, chain.start @ visits * moving * HOLDING
    p = chain.start @ committor
    assert_close(found.p, p, power=0.06)
    assert_close(found.reactive_time, time_in @ committor / p, power=0.06)
    wait = HOLDING[0] / (1 - chain.matrix[0, 0])
    assert_close(found.loop_time, time_in @ (1 - committor) / (1 - p) + wait, power=0.03)


@pytest.mark.long
def test_the_interval_holds_the_error_of_the_first_stage():
    """With one exit a chain, that stage gives most of the error."""
    chain = ladder(0.25, start=np.eye(N)[0])
    found = [crossing(chain, key, n_exits=1).time for key in jax.random.split(KEY, 24)]
    scores = np.array([(x.mean - first_passage(chain)) / x.std_error for x in found])
    assert 0.55 < np.sqrt(np.mean(scores**2)) < 1.5
    assert found[0].std_error > 3 * crossing(chain, n_exits=100).time.std_error


def test_chains_that_cannot_give_a_time():
    chain = ladder(start=np.eye(N)[0])
    for state, message in ((0, "stayed in A.*make A smaller"), (2, "exits from A failed. A path")):
        trap = np.where((state == STATES)[:, None], np.eye(N), chain.matrix)
        with pytest.raises(ValueError, match=message):
            crossing(chain._replace(matrix=trap), n_exits=100, max_path_length=1000)
    with pytest.raises(ValueError, match="No run reached B"):
        crossing(chain._replace(b=STATES < 0), n_exits=100)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jams.with_horizon(walk(), -1), ValueError, "n_steps must be at least 0"),
        (lambda: jams.with_horizon(walk(), 2.5), TypeError, "n_steps must be a whole number"),
        (lambda: jams.with_horizon(walk, 5), TypeError, "problem must be"),
        (lambda: jams.with_horizon(walk(), 5, level=1), TypeError, "level must be a function"),
        (lambda: jams.with_horizon(walk(in_a=abs), 5), TypeError, "in_a must return a boolean"),
        (lambda: jams.tail_curve(KEY, walk(), [2, 1]), ValueError, "levels must be.*increasing"),
        (lambda: jams.tail_curve(KEY, walk(), "high"), TypeError, "levels must be a list"),
        (lambda: jams.tail_curve(KEY, walk(), [1], observables={}), TypeError, "observables is"),
        (
            lambda: jams.tail_curve(KEY, walk(), [1], quantity=lambda x: x[None]),
            ValueError,
            "quantity must return a scalar",
        ),
        (lambda: crossing(ladder(), starts=[1]), ValueError, "starts must be two or more"),
        (lambda: crossing(ladder(), starts=[[1], [2]]), ValueError, "starts must be two or more"),
        (lambda: crossing(ladder(), starts=[1, 0]), ValueError, "row 1 is in A"),
        (lambda: crossing(ladder(), n_exits=0), ValueError, "n_exits must be at least 1"),
        (
            lambda: jams.transition_time(KEY, walk(), n_rep=9, n_runs=9, dt=0),
            ValueError,
            "dt must be positive",
        ),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
