"""A mean time is in the model's own unit, and a limit on the time holds."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jams
from jams import dynamics
from jams.studies import ledger
from tests.helpers import KEY, made_up, walk

pytestmark = pytest.mark.quickly_compiled

SIZES = {"n_rep": 100, "n_runs": 128}
BIRTHS = dynamics.gillespie(lambda x: jnp.array([10.0, x[0]]), [[1], [-1]])


def counts(step, in_a=lambda s: s[0][0] <= 10):
    return jams.Problem(
        step, (jnp.array([10]), 0.0), lambda s: s[0][0], in_a, lambda s: s[0][0] >= 20
    )


@pytest.mark.parametrize(
    "step",
    [
        BIRTHS,
        dynamics.gillespie(lambda x, t: jnp.array([10.0, x[0]]), [[1], [-1]], bound=45.0),
        dynamics.repeated(BIRTHS, 2),  # From an even count, it cannot miss an even one.
    ],
    ids=["plain", "bound", "repeated"],
)
def test_jumps_are_timed_by_their_own_clock(step):
    exact = rise = 0.0
    for n in range(20):
        rise = (1 + n * rise) / 10
        exact += rise * (n >= 10)
    found = jams.transition_time(KEY, counts(step), **SIZES)
    assert abs(found.time.mean - exact) < 4.5 * found.time.std_error < 0.2 * exact
    assert "Times are in units of the model's time" in str(found)


def test_repeated_jumps_that_read_their_clock_need_a_dt():
    with pytest.raises(ValueError, match="pass dt"):
        jams.transition_time(KEY, counts(dynamics.repeated(BIRTHS, 2), lambda s: s[1] > 9), **SIZES)


def test_a_step_that_knows_its_length_and_one_that_does_not():
    step = dynamics.repeated(dynamics.euler_maruyama(lambda x: -x, 1.0, dt=0.05), 2)
    known = jams.Problem(step, 0.0, lambda x: x, lambda x: x < 0.1, lambda x: x > 2)
    own, counted = (jams.transition_time(KEY, known, dt=dt, **SIZES) for dt in (None, 1))
    assert own.time.mean == pytest.approx(0.1 * counted.time.mean, rel=1e-4)
    plain = walk(step=lambda key, x: 0.8 * x + 0.4 * jax.random.normal(key), x0=0.0)
    assert "Times are in steps" in str(jams.transition_time(KEY, plain, **SIZES))
    with pytest.raises(TypeError, match="positional"):
        jams.estimate_time(KEY, known, 0.05)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.grad])
def test_a_call_that_is_driven_from_the_host_cannot_be_transformed(transform):
    def refused(call, message, **options):
        def of(push):
            return call(KEY, walk(step=lambda key, x: x + push.sum()), **options)

        with pytest.raises(TypeError, match=message):
            transform(of)(jnp.full(2, 0.1))

    remedy = r"under jit, vmap or grad.*jams\.sensitivity"
    refused(jams.estimate, remedy)
    refused(jams.estimate_time, remedy)
    refused(jams.transition_time, remedy, **SIZES)
    refused(jams.run, "n_workers cannot be used under jit, vmap or grad", n_rep=8, n_workers=2)


def test_max_time_stops_runs_that_would_take_hours():
    endless = walk(
        step=lambda key, x: 0.9 * x + 0.1 * jax.random.normal(key), in_a=lambda x: x < -9
    )
    began = time.monotonic()
    found = jams.study(KEY, endless, n_rep=10_000, max_path_length=10**9, max_time=0.1)
    assert time.monotonic() - began < 60 and (found.n_runs, found.stopped_by) == (0, "max_time")
    assert "quicker ones alone would be biased" in " ".join(str(found).split())


@pytest.mark.parametrize(
    ("n_early", "n_started", "first_slow", "n_counted"),
    [(8, 8, 8, 8), (8, 16, 5, 0), (8, 16, 11, 8), (8, 300, 250, 250)],
)
def test_a_few_runs_count_only_if_their_slowest_has_ended(
    n_early, n_started, first_slow, n_counted
):
    book = ledger.Ledger(1000, 1000, (0, 1), None)
    book.note_started(n_early, early=True)
    book.note_started(n_started, early=False)
    ended = np.setdiff1d(np.arange(n_started), [first_slow])
    book.receive(ended, made_up(np.zeros(len(ended))))
    book.count_next(partial=True)
    assert book.fair_tally().n_runs == n_counted == sum(len(part.p) for part in book.kept)
