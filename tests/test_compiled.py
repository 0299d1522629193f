"""The forms that the loop takes: fused, in many kernels, and as set for an accelerator."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import pytest

import jams
from jams import models
from jams.engine.plan import make_plan
from jams.engine.prepare import prepare
from tests.helpers import KEY, assert_same, ladder, walk


def form(problem, **options):
    tuning = prepare(make_plan(problem, n_rep=100, **options), 1000, None).tuning
    return "fused" if tuning.fused else "apart" if tuning.apart else "whole"


def test_small_problems_are_fused_and_others_are_not():
    small = [models.drift(), models.bichannel(), models.allen_cahn(), models.bridge()]
    assert {form(problem) for problem in (*small, walk(), ladder().problem())} == {"fused"}
    assert form(walk(), k=5, observables={"time": jams.observables.duration()}) == "fused"
    many = lambda x: x * jnp.arange(100.0)  # noqa: E731
    assert form(walk(), observables={"many": jams.observables.final_state(many)}) == "apart"
    assert form(walk(level=lambda x: many(x).sum())) == "apart"
    assert form(walk(), record=jams.Record(history=9)) == "apart"
    assert form(walk(step=lambda key, x: x + jax.random.poisson(key, 0.1) - 0.2)) == "whole"


def test_a_run_is_the_same_whether_or_not_its_turns_are_fused():
    def sample(**options):
        return jams.run(KEY, models.bichannel(4), n_rep=40, n_runs=300, **options)

    end = {"end": jams.observables.final_state()}
    recorded = sample(observables=end, record=jams.Record(history=1))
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
    assert form(problem, **options) == "fused"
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


def assert_no_turn_copies_the_replicas(text):
    (name,) = re.findall(r'body=(%[\w.-]+).*known_trip_count":\{"n":"8"', text)
    turn = reachable(text, name)
    assert re.search(r"f32\[6400\]\S* (scatter|dynamic-update-slice)\(", turn)
    assert not re.search(r"\[(6400|8192|100,64|128,64)\]\S* copy\(", turn)
    return name


def test_memory_grows_with_neither_path_length_nor_runs_and_the_turns_are_one_kernel():
    small = compile_drift(n_runs=1000, max_path_length=100)
    large = compile_drift(n_runs=10**6, max_path_length=10**9)
    temporary = [c.memory_analysis().temp_size_in_bytes for c in (small, large)]
    assert temporary[1] < 1.1 * temporary[0] < 10**6
    text = small.as_text()
    turn = assert_no_turn_copies_the_replicas(text)
    kernels = re.findall(r"to_apply=(%[\w.-]+).*xla_cpu_small_call", text)
    assert any(f"{turn} " in reachable(text, kernel) for kernel in kernels)


@pytest.mark.accelerator
def test_no_turn_copies_the_replicas_under_the_settings_for_accelerators():
    text = compile_drift(n_runs=1000).as_text()
    assert_no_turn_copies_the_replicas(text)
    assert "inlineable" not in text
