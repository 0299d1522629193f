"""Environments from other libraries, as they are."""

import jax
import jax.numpy as jnp
import pytest

import jams

pytestmark = pytest.mark.long

gymnax = pytest.importorskip("gymnax")


def test_a_random_policy_balances_a_gymnax_pole():
    environment, parameters = gymnax.make("CartPole-v1")

    def step(key, state):
        action = jax.random.bernoulli(key).astype(jnp.int32)
        return environment.step_env(key, state, action, parameters)[1]

    def x0(key):
        return environment.reset_env(key, parameters)[1]

    def has_fallen(state):
        return abs(state.theta) > 0.21

    def stays_up(key):
        first, rest = jax.random.split(key)

        def advance(state, key):
            return (state := step(key, state)), has_fallen(state)

        return ~jax.lax.scan(advance, x0(first), jax.random.split(rest, 60))[1].any()

    direct = jax.jit(jax.vmap(stays_up))(jax.random.split(jax.random.key(1), 200_000)).mean()
    problem = jams.Problem(step, x0, lambda s: s.time, has_fallen, lambda s: s.time >= 60)
    found = jams.summarize(jams.run(jax.random.key(0), problem, n_rep=100, n_runs=400))
    error = (found.std_error**2 + direct / 200_000) ** 0.5
    assert abs(found.mean - direct) < 4 * error < 0.2 * direct
