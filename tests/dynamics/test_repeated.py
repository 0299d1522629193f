"""Several steps as one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jams
from experiments.quadrature import Line
from jams import dynamics
from jams.engine import Chain
from tests.helpers import KEY, assert_mean, walk

pytestmark = pytest.mark.quickly_compiled


def drifting(push):
    """Four quarters of a step of the drift model."""
    return walk(step=dynamics.repeated(dynamics.euler_maruyama(lambda x: -push, 0.5, dt=0.025), 4))


def exact(push):
    line = Line(lambda x: x - 0.1 * push, 0.025**0.5, 0.1, 1.9)
    return line.total(line.above, 1.0)


@pytest.mark.long
def test_only_every_nth_state_counts_with_a_tilt_and_in_a_derivative():
    tilted = jams.tilted(drifting(1.0), lambda x: jnp.minimum(8 * (x - 1.9), 0), strength=0.8)
    assert_mean(jams.run(KEY, tilted, n_rep=50, n_runs=300).p, exact(1), power=0.1)

    def p(push):
        rule = jams.rules.Preferential(lambda x: 1 + x**2)
        return jams.run(KEY, drifting(push), n_rep=20, n_runs=3000, branching_rule=rule).p

    value, slope = jax.jvp(p, (0.5,), (1.0,))
    assert_mean(value, exact(0.5), power=0.08)
    assert_mean(slope, (exact(0.501) - exact(0.499)) / 0.002, power=0.08)


def test_inertia_takes_one_force_a_step_and_makes_the_same_path():
    calls = []

    def potential(q):
        jax.debug.callback(lambda: calls.append(1))
        return q**4

    step = dynamics.underdamped_langevin(potential, beta=2, friction=1, dt=0.1)
    x, normals = (jnp.array(1.0), jnp.array(0.0)), jnp.linspace(-1, 1, 10)
    found = jax.block_until_ready(dynamics.repeated(step, 10).apply(x, normals))
    jax.effects_barrier()
    assert len(calls) == 11
    np.testing.assert_allclose(
        found, jax.lax.scan(lambda x, z: (step.apply(x, z), 0), x, normals)[0]
    )


@pytest.mark.long
def test_the_derivative_with_inertia_through_nested_repeats_and_a_horizon():
    def problem_of(stiffness):
        step = dynamics.underdamped_langevin(lambda q: stiffness * q**2, beta=1, friction=2, dt=0.2)
        six = dynamics.repeated(dynamics.repeated(step, 2), 3)
        spring = jams.Problem(six, (0.5, 0.0), lambda x: x[0], lambda x: False, lambda x: x[0] > 1)
        return jams.with_horizon(spring, 1)

    def p_exactly(stiffness):
        problem = problem_of(stiffness)
        end = lambda z: problem.step.apply(problem.x0, z)[0][0]  # noqa: E731
        mean, slopes = jax.value_and_grad(end)(jnp.zeros((3, 2)))
        return norm.sf(1, mean, jnp.linalg.norm(slopes))

    found = jax.jacfwd(lambda k: jams.direct_mc(KEY, problem_of(k), n_paths=100, n_runs=3000).p)(
        1.0
    )
    assert_mean(found, jax.jit(jax.grad(p_exactly))(1.0), power=0.1)


def test_jumps_before_a_deadline_count_even_within_a_repeat():
    step = dynamics.repeated(dynamics.gillespie(lambda x: jnp.array([2.0]), [1]), 5)
    calls = jams.Problem(step, (0, 0), lambda s: s[0], lambda s: False, lambda s: s[0] >= 7)
    result = jams.direct_mc(KEY, jams.with_horizon(calls, time=2), n_paths=100, n_runs=500)
    assert_mean(result.p, stats.poisson.sf(6, 4), power=0.07)


def test_a_step_without_a_density_is_refused():
    def p(push):
        step = dynamics.repeated(lambda key, x: x - push + jax.random.laplace(key), 3)
        assert Chain(walk(step=step, x0=1), {}).point_like.state.dtype == jnp.float32
        return jams.run(KEY, walk(step=step), n_rep=2).p.mean()

    with pytest.raises(TypeError, match="no known density"):
        jax.eval_shape(jax.grad(p), 1.0)
    with pytest.raises(ValueError, match="n must be at least 1"):
        dynamics.repeated(lambda key, x: x, 0)
