"""A change of numbers alone compiles nothing, and is never stale."""

import contextlib
import dataclasses
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jams
from experiments.benchmarks.user_models import single_flips
from jams.backends.threads import ThreadCoordinator
from jams.backends.watch import gathered
from jams.backends.worker import Layout, Worker
from jams.compiler import threefry
from jams.compiler.constants import Count, lifted
from jams.compiler.traces import trace
from jams.engine import choose_sizes, draft_plan, make_plan, noise, takes_long_to_finish
from tests.helpers import assert_same, long_cases

KEY = jax.random.key(0)
COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **facts: event.endswith("backend_compile_duration") and COMPILED.append(facts)
)


@contextlib.contextmanager
def compiling_nothing():
    COMPILED.clear()
    yield
    assert not COMPILED


def walk(up=0.3, top=6, z_max=np.inf, start=1):
    """The gambler's ruin, with its chance in a closed-over array."""
    chances = jnp.asarray(np.float32([up, 1 - up]))

    def step(key, x):
        return x + jnp.where(jax.random.uniform(key) < chances[0], 1, -1)

    return jams.Problem(step, start, lambda x: x, lambda x: x <= 0, lambda x: x >= top, z_max)


def ruin(up, top):
    return (1 - (1 - up) / up) / (1 - ((1 - up) / up) ** top)


def well(beta, x0=-0.7):
    step = jams.dynamics.overdamped_langevin(lambda x: (x * x - 1) ** 2, beta=beta, dt=0.02)
    return jams.Problem(step, x0, lambda x: x, lambda x: x < -0.9, lambda x: x > 3 / beta)


@pytest.mark.xla
def test_the_code_that_is_compiled_during_the_check_is_the_code_that_runs(monkeypatch):
    monkeypatch.setattr("jams.backends.cores.n_cores", lambda: 2)
    monkeypatch.setattr("jams.backends.threads.n_cores", lambda: 2)
    problem = dataclasses.replace(well(4), step=lambda key, x: x + jax.random.normal(key) ** 3)
    assert takes_long_to_finish(draft_plan(problem, n_rep=9))
    COMPILED.clear()
    jams.run(KEY, problem, n_rep=9)
    assert sum("_advance" in facts["fun_name"] for facts in COMPILED) == 1
    assert not takes_long_to_finish(draft_plan(problem, n_rep=9)) and gc.isenabled()


def test_other_numbers_compile_nothing_and_give_their_own_answer():
    jams.run(KEY, walk(), n_rep=50, n_runs=20)
    for up, top, z_max, options in [
        (0.35, 6, np.inf, dict(n_rep=50, n_runs=900)),
        (0.3, 8, 5.5, dict(n_rep=64, k=7, n_runs=700)),
        (0.25, 5, np.inf, dict(n_rep=33, k=20, n_runs=1000)),
    ]:
        problem = walk(up, top, z_max)
        with compiling_nothing():
            summary = jams.summarize(jams.run(KEY, problem, **options))
        assert abs(summary.mean - ruin(up, top)) < 4 * summary.std_error < 0.1 * summary.mean
    with compiling_nothing():
        jams.run(KEY, problem, n_rep=40)


@pytest.mark.long
def test_spare_slots_change_no_run():
    options = dict(n_rep=37, k=3, n_runs=20, observables={"n": jams.observables.duration()})
    padded = jams.run(KEY, walk(), **options)
    exact = jams.run(KEY, walk(), record=jams.Record(history=1), **options)
    np.testing.assert_array_equal(padded.log_p, exact.log_p)
    np.testing.assert_array_equal(padded.n_steps, exact.n_steps)
    np.testing.assert_allclose(padded.observables["n"], exact.observables["n"], rtol=1e-5)
    np.testing.assert_allclose(padded.families.variance, exact.families.variance, atol=1e-5)


def test_a_study_still_sees_a_changed_number(tmp_path):
    jams.study(KEY, walk(), n_rep=50, n_runs=20, out=tmp_path)
    with pytest.raises(ValueError, match="step differs"):
        jams.study(KEY, walk(0.31), n_rep=50, n_runs=20, out=tmp_path)
    with pytest.raises(ValueError, match="n_rep is 50 there and 51 here"):
        jams.study(KEY, walk(), n_rep=51, n_runs=20, out=tmp_path)


def static(scale, n_rep, n_runs):
    problem = jams.static_problem(KEY, lambda u: u.sum() / scale, 1.0, 3)
    return jams.run(KEY, problem, n_rep=n_rep, n_runs=n_runs).log_p


QUESTIONS = {
    "study": lambda beta, **o: jams.study(KEY, well(beta), **o).result.log_p,
    "tail_curve": lambda beta, **o: jams.tail_curve(KEY, well(beta), [-0.5, -1 / beta], **o).p.mean,
    "transition_time": lambda beta, **o: (
        jams.transition_time(KEY, well(beta, -1.0), dt=0.1 / beta, n_exits=8, **o).time.mean
    ),
    "static_problem": static,
    "sensitivity": lambda beta, n_runs, **o: (
        (
            jams.sensitivity(
                KEY,
                lambda b: dataclasses.replace(well(3.0), step=well(b).step),
                beta,
                n_runs=40,
                **o,
            )
        ).summary.mean
    ),
    "learn_level": lambda beta, n_rep, n_runs: jams.learn_level(
        KEY, well(beta), n_rep=n_rep, n_rounds=2, n_states=64
    ).history["log_p"],
}


@pytest.mark.filterwarnings("ignore:The network gives")
@pytest.mark.parametrize(
    "name", long_cases(QUESTIONS, "learn_level", "sensitivity", "transition_time")
)
def test_a_question_asked_again_compiles_nothing(name):
    first = QUESTIONS[name](4.0, n_rep=40, n_runs=40)
    with compiling_nothing():
        second = QUESTIONS[name](5.0, n_rep=50, n_runs=60)
    assert np.mean(second) != np.mean(first)


def nested(c):
    table = np.float32([c, 2 * c, 1.0])

    @jax.jit
    def inner(x):
        return jax.nn.relu(x / c + table) ** c

    def function(x):
        x, trail = lax.scan(lambda x, y: (c * x + y, x - c), inner(x), table, reverse=True)
        x = lax.cond(x[0] > c, lambda: x * c, lambda: jax.checkpoint(lambda x: x + c)(x))
        x = lax.while_loop(lambda x: x.sum() < 40 * c, lambda x: x + c, x)
        return x, trail, c, lax.fori_loop(0, 3, lambda i, n: n + (i < int(c)), 0)

    return function


def test_numbers_are_lifted_at_every_depth():
    x, forms = np.float32([0.1, 0.2, 0.3]), set()
    for c in (1.0, 1.5, 2.5):
        function = lifted(trace(nested(c), x))
        forms.add(function.program)
        for found, wanted in zip(function(x), nested(c)(x), strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-5)
    assert len(forms) == 1


def test_a_run_has_one_key_however_it_is_computed():
    base, index = noise.Words(jnp.uint32(0xDEADBEEF), jnp.uint32(7)), jnp.int32([0, 5, 2**31 - 1])
    one_by_one = [noise.run_key(base, i) for i in index]
    wanted = threefry(base, int.from_bytes(b"jams"), index)
    np.testing.assert_array_equal(np.transpose(one_by_one), wanted)


@pytest.mark.quickly_compiled
@pytest.mark.xla
def test_a_few_runs_leave_the_spare_lanes_of_shared_code_alone():
    plan = make_plan(single_flips()[0], n_rep=50, k=5, max_iterations=5)
    sizes = choose_sizes(plan, 12, None)

    def lanes_used_and_results(sizes):
        worker = Worker(KEY, Layout(plan, sizes, 1, sizes.n_open))
        coordinator = ThreadCoordinator([worker], iter([range(12)]))
        results = gathered(coordinator.finish(), coordinator.outlooks, 12)
        return np.count_nonzero(worker.snapshot.lanes.key.first), results

    few, results = lanes_used_and_results(sizes)
    every, same = lanes_used_and_results(sizes._replace(n_lanes=Count(sizes.lanes)))
    assert_same(results, same)
    assert few == sizes.group < every


def test_the_tables_of_discarded_steps_are_freed():
    def call(i):
        table = jnp.full(500_000, 0.1 + i * 1e-5)
        step = jax.jit(lambda key, x: x - table[x.astype(int)] + 0.2 * jax.random.normal(key))
        jams.run(KEY, dataclasses.replace(well(4), step=step), n_rep=9)

    for i in range(6):
        call(i)
    gc.collect()
    assert sum(x.size == 500_000 for x in jax.live_arrays()) <= 2
