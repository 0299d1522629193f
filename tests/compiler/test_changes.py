"""A call computes the problem as it is then, and compiles only what is new."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import jams
from jams.compiler.traces import stamp, trace
from jams.engine import make_plan
from tests.helpers import KEY, assert_mean, assert_same, count_compilations, walk

X = np.float32(1)


def holders():
    """Each is a way to read a number that a function closes over, and a way to change it."""
    table, box, array = {"value": 1.0}, types.SimpleNamespace(value=1.0), np.ones(3, np.float32)
    large, arrays = np.ones(10**5, np.float32), [jnp.ones(2)]
    module = nnx.Linear(1, 1, use_bias=False, kernel_init=nnx.initializers.ones, rngs=nnx.Rngs(0))
    yield lambda: table["value"], lambda: table.update(value=2.0)
    yield lambda: box.value, lambda: setattr(box, "value", 2.0)
    yield lambda: jnp.mean(array), lambda: array.fill(2)
    yield lambda: jnp.max(large), lambda: large.fill(2)
    yield lambda: arrays[0][1], lambda: arrays.insert(0, 2 * arrays[0])
    yield lambda: module(jnp.ones(1))[0], lambda: module.kernel.set_value(jnp.full((1, 1), 2.0))


@pytest.mark.parametrize("kind", range(6))
def test_a_trace_keeps_the_function_as_it_was(kind):
    read, change = list(holders())[kind]

    def function(x):
        return jax.lax.cond(x > 0, lambda: x * read(), lambda: x)

    before, call = trace(function, X), jax.jit(lambda traced: traced(X))
    old_stamp = stamp(function, X)
    assert call(before) == 1 and stamp(function, X) == old_stamp
    change()
    assert (call(trace(function, X)), call(before), before(X)) == (2, 1, 1)
    assert stamp(function, X) != old_stamp


def test_programs_are_the_same_only_if_they_act_alike():
    def by_callback(table):
        return lambda x: jax.pure_callback(lambda y: y * table["value"], x, x)

    def program(function):
        return trace(function, X).program

    table = {"value": X}
    same = by_callback(table)
    assert program(same) is program(same)
    assert program(by_callback(table)) is not program(by_callback({"value": X}))
    assert program(lambda x: jax.nn.relu(x) + 1) is program(lambda y: jax.nn.relu(y) + 1)
    assert program(lambda x: 1 / (x * 0.0)) is not program(lambda x: 1 / (x * -0.0))
    assert program(lambda x: (x, -x)) is not program(lambda x: [x, -x])
    constants = [jax.jit(lambda x, c=c: x + np.float32([1, c])) for c in (1, 2)]
    assert program(constants[0]) is not program(constants[1])


@pytest.mark.parametrize(
    "part",
    [
        "step", "gaussian", "x0", "level", "in_a", "in_b", "init", "update", "value",
        "level_rule", "branching_rule", "stopping_rule", "preference",
    ],
)  # fmt: skip
def test_a_change_to_any_function_is_another_plan(part):
    changed = set()

    def c(name):
        return 1.0 + (name in changed)

    steps = {
        "gaussian": jams.dynamics.overdamped_langevin(lambda x: c("gaussian") * x, beta=1, dt=1)
    }
    problem = jams.Problem(
        steps.get(part, lambda key, x: x * c("step")),
        lambda key: c("x0"),
        lambda x: x * c("level"),
        lambda x: x < c("in_a"),
        lambda x: x > c("in_b"),
    )
    fold = jams.Observable(
        lambda x: c("init"), lambda s, x: s * c("update"), lambda s, x: c("value")
    )
    branching = {"preference": jams.rules.Preferential(lambda x: c("preference"))}
    options = {
        "observables": {"fold": fold},
        "level_rule": lambda key, replicas: c("level_rule"),
        "branching_rule": branching.get(part, lambda key, replicas: (1, c("branching_rule"))),
        "stopping_rule": lambda key, replicas: replicas.level > c("stopping_rule"),
    }

    def form():
        return jax.tree.structure(make_plan(problem, n_rep=3, **options))

    before = form()
    assert form() == before
    changed.add(part)
    assert form() != before


@pytest.mark.unoptimized
def test_runs_and_studies_follow_the_model_and_an_equal_one_compiles_nothing(tmp_path):
    def define(model):
        return walk(step=lambda key, x: x - model["push"] + 0.3 * jax.random.normal(key))

    sizes, model = {"n_rep": 20, "n_runs": 400, "pool_size": 16}, {"push": 0.1}
    problem = define(model)
    pushed = jams.run(KEY, problem, **sizes)
    model["push"] = 0.0
    free = jams.run(KEY, problem, **sizes)
    assert_mean(free.p, 0.5, power=0.1)
    assert pushed.p.mean() < 0.15
    with count_compilations() as compilations:
        assert_same(jams.run(KEY, define({"push": 0.1}), **sizes), pushed)
    assert not compilations
    assert_same(jams.study(KEY, problem, out=tmp_path, **sizes).result, jax.device_get(free))


def test_noise_that_would_be_frozen_is_refused():
    rng = np.random.default_rng(0)
    for name, function in (
        ("step", lambda key, x: x + rng.normal()),
        ("x0", lambda key: rng.normal(size=())),
    ):
        with pytest.raises(ValueError, match=f"{name} ignores its key.*jax.random"):
            make_plan(walk(**{name: function}), n_rep=2)
    assert make_plan(walk(step=lambda key, x: x + 0.5), n_rep=2).n_rep == 2
