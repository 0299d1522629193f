"""The forms that the loop takes: fused, in many kernels, and as set for an accelerator."""

import dataclasses
import functools
import re

import jax
import jax.numpy as jnp
import pytest
from jax.extend.core import jaxprs_in_params

import jams
from jams import models
from jams.engine import choose_sizes, make_plan
from jams.engine.algorithm import levels
from jams.engine.request import plan
from tests.engine.test_variants import VARIANTS
from tests.helpers import KEY, OBSERVABLES, assert_same, ladder, walk

pytestmark = [pytest.mark.long, pytest.mark.xla]


def lanes_last(problem, **options):
    return choose_sizes(make_plan(problem, n_rep=100, **options), 1000, None).lanes_last


def test_the_step_alone_decides_how_states_are_held():
    small = [models.drift(), models.bichannel(), models.allen_cahn(), models.bridge()]
    assert all(map(lanes_last, (*small, walk(), ladder().problem())))
    many = lambda x: jnp.sort(x * jnp.arange(100.0))  # noqa: E731
    assert lanes_last(walk(), observables={"many": jams.observables.final_state(many)})
    assert lanes_last(walk(level=lambda x: many(x).sum()), record=jams.Record(history=9))
    assert not lanes_last(walk(step=lambda key, x: many(x)[1]))


@pytest.mark.unoptimized
@pytest.mark.parametrize(("n_rep", "k"), [(40, 3), (330, 1)])
def test_climbing_is_the_twin_of_the_level_computation(monkeypatch, n_rep, k):
    def sample():
        options = {"n_rep": n_rep, "k": k, "n_runs": 3, "record": jams.Record(history=n_rep)}
        return jams.run(KEY, walk(z_max=1.5), **options)

    fast, calls, compute_level = sample(), [], levels.compute_level
    monkeypatch.setattr(plan, "_climbs", lambda *_: False)
    monkeypatch.setattr(levels, "compute_level", lambda *a: calls.append(1) or compute_level(*a))
    # Another size of pool is another compilation.
    monkeypatch.setattr(jams, "run", functools.partial(jams.run, pool_size=2))
    assert_same(sample(), fast)
    assert calls and fast.n_iterations.min() > 10


def test_a_run_is_the_same_whether_or_not_its_turns_are_one_kernel():
    def sample(**options):
        return jams.run(KEY, models.bichannel(4), n_rep=40, n_runs=300, **options)

    end = {"end": jams.observables.final_state()}
    never = lambda key, replicas: jnp.sort(replicas.time)[0] < 0  # noqa: E731
    recorded = sample(observables=end, record=jams.Record(history=1), stopping_rule=never)
    assert_same(dataclasses.replace(recorded, history=None), sample(observables=end))


@pytest.mark.unoptimized
def test_a_fused_turn_holds_nothing_that_xla_would_hand_to_a_library_in_a_large_pool():
    """XLA does that to large sums and products, and then cannot compile the turn."""
    spin = jnp.array([[0.9, 0.1], [-0.1, 0.9]])
    problem = jams.Problem(
        step=lambda key, x: spin @ x + 0.3 * jax.random.normal(key, (2,)),
        x0=jnp.array([0.6, 0.0]),
        level=jnp.linalg.norm,
        in_a=lambda x: x @ x < 0.25,
        in_b=lambda x: jnp.sum(x**2) > 1,
    )
    options = {"k": 2, "observables": {"size": jams.observables.final_state(jnp.sum)}}
    assert lanes_last(problem, **options)
    result = jams.run(KEY, problem, n_rep=3, n_runs=20_000, pool_size=20_000, **options)
    assert 0 < jams.summarize(result).mean < 1


def compile_drift(**options):
    run = jax.jit(lambda key: jams.run(key, models.drift(), n_rep=100, pool_size=64, **options))
    return run.lower(KEY).compile()


def reachable(text, name):
    """The text of a computation and of all that it calls."""
    bodies = {body.split()[0]: body for body in text.split("\n\n") if body.strip()}
    found = [name]
    for name in found:
        found += (bodies.keys() & re.findall(r"%[\w.-]+", bodies[name])) - {*found}
    return "\n".join(bodies[name] for name in found)


def assert_no_turn_copies_the_replicas(text, turn):
    turn = reachable(text, turn)
    assert re.search(r"f32\[(64,128|8192)\]\S* (scatter|dynamic-update-slice)\(", turn)
    assert not re.search(r"\[(8192|64,128|64,32,4)\]\S* copy\(", turn)


def test_memory_grows_with_neither_path_length_nor_runs_and_a_large_job_is_one_kernel():
    small = compile_drift(n_runs=1000, max_path_length=100)
    large = compile_drift(n_runs=10**6, max_path_length=10**9)
    temporary = [c.memory_analysis().temp_size_in_bytes for c in (small, large)]
    assert temporary[1] < 1.1 * temporary[0] < 10**6
    for text in (small.as_text(), large.as_text()):
        bodies = re.findall(r"body=(%[\w.-]+)", text)
        loop = max(bodies, key=lambda name: len(reachable(text, name)))
        assert_no_turn_copies_the_replicas(text, loop)
    kernels = re.findall(r"to_apply=(%[\w.-]+).*xla_cpu_small_call", text)
    assert any(f"{loop} " in reachable(text, kernel) for kernel in kernels)


@pytest.mark.accelerator
def test_no_turn_copies_the_replicas_under_the_settings_for_accelerators():
    text = compile_drift(n_runs=1000).as_text()
    (turn,) = re.findall(r'body=(%[\w.-]+).*known_trip_count":\{"n":"8"', text)
    assert_no_turn_copies_the_replicas(text, turn)
    assert "inlineable" not in text


def waits_for_the_host(jaxpr):
    """A loop of unknown length or a branch does."""
    return [
        name
        for e in jaxpr.eqns
        for name in (
            *{e.primitive.name} & {"while", "cond"},
            *(name for inner in jaxprs_in_params(e.params) for name in waits_for_the_host(inner)),
        )
    ]


@pytest.mark.accelerator
@pytest.mark.parametrize("name", ["k = 5", "many", *(n for n in VARIANTS if "own" not in n)])
def test_only_the_outermost_loop_waits_for_the_host_on_an_accelerator(name):
    options = (
        {"n_rep": 600} if name == "many" else {"k": 5} if name == "k = 5" else VARIANTS[name][0]
    )
    options = {"n_rep": 8, "record": jams.Record(paths=9, genealogy=999, history=9)} | options
    run = functools.partial(
        jams.run, problem=ladder().problem(), observables=OBSERVABLES, **options
    )
    assert waits_for_the_host(jax.make_jaxpr(run)(KEY).jaxpr) == ["while"]
