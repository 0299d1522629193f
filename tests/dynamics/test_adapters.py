"""The adapters, against the real Diffrax and JAX MD."""

import dataclasses
import sys
import warnings

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax_md import energy, simulate, space

import jams
from jams.dynamics import from_diffrax, from_jax_md
from tests.helpers import DRIFT_8, KEY, assert_mean, statuses
from tests.pages import run_page

pytestmark = pytest.mark.quickly_compiled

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
    with pytest.raises(ValueError, match=r"terms depend on t.*t0="):
        from_diffrax(forced, diffrax.Euler(), dt=0.1)(KEY, 0.0)
    state = simulate.NVEState(*jnp.ones((4, 1, 1)))
    with pytest.raises(ValueError, match="NVEState, which has no random key"):
        from_jax_md(abs, state)
    with pytest.raises(TypeError, match="state must come from"):
        from_jax_md(abs, state.position)


class Replayed(diffrax.AbstractBrownianPath):
    """The noise that the adapter makes from these keys, for Diffrax's own loop."""

    keys: jax.Array
    dt: float
    t0: float = 0.0
    t1: float = np.inf
    levy_area: type = eqx.field(static=True, default=diffrax.BrownianIncrement)

    def evaluate(self, t0, t1=None, left=True, use_levy=False):
        key = jax.random.fold_in(self.keys[jnp.round(t0 / self.dt).astype(int)], 0)
        return diffrax.UnsafeBrownianPath((), key, self.levy_area).evaluate(t0, t1, left, use_levy)


FORCING = diffrax.LinearInterpolation(jnp.array([0.0, 1.0, 2.0]), jnp.array([0.0, 1.0, -5.0]))


def forced(noise, control=FORCING):
    drift = diffrax.ODETerm(lambda t, y, args: jnp.cos(t) - y)
    pushed = diffrax.ControlTerm(lambda t, y, args: 1.0, control)
    return diffrax.MultiTerm(drift, pushed, diffrax.ControlTerm(lambda t, y, args: t * y, noise))


@pytest.mark.parametrize("solver", [diffrax.Euler(), diffrax.Heun()], ids=["Euler", "Heun"])
def test_a_path_in_time_is_that_of_diffeqsolve_on_the_same_noise(solver):
    keys, step = jax.random.split(KEY, 16), from_diffrax(forced(brownian()), solver, dt=0.125, t0=0)
    start = (jnp.float32(1), jnp.float32(0))
    y, t = jax.lax.scan(lambda state, key: (step(key, state),) * 2, start, keys)[1]
    every = diffrax.SaveAt(steps=True)
    own = diffrax.diffeqsolve(
        forced(Replayed(keys, 0.125)), solver, 0, 2, 0.125, 1.0, saveat=every, max_steps=16
    )
    np.testing.assert_array_equal(t, own.ts)
    np.testing.assert_allclose(y, own.ys, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("t0", [0, -37.3])
def test_time_does_not_drift_in_float32(t0):
    step = from_diffrax(terms(brownian()), diffrax.Euler(), dt=1e-3, args=1.0, t0=t0)
    state = (jnp.float32(0), jnp.float32(t0))
    _, t = jax.lax.fori_loop(0, 200_000, lambda _, state: step(KEY, state), state)
    assert t == pytest.approx(t0 + 200, abs=5e-5)
    assert np.isnan(step(KEY, (0.0, 1e4))[1])  # Too coarse for such steps.


def test_what_one_step_cannot_do_rightly_is_refused():
    def step(terms, solver=None, **options):
        made = from_diffrax(terms, solver or diffrax.Euler(), dt=0.1, args=1.0, **options)
        return jax.eval_shape(made, KEY, (1.0, 0.0) if options else 1.0)

    for control in (FORCING, lambda t0, t1: jnp.square(t1) - jnp.square(t0)):
        with pytest.raises(ValueError, match=r"control in terms depends on the time.*t0="):
            step(terms(brownian(), control))
    assert step(terms(brownian(), lambda t0, t1: jnp.multiply(2, t1 - t0))).shape == ()
    with pytest.raises(ValueError, match="noise that jams cannot renew"):
        step(terms(brownian(), lambda t0, t1: brownian().evaluate(t0, t1)), t0=0)
    with pytest.raises(ValueError, match="ReversibleHeun carries a second state"):
        step(terms(brownian()), diffrax.ReversibleHeun())
    with pytest.warns(UserWarning, match="Tsit5` is not marked as converging"):
        noise = diffrax.ControlTerm(lambda t, y, args: y, brownian())
        step(diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, args: -y), noise), diffrax.Tsit5())
    with pytest.raises(ValueError, match="Terms are not compatible"):
        step(terms(brownian()), diffrax.ShARK())  # It needs a Lévy area.
    with pytest.raises(ValueError, match="is too large for steps"):
        step(terms(brownian()), t0=1e9)
    with pytest.raises(ValueError, match=r"must be a tuple \(y, t\)"):
        from_diffrax(terms(brownian()), diffrax.Euler(), dt=0.1, t0=0)(KEY, 1.0)


@pytest.fixture
def discs():
    """Soft discs that start out of each other's reach, and are drawn to the middle."""
    displacement, shift = space.periodic(12.0)
    lists, soft = energy.soft_sphere_neighbor_list(displacement, 12.0, sigma=1.5, dr_threshold=0.4)

    def potential(position, neighbor):
        return soft(position, neighbor=neighbor) + jnp.sum((position - 6) ** 2)

    start = jnp.array([[3.0, 3.0], [3.0, 9.0], [9.0, 3.0], [9.0, 9.0], [9.0, 10.0]])
    with jax.numpy_rank_promotion("allow"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Explicitly requested dtype.*float64")  # JAX MD's sums.
        yield lists, *simulate.brownian(potential, shift, dt=0.02, kT=0.1, gamma=1.0), start


@pytest.mark.long
def test_a_neighbour_list_follows_the_path_as_in_jax_mds_own_loop(discs):
    lists, init, apply, start = discs
    first, keys = lists.allocate(start, extra_capacity=9), jax.random.split(KEY, 100)
    step, x0 = from_jax_md(apply, init(KEY, start), neighbor=first)

    def own(carry, key):
        state, neighbours = carry
        state = apply(dataclasses.replace(state, rng=key), neighbor=neighbours)
        return (state, neighbours.update(state.position)), state.position

    (_, last), expected = jax.lax.scan(own, (init(KEY, start), first), keys)
    found = jax.lax.scan(lambda state, key: (step(key, state),) * 2, x0, keys)[1].position
    assert not last.did_buffer_overflow and np.sum(last.idx < 5) > 2 * np.sum(first.idx < 5)
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.unoptimized
@pytest.mark.long
def test_a_neighbour_list_that_overflows_fails_the_run(discs):
    lists, init, apply, start = discs
    step, x0 = from_jax_md(apply, init(KEY, start), neighbor=lists.allocate(start))
    problem = jams.Problem(step, x0, lambda s: s.position[0, 0], lambda s: False, lambda s: False)
    result = jams.run(KEY, jams.with_horizon(problem, 100), n_rep=2, n_runs=2)
    assert statuses(result) == {jams.Status.NEIGHBOR_OVERFLOW}
    with pytest.raises(ValueError, match=r"neighbour list.*extra_capacity"):
        jams.summarize(result)
    with pytest.raises(ValueError, match="neighbor has overflowed already"):
        from_jax_md(apply, init(KEY, start), neighbor=lists.allocate(start).update(0.1 * start))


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
