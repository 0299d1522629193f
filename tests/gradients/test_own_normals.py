"""Derivatives through a user's own step that draws only normals, and through `gaussian_step`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal

import jams
from experiments.quadrature import Line
from jams.gradients.transitions import transition
from tests.gradients.test_gradients import assert_close, differences
from tests.helpers import KEY, walk

pytestmark = pytest.mark.quickly_compiled


def keyed(drift, sigma):
    return lambda key, x: x - drift + sigma * jax.random.normal(key)


def by_update(drift, sigma):
    return jams.dynamics.gaussian_step(lambda x, normal: x - drift + sigma * normal)


def in_two_halves(drift, sigma):
    return jams.dynamics.repeated(keyed(drift / 2, sigma / 2**0.5), 2)


@pytest.mark.parametrize("step", [keyed, by_update, in_two_halves])
def test_the_derivatives_are_those_of_quadrature(step):
    def exact(at):
        line = Line(lambda x: x - at[0], at[1], 0.1, 1.9)
        return line.total(line.above, 1.0)

    at = [0.1, 0.2]
    found = jams.sensitivity(KEY, lambda t: walk(step=step(*t)), at, n_rep=100, n_runs=1000)
    assert_close(found.gradient, differences(exact, at), power=0.1)


def root_of(t, x):
    return jnp.array([[t[1], t[2], 0.3], [x[0], 1.0, t[0]]])


@pytest.mark.parametrize(
    ("noise", "root"),
    [
        (lambda key, t, x: root_of(t, x) @ jax.random.normal(key, (3,)), root_of),
        (
            lambda key, t, x: t[1:] * x * jax.random.normal(key, (2,)),
            lambda t, x: jnp.diag(t[1:] * x),
        ),
        (
            lambda key, t, x: t[2] * jnp.cumsum(jax.random.normal(key, (2,))),
            lambda t, x: t[2] * jnp.tri(2),
        ),
    ],
    ids=["matrix", "diagonal", "running sum"],
)
def test_the_density(noise, root):
    x, x_next = jnp.array([0.3, -0.5]), jnp.array([0.5, -0.4])

    def ours(t, x):
        def step(key, state):
            return t[0] * state[0][::-1] + noise(key, t, state[0]), state[1] + 1

        return transition(step, (x, 0), (x_next, 1), (True, True)).log_density

    def theirs(t, x):
        return multivariate_normal.logpdf(x_next, t[0] * x[::-1], root(t, x) @ root(t, x).T)

    both = jax.jit(lambda t: [jnp.hstack(jax.grad(f, (0, 1))(t, x)) for f in (ours, theirs)])
    np.testing.assert_allclose(*both(jnp.array([0.7, 0.4, 1.3])), rtol=1e-4, atol=1e-5)


@pytest.mark.unoptimized
def test_a_parameter_may_not_move_what_the_noise_does_not_reach():
    """One normal moves both numbers, so their difference has no density."""

    def problem(gap):
        def step(key, x):
            return x + jax.random.normal(key) + gap * jnp.array([0.0, 1.0])

        return jams.Problem(step, jnp.zeros(2), jnp.sum, lambda x: x[0] < -1, lambda x: x[1] > 1)

    with pytest.raises(TypeError, match="component that has no noise"):
        jams.sensitivity(KEY, problem, 0.1, n_rep=4, n_runs=4)
