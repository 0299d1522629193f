"""The engine computes what the user wrote, whatever faster form it gives a function."""

import dataclasses
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jams
from jams.compiler import edits, fusion, layout, rewrites
from jams.compiler.constants import lifted
from jams.engine import Chain, make_plan, noise
from jams.engine.request import verification
from jams.engine.schedule.lanewise import Lanewise
from jams.engine.schedule.sizes import Sizes
from tests.helpers import KEY, assert_mean, count_compilations
from tests.programs import program

pytestmark = [pytest.mark.unoptimized, pytest.mark.xla]


@pytest.mark.parametrize("seed", range(8))
def test_random_programs_agree_with_plain_vmap(seed):
    """Both layouts are forced, and the check at planning is left out: it would hide a fault."""
    step, level, in_a, in_b, update = (program((seed, i)) for i in range(5))
    problem = jams.Problem(
        lambda key, x: step(x, jax.random.randint(key, (4,), -5, 6).astype(x.dtype)),
        lambda key: jax.random.randint(key, (4,), -5, 6).astype(float),
        lambda x: level(x, -x).sum(),
        lambda x: in_a(x, x[::-1])[0] > 1,
        lambda x: in_b(x, x)[1] > 0,
    )
    chain = Chain(problem, {"fold": jams.Observable(lambda x: x, update, lambda s, x: s)})

    def compute(keys):
        point, time = jax.vmap(chain.start)(keys), jnp.arange(33)
        moved = jax.vmap(chain.move)(point, jax.vmap(chain.draw)(keys, time))
        plain = (moved, jax.vmap(chain.level)(point), jax.vmap(chain.place)(point))
        sizes = Sizes(*[1] * len(Sizes._fields))._replace(lanes_last=bool(seed % 4))
        lanes = Lanewise(lifted(chain), sizes)

        def faster():
            x = lanes.enter(point)
            return lanes.leave(lanes.move(x, keys, time)), lanes.level(x), lanes.place(x)

        return plain, fusion.fused(lambda: lanes.step(faster))

    keys = noise.run_key(noise.words_of(KEY), jnp.arange(33))
    plain, faster = jax.jit(compute, compiler_options={"xla_backend_optimization_level": 0})(keys)
    jax.tree.map(np.testing.assert_array_equal, faster, plain)
    assert len(np.unique(plain[0].state, axis=0)) > 5


def test_only_covered_parameters_get_a_faster_form():
    def last(function):
        return jax.make_jaxpr(function)(jnp.ones(4)).eqns[-1]

    update = last(lambda x: x.at[1].set(2.0))
    assert edits.covered(update) == "scatter"
    for equation in (
        update.replace(params=update.params | {"from_a_later_jax": None}),
        last(lambda x: x.at[1].apply(jnp.sin)),
        last(lambda x: x.at[1].max(2.0)),
        last(lambda x: x.at[1:3].set(2.0)),
        last(lambda x: lax.dot(x, x, precision="BF16_BF16_F32")),
    ):
        assert edits.covered(equation) is None


def urn(flip, size=4):
    """Ehrenfest's, from one spin up. With four spins, all are up before none with chance 3/8."""

    def up(spins):
        return (spins > 0).sum()

    def step(key, spins):
        return flip(spins, jax.random.randint(key, (), 0, size))

    x0 = -jnp.ones(size).at[0].set(-1)
    return jams.Problem(step, x0, up, lambda s: up(s) == 0, lambda s: up(s) == size)


def test_a_spin_flipped_by_apply():
    result = jams.run(KEY, urn(lambda s, i: s.at[i].apply(jnp.negative)), n_rep=20, n_runs=500)
    assert_mean(result.p, 3 / 8, power=0.06)


def test_a_faulty_rewrite_is_caught_and_logged_and_the_answer_is_right(monkeypatch, caplog):
    monkeypatch.setattr(layout, "_update", lambda replace, clip, x, index, value: 0 * x)
    problem = urn(lambda s, i: s.at[i].add(-2 * s[i]))
    assert_mean(jams.run(KEY, problem, n_rep=20, n_runs=500).p, 3 / 8, power=0.06)
    assert "faster form of step does not agree" in caplog.text


def first_set(x):
    return x.at[1].set(7.5)[1]


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("level", {"level": first_set}),
        ("in_a or in_b", {"in_b": lambda x: first_set(x) > 7}),
        ("x0", {"x0": lambda key: jnp.zeros(3) + jax.random.normal(key)}),
        ("an observable", {}),
    ],
)
def test_each_function_is_checked_even_under_jit(name, changes, monkeypatch, caplog):
    monkeypatch.setattr(layout, "_update", lambda replace, clip, x, index, value: 0 * x)
    monkeypatch.setattr(rewrites, "from_hash", lambda words, **_: 0.1 + 0 * words.first)
    watched = {"end": jams.observables.final_state(first_set)} if not changes else {}

    def plan(push):
        false = lambda x: False  # noqa: E731
        problem = jams.Problem(lambda key, x: x + push, jnp.ones(3), jnp.sum, false, false)
        make_plan(dataclasses.replace(problem, **changes), n_rep=2, observables=watched)

    jax.eval_shape(plan, 0.5)
    assert f"faster form of {name} does not" in caplog.text


def test_the_check_is_made_once_calls_no_host_and_ends(caplog):
    calls = []

    def step(key, x):
        jax.debug.callback(calls.append, x)
        y = lax.while_loop(lambda y: y[0] < 1e30, lambda y: y, x.at[0].set(3.0))
        return y + jax.random.normal(key, (2,))

    problem = jams.Problem(step, jnp.ones(2), jnp.sum, lambda x: x[0] < 0, lambda x: x[0] > 9)
    make_plan(problem, n_rep=2)
    with count_compilations() as compilations:
        make_plan(problem, n_rep=5)
    assert not (calls or compilations or caplog.text)


def test_what_counts_as_agreement():
    x = np.float32([1, 2e-3, np.nan, np.inf, 1e30])
    assert verification._agree(x, x * np.float32(1 + 1e-5))
    assert not verification._agree(x, np.float32([1, 0.1, np.nan, np.inf, 1e30]))


@dataclasses.dataclass(unsafe_hash=True)
class Push:
    by: float

    def __call__(self, x):
        return np.full(np.shape(x), self.by, np.float32)


def in_a_loop():
    for push in (0.25, 1.0):
        yield lambda x: Push(push)(x)  # noqa: B023


def in_an_object():
    push = Push(0.25)
    yield push
    push.by = 1.0


@pytest.mark.parametrize("sweep", [in_a_loop, in_an_object])
def test_a_callback_is_never_that_of_an_earlier_sweep(sweep):
    def chain(callback):
        def step(key, x):
            return x + jax.pure_callback(callback, x, x, vmap_method="broadcast_all")

        return Chain(jams.Problem(step, 0.0, lambda x: x, lambda x: False, lambda x: False), {})

    earlier = [chain(callback) for callback in sweep()]
    again = chain(next(sweep()))
    assert again.step.program is not earlier[0].step.program
    assert again.step(noise.words_of(KEY), jnp.zeros(())) == 0.25


class InvertedMesh(Exception):
    pass


def test_an_error_in_a_callback_arrives_as_it_is():
    def solver(u):
        if started:
            raise InvertedMesh("element 7")
        return u[:, 0]

    started = False
    problem = jams.static_problem(KEY, solver, 3, 2, callback=True)
    started = True
    with pytest.raises(InvertedMesh, match="element 7"):
        jams.run(KEY, problem, n_rep=100, n_runs=100)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="It pins a process to a core.")
@pytest.mark.long
def test_a_callback_on_one_core():
    source = (
        f"import os; os.sched_setaffinity(0, {{{min(os.sched_getaffinity(0))}}})\n"
        "import jax, jams; key = jax.random.key(0)\n"
        "from jams.engine.schedule import compilation\n"
        "compilation._CPU_OPTIONS = (('xla_backend_optimization_level', 0),)\n"
        "problem = jams.static_problem(key, lambda u: u.sum(1) / 50**0.5, 2.0, 50, callback=True)\n"
        "print(jams.run(key, problem, n_rep=1000, n_runs=10).p.mean())"
    )
    done = subprocess.run([sys.executable, "-c", source], capture_output=True, timeout=120)
    assert float(done.stdout) == pytest.approx(stats.norm.sf(2), rel=0.2)
