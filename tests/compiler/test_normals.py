"""Which steps are known to draw only a fixed number of independent normals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.random import fold_in, normal, split

import jams
from jams.engine import as_gaussian
from tests.helpers import KEY

X = jnp.array([0.3, -1.0])
COVARIANCE = np.array([[2.0, 0.6], [0.6, 1.0]])


def two_draws(key, x):
    first, second = split(key)
    return jnp.sin(x) + normal(first, (2,)) + 2 * normal(second)


def carried_key(key, x):
    def substep(_, carry):
        key, own = split(carry[0])
        return key, 0.9 * carry[1] + normal(own, (2,))

    return lax.fori_loop(0, 3, substep, (key, x))[1]


GAUSSIAN = {
    "one draw": lambda key, x: x + normal(key, x.shape),
    "two draws": two_draws,
    "jitted": jax.jit(two_draws),
    "mapped keys": lambda key, x: x * jax.vmap(normal)(split(key)),
    "folded": lambda key, x: x + normal(fold_in(key, 1)) - normal(fold_in(key, 2), (2,)),
    "correlated": lambda key, x: jax.random.multivariate_normal(key, x, COVARIANCE),
    "not linear": lambda key, x: x * jax.random.lognormal(key, 0.3, (2,)),
    "scanned": jams.dynamics.repeated(two_draws, 3),
    "carried key": carried_key,
}
OTHERS = {
    "no draw": lambda key, x: -x,
    "a uniform too": lambda key, x: normal(key, (2,)) * jax.random.uniform(fold_in(key, 1)),
    "one key twice": lambda key, x: x + normal(key) + normal(key, (2,)),
    "equal keys": lambda key, x: x + normal(split(key)[0]) + normal(split(key)[0]),
    "one key in a loop": lambda key, x: lax.fori_loop(0, 2, lambda _, y: y + normal(key), x),
    "a constant key": lambda key, x: x + normal(key) + normal(jax.random.key(7)),
    "a key from the state": lambda key, x: x + normal(fold_in(key, x[0].astype(int))),
    "in a branch": lambda key, x: lax.cond(x[0] > 0, lambda: x + normal(key), lambda: x),
    "in a while loop": lambda key, x: lax.while_loop(
        lambda y: y[0] < 9, lambda y: y + 1 + normal(key) ** 2, x
    ),
    "truncated": lambda key, x: x + jax.random.truncated_normal(key, -1, 1),
    "the key's bits": lambda key, x: x + normal(key) + jax.random.key_data(key) % 2,
}


@pytest.mark.parametrize("name", GAUSSIAN)
def test_a_step_of_normals_has_the_same_law_as_a_function_of_them(name):
    step, n = GAUSSIAN[name], 40_000
    gaussian, rng = as_gaussian(step, X), np.random.default_rng(0)
    normals = [rng.normal(size=(n, *z.shape)).astype(z.dtype) for z in gaussian.noise_like(X)]
    ours = jax.jit(jax.vmap(lambda z: gaussian.apply(X, z)))(normals)
    theirs = jax.jit(jax.vmap(lambda key: step(key, X)))(split(KEY, n))
    a, b = (np.column_stack([y, y**2, y[:, 0] * y[:, 1]]) for y in (ours, theirs))
    assert np.all(abs(a.mean(0) - b.mean(0)) < 4.5 * np.hypot(a.std(0), b.std(0)) / n**0.5)


@pytest.mark.parametrize("name", OTHERS)
def test_any_other_step_is_left_alone(name):
    assert as_gaussian(OTHERS[name], X) is None


def test_it_follows_what_the_step_closes_over():
    drift = [1.0]
    gaussian = as_gaussian(lambda key, x: x + drift[0] + normal(key), X)
    drift[0] = 2.0
    np.testing.assert_allclose(gaussian.apply(X, [jnp.float32(0.5)]), X + 2.5)
