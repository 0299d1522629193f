"""Mistakes are refused before compiling, by the name of the argument."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jams
from jams import Observable, Record, dynamics, models, rules
from tests.helpers import KEY, walk


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"level": lambda x: jnp.stack([x, x])}, ValueError, "level must return a scalar"),
        ({"level": lambda x: x[None]}, ValueError, "level must return a scalar"),
        ({"level": lambda x: (x, x)}, TypeError, "level must return one array"),
        ({"level": lambda x: None}, TypeError, "level must return one array"),
        ({"level": lambda x: x * 1j}, TypeError, "level must return real"),
        ({"level": lambda x: math.exp(x)}, TypeError, "level cannot be traced"),
        ({"level": lambda x: x[3]}, TypeError, "level failed"),
        ({"level": 1.0}, TypeError, "level must be a function"),
        ({"step": lambda key, x: jnp.zeros(2) + x}, ValueError, "step must keep the shape"),
        ({"step": lambda key, x: {"x": x}}, ValueError, "step must keep the shape and structure"),
        ({"step": lambda x: x}, TypeError, "step failed"),
        ({"x0": jnp.int32(1)}, TypeError, "step must keep the dtype"),
        ({"in_a": lambda x: x}, TypeError, "in_a must return a boolean"),
        ({"in_b": lambda x: jnp.int32(x > 1)}, TypeError, "in_b must return a boolean"),
        ({"in_b": lambda x: (x > 1)[None]}, ValueError, "in_b must return one boolean"),
        ({"in_a": lambda x: 0 < x < 1}, TypeError, "in_a cannot be traced"),
        ({"x0": "one"}, TypeError, "x0 must be"),
        ({"x0": None}, ValueError, "x0 holds no arrays"),
        ({"x0": lambda: 1.0}, TypeError, "x0 failed"),
        ({"x0": (1.0, KEY)}, TypeError, "x0 holds a random key"),
        ({"z_max": np.nan}, ValueError, "z_max must be a number"),
        ({"z_max": [1, 2]}, TypeError, "z_max must be one real number"),
        ({"z_max": "high"}, TypeError, "z_max must be one real number"),
        (
            {"step": dynamics.euler_maruyama(lambda x: jnp.ones(2), 1, dt=1)},
            ValueError,
            "drift must",
        ),
        (
            {"step": dynamics.euler_maruyama(lambda x: x, jnp.ones(2), dt=1)},
            ValueError,
            "diffusion must",
        ),
        (
            {"step": dynamics.overdamped_langevin(lambda x: x[None], beta=1, dt=1)},
            ValueError,
            "potential must",
        ),
    ],
)
def test_a_bad_problem(changes, error, message):
    with pytest.raises(error, match=message):
        jams.run(KEY, walk(**changes), n_rep=5)


def _keep(s, x):
    return s


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"k": 5}, ValueError, "k must be less than n_rep"),
        ({"k": 0}, ValueError, "k must be at least 1"),
        ({"k": True}, TypeError, "k must be a whole number"),
        ({"n_rep": 1}, ValueError, "n_rep must be at least 2"),
        ({"n_rep": 2.5}, TypeError, "n_rep must be a whole number"),
        ({"n_runs": 0}, ValueError, "n_runs must be at least 1"),
        ({"pool_size": -1}, ValueError, "pool_size must be at least 1"),
        ({"max_path_length": np.inf}, TypeError, "max_path_length must be a whole number"),
        ({"max_iterations": 2**40}, ValueError, "max_iterations must be at most"),
        ({"key": 0}, TypeError, "key must be a JAX random key"),
        ({"key": jax.random.split(KEY)}, ValueError, "key must be one key"),
        ({"problem": models.drift}, TypeError, "problem must be a jams.Problem"),
        ({"capacity": 4}, ValueError, "capacity must be at least 5"),
        ({"redraw_crossing": "no"}, TypeError, "redraw_crossing must be"),
        ({"record": True}, TypeError, "record must be"),
        ({"record": Record(genealogy=3)}, ValueError, "record has room for 3"),
        ({"observables": [jams.observables.duration()]}, TypeError, "observables must map"),
        ({"observables": {"d": jams.observables.duration}}, TypeError, "observables must map"),
        (
            {"observables": {"o": Observable(jnp.sin, lambda s, x: (s, x), _keep)}},
            ValueError,
            r"\['o'\].update must",
        ),
        (
            {"observables": {"o": Observable(jnp.sin, _keep, lambda s, x: (s, x))}},
            TypeError,
            r"\['o'\].value must",
        ),
        ({"k": 2, "level_rule": rules.KthLowest(2)}, ValueError, "k or level_rule"),
        ({"level_rule": rules.KthLowest(5)}, ValueError, "k must be less than n_rep"),
        ({"level_rule": rules.RandomSubset(6)}, ValueError, "level_rule draws a subset"),
        (
            {"level_rule": lambda key, r: r.max_level},
            ValueError,
            "level_rule must return one number",
        ),
        ({"level_rule": lambda r: 1.0}, TypeError, "level_rule failed"),
        ({"branching_rule": rules.Uniform}, TypeError, "branching_rule must be an instance"),
        ({"branching_rule": lambda key, r: r.time}, ValueError, "branching_rule must return"),
        ({"branching_rule": lambda key, r: (1.5, 1.5)}, ValueError, "branching_rule must return"),
        (
            {"branching_rule": lambda key, r: (r.time[1:], 1.0)},
            ValueError,
            "branching_rule must return",
        ),
        (
            {"branching_rule": rules.Preferential(lambda x: x[None])},
            ValueError,
            "preference must return",
        ),
        (
            {"stopping_rule": lambda key, r: r.iteration},
            ValueError,
            "stopping_rule must return one boolean",
        ),
        ({"n_runs": 10**12}, MemoryError, r"needs about 29\.1 TiB.*n_runs"),
        (
            {
                "n_rep": 10**9,
                "problem": walk(x0=jnp.ones(1000), level=jnp.sum, in_a=jnp.all, in_b=jnp.any),
            },
            ValueError,
            "TiB.*n_rep",
        ),
        ({"n_runs": 10**6, "record": Record(paths=10**7)}, MemoryError, "record less"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        jams.run(**{"key": KEY, "problem": walk(), "n_rep": 5} | options)


def test_a_traced_size():
    with pytest.raises(TypeError, match="n_rep must be a Python integer"):
        jax.jit(lambda n: jams.run(KEY, walk(), n_rep=n))(5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: models.drift(beta=0), "beta must be positive"),
        (lambda: models.drift(dt=-1), "dt must be positive"),
        (lambda: models.allen_cahn(gamma=np.nan), "gamma must be a finite"),
        (lambda: models.bichannel(coordinate="magnetization"), "coordinate must be one of from_a"),
        (lambda: models.bichannel(x0=1.0), "x0 must be a point"),
        (lambda: models.bridge(length=0), "length must be at least 1"),
        (lambda: rules.FixedLevels([2, 1]), "levels must be in increasing order"),
        (lambda: rules.FixedLevels([np.nan]), "levels must be a list"),
        (lambda: rules.FixedFactor(0), "factor must be positive"),
        (lambda: rules.FixedFactor([]), "factor must be positive"),
        (lambda: rules.RandomSubset(2, k=3), "k must be at most 2"),
        (lambda: Record(paths=True), "paths must be a whole number"),
    ],
)
def test_bad_parameters(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
