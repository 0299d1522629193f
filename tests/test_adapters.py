"""The adapters, against the real Diffrax and JAX MD."""

import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax_md import simulate, space

import jams
from jams.dynamics import from_diffrax, from_jax_md
from tests.helpers import DRIFT_8, KEY, assert_mean
from tests.pages import run_page

PAGE = "docs/dynamics.md"


def draws(step, x):
    return jax.jit(jax.vmap(step, in_axes=(0, None)))(jax.random.split(KEY, 100_000), x)


def terms(*noises, drift=lambda t, y, args: -args * y):
    controls = (diffrax.ControlTerm(lambda t, y, args: 1.0, noise) for noise in noises)
    return diffrax.MultiTerm(diffrax.ODETerm(drift), *controls)


def brownian():
    return diffrax.VirtualBrownianTree(0, 1, 0.01, (), KEY)


@pytest.mark.parametrize("name", ["diffrax_result", "jax_md_result"])
def test_an_estimate_is_right(name):
    assert_mean(run_page(PAGE)[name].p, DRIFT_8, power=0.15)


def test_a_diffrax_step_is_the_solvers():
    y = draws(from_diffrax(terms(brownian()), diffrax.Heun(), dt=0.25, args=2.0), 1.0)
    assert_mean(y, 1 - 0.5 + 0.5**2 / 2, power=0.02)
    assert_mean((y - 0.625) ** 2, 0.25 * 0.75**2, power=0.03)


def test_one_path_in_two_terms_is_one_noise_and_two_paths_are_two():
    one = brownian()
    for noises, variance in (((one, one), 4), ((one, brownian()), 2)):
        y = draws(from_diffrax(terms(*noises), diffrax.Euler(), dt=1, args=0.0), 0.0)
        assert_mean(y**2, variance, power=0.03)


def test_copies_of_a_jax_md_state_part_ways():
    init, apply = simulate.nvt_langevin(lambda r: jnp.sum(r**2), space.free()[1], 0.1, kT=1.0)
    with jax.numpy_rank_promotion("allow"):
        state = init(KEY, jnp.ones((3, 2)))
        raw = jax.jit(apply)
        np.testing.assert_array_equal(raw(state).position, raw(state).position)

        step, x0 = from_jax_md(apply, state)
        copies = jax.jit(jax.vmap(step, in_axes=(0, None)))(jax.random.split(KEY, 2), x0)
    assert x0.rng is copies.rng is None
    assert np.all(copies.position[0] != copies.position[1])


def test_what_could_not_work_is_refused():
    with pytest.raises(ValueError, match="terms has no Brownian path"):
        from_diffrax(terms(), diffrax.Euler(), dt=0.1)
    with pytest.raises(TypeError, match="solver must be an instance"):
        from_diffrax(terms(brownian()), diffrax.Euler, dt=0.1)
    forced = terms(brownian(), drift=lambda t, y, args: jnp.sin(t))
    with pytest.raises(ValueError, match="terms depend on t"):
        from_diffrax(forced, diffrax.Euler(), dt=0.1)(KEY, 0.0)
    state = simulate.NVEState(*jnp.ones((4, 1, 1)))
    with pytest.raises(ValueError, match="NVEState, which has no random key"):
        from_jax_md(abs, state)
    with pytest.raises(TypeError, match="state must come from"):
        from_jax_md(abs, state.position)


@pytest.mark.parametrize(
    ("module", "extra", "call"),
    [
        ("diffrax", "diffrax", lambda: from_diffrax(None, None, dt=1)),
        ("jax_md", "jax-md", lambda: from_jax_md(None, None)),
        ("matplotlib.pyplot", "plots", lambda: jams.plots.style.axes(None)),
    ],
)
def test_a_missing_extra_gives_its_install_command(monkeypatch, module, extra, call):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ModuleNotFoundError, match=rf'pip install "jams-ams\[{extra}\]"'):
        call()
