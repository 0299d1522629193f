"""`run` as a pure function: its inputs, `jit`, `vmap`, compilation, memory and export."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jams
from jams import models
from tests.engine.test_variants import VARIANTS
from tests.helpers import KEY, OBSERVABLES, assert_same, count_compilations, first, ladder, walk

pytestmark = pytest.mark.quickly_compiled


def test_a_run_depends_on_the_key_and_its_index_alone():
    options = {"n_rep": 40, "observables": {"end": jams.observables.final_state()}}
    problem = models.bichannel(4)
    many = jams.run(KEY, problem, n_runs=300, **options)
    assert_same(jams.run(KEY, problem, n_runs=20, pool_size=3, **options), first(many, 20))
    other = jams.run(jax.random.key(1), problem, n_runs=300, **options)
    ends = np.concatenate([result.observables["end"] for result in (many, other)])
    assert len(np.unique(ends, axis=0)) == 600


def test_under_jit_and_vmap_with_a_problem_that_closes_over_traced_values():
    def estimate(key, sigma):
        problem = walk(
            step=lambda key, x: x - 0.1 + sigma * jax.random.normal(key), z_max=sigma + 1.5
        )
        return jams.run(key, problem, n_rep=10, n_runs=40)

    keys, sigmas = jax.random.split(KEY, 3), jnp.array([0.15, 0.25, 0.4])
    batch, one = jax.vmap(estimate)(keys, sigmas), jax.jit(estimate)
    for i in range(3):
        assert_same(jax.tree.map(lambda x, i=i: x[i], batch), one(keys[i], sigmas[i]))


@pytest.mark.unoptimized
def test_another_beta_key_or_limit_does_not_compile_again():
    def estimate(key, beta, **limits):
        observables = {"duration": jams.observables.duration()}
        return jams.run(
            key, models.drift(beta), n_rep=9, n_runs=9, observables=observables, **limits
        )

    with count_compilations() as compilations:
        hot, other_key = estimate(KEY, 2), jax.random.key(5)
        assert compilations
        compilations.clear()
        cold = estimate(other_key, 6.5, max_path_length=5000, max_iterations=777)
        assert not compilations
    assert cold.p.mean() < hot.p.mean() / 5


@pytest.mark.accelerator
@pytest.mark.parametrize("name", ["classical", "indexed", *VARIANTS])
def test_it_lowers_for_accelerators_without_callbacks_or_float64(name):
    problem, options = ladder().problem(), {"n_rep": 8, "observables": OBSERVABLES}
    if name in VARIANTS:
        options |= VARIANTS[name][0] | {"record": jams.Record(paths=9, genealogy=99, history=9)}
    else:
        problem, options = models.bichannel(), {"n_rep": 100 if name == "classical" else 1000}
    run = jax.jit(lambda key: jams.run(key, problem, n_runs=64, **options))
    text = jax.export.export(run, platforms=["cuda", "tpu"])(KEY).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\w*callback", text) and not re.search(r"[<x]f64>", text)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("name", ["no extinction", "random subset", "preference", "fixed factor"])
def test_it_traces_under_strict_promotion(name, x64):
    options = VARIANTS[name][0] | {"record": jams.Record(paths=9, genealogy=99, history=9)}
    with jax.enable_x64(x64), jax.numpy_dtype_promotion("strict"):
        problem = ladder().problem()
        result = jax.eval_shape(
            lambda: jams.run(KEY, problem, n_rep=4, n_runs=7, observables=OBSERVABLES, **options)
        )
    assert result.log_p.dtype == ("float64" if x64 else "float32")
    assert result.status.dtype == "int32"
