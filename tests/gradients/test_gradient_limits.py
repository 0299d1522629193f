"""A derivative is whole, or it is refused with its place. Nothing here compiles the engine."""

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest
from jax.lax import stop_gradient

import jams
from jams import dynamics
from jams.gradients import rule
from tests.helpers import KEY, walk


class Accepted(Exception):
    pass


@pytest.fixture
def no_runs(monkeypatch):
    def scored(request, sizes, density, key, n_runs):
        raise Accepted(sum(x.size for x in density.parameters(request)))

    monkeypatch.setattr(rule, "_scored", scored)


def differentiate(case, at=0.5):
    def p(theta):
        found = case(theta)
        problem, options = found if isinstance(found, tuple) else (found, {})
        return jams.run(KEY, problem, n_rep=2, **options).p.mean()

    return jax.make_jaxpr(jax.grad(p))(at)


def test_the_corrections_to_an_observable_are_no_jumps(no_runs):
    watched = {"sum": jams.Observable(lambda x: x / 3, lambda s, x: s + x, lambda s, x: s / 3)}
    with pytest.raises(Accepted):
        differentiate(lambda x0: (drifting(lambda x: -1.0, x0=x0), {"observables": watched}))


def drifting(drift, **changes):
    return walk(step=dynamics.euler_maruyama(drift, 0.5, dt=0.1), **changes)


def in_potential(potential):
    return walk(step=dynamics.overdamped_langevin(potential, beta=3, dt=0.1))


def with_inertia(stiffness, beta):
    step = dynamics.underdamped_langevin(lambda q: stiffness * q**2, beta=beta, friction=1, dt=0.1)
    return jams.Problem(step, (1.0, 0.0), lambda x: x[0], lambda x: x[0] < 0, lambda x: x[1] > 2)


def given(step, log_density):
    return walk(step=dynamics.with_density(step, log_density))


def shifted(t):
    return lambda key, x: x + t + jax.random.laplace(key)


def own(update):
    return walk(step=lambda key, x: update(x, jax.random.normal(key)))


def jumping(x0, change=1.0):
    step = dynamics.gillespie(lambda x: jnp.ones(2), jnp.array([change, -1.0]))
    return jams.Problem(step, (x0, 0.0), lambda s: s[0], lambda s: s[0] < 0, lambda s: s[0] > 2)


def looped(t):
    return lambda x: jax.lax.fori_loop(0, 2, lambda _, y: y + jnp.floor(t * y), x)


def wells(t, x):
    return -((x - jnp.array([t, -1.0])) ** 2)


def logsumexp(x):
    return jnp.log(jnp.exp(x - stop_gradient(x.max())).sum()) + stop_gradient(x.max())


REFUSED = {
    "enters step. step has no known density.*with_density": lambda t: walk(step=shifted(t)),
    "step has no known density": lambda t: jams.with_horizon(walk(step=shifted(t)), 5),
    "enters x0, and so the first step": lambda t: walk(x0=t, step=shifted(0.0)),
    "not a mean plus a scale": lambda t: own(lambda x, z: abs(x + t + z)),
    "is not a mean plus": lambda t: own(lambda x, z: x + t * z * z),
    "a scale times the normals": lambda t: own(lambda x, z: jnp.where(z > 0, x + t, x) + z),
    "next state is not": lambda t: own(lambda x, z: x + t + z.astype(int)),
    "or rounded in the step": lambda t: own(lambda x, z: x + jnp.sign(x - t) + z),
    "x0, which is a function": lambda t: drifting(jnp.sin, x0=lambda k: t + jax.random.normal(k)),
    "enters in_a": lambda t: jams.models.drift(a=t),
    "enters in_b": lambda t: drifting(lambda x: t, in_b=lambda x: x > 1 + t),
    r"enters observables\['end'\]": lambda t: (
        drifting(jnp.sin),
        {"observables": {"end": jams.observables.final_state(lambda x: t * x)}},
    ),
    "record has no derivative": lambda t: (
        jams.models.drift(t),
        {"record": jams.Record(history=5)},
    ),
    r"in_b reads state\[1\]": lambda t: with_inertia(t, 2.0),
    r"in_a reads state\[0\]": jumping,
    r"in_a reads state\[0\], which": lambda t: jumping(1.0, t),
    "compared or rounded": lambda t: drifting(lambda x: jnp.where(x > t, 1.0, -1.0)),
    "is compared": lambda t: in_potential(lambda x: jax.nn.relu(x - t)),
    "rounded in": lambda t: in_potential(lambda x: jax.nn.leaky_relu(x - t)),
    "maximum in a potential": lambda t: in_potential(lambda x: jnp.maximum(x, t)),
    "Use a smooth": lambda t: in_potential(lambda x: jax.nn.logsumexp(abs(wells(t, x) + 1))),
    "would miss a jump": lambda t: drifting(looped(t)),
    "not the log_density": lambda t: given(shifted(t), lambda x, y: y - x),
    "Let both close over": lambda t: given(
        lambda key, x, other=2 * t: shifted(t + other)(key, x), lambda x, y: t * (y - x)
    ),
    "log_density must return one real": lambda t: given(shifted(t), lambda x, y: t * jnp.ones(2)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_refused(message, no_runs):
    with pytest.raises(TypeError, match=f"cannot be differentiated here.*{message}"):
        differentiate(REFUSED[message])


@pytest.mark.parametrize(
    "case",
    [
        lambda t: with_inertia(1.0, t),
        lambda t: own(lambda x, z: x + jnp.sin(t * x) + jnp.exp(t * x) * z / 3),
        lambda t: walk(x0=t),
        lambda t: drifting(lambda x: t, in_b=lambda x: x > 1 + stop_gradient(t)),
        lambda t: drifting(lambda x: jax.nn.relu(x - t) + jax.nn.leaky_relu(t * x) + x**t),
        lambda t: in_potential(
            lambda x: jax.nn.softplus(t * x) + jax.nn.elu(x - t) + jax.nn.gelu(t * x)
        ),
        lambda t: in_potential(lambda x: jnp.where(x > stop_gradient(t), (x - t) ** 2, 0)),
        lambda t: in_potential(lambda x: jax.nn.logsumexp(wells(t, x))),
        lambda t: in_potential(jax.jit(lambda x: jax.nn.logsumexp(wells(1, x), b=t))),
        lambda t: in_potential(lambda x: logsumexp(wells(t, x))),
        lambda t: in_potential(lambda x: jax.nn.softmax(wells(t, x))[0]),
        lambda t: in_potential(lambda x: jax.nn.log_softmax(wells(t, x))[0]),
        lambda t: in_potential(lambda x: jnp.hypot(x, t) + jax.scipy.special.ndtr(t * x)),
        lambda t: drifting(lambda x: jnp.where(x > 1, t, -t)),
        lambda t: given(shifted(0.5), lambda x, y: -((y - x - t) ** 2) / 2),
    ],
)
def test_what_is_covered(case, no_runs):
    with pytest.raises(Accepted):
        differentiate(case)


def plane(potential):
    step = dynamics.overdamped_langevin(potential, beta=3, dt=0.1)
    return jams.Problem(step, jnp.ones(2), jnp.sum, lambda x: x[0] < 0, lambda x: x[0] > 2)


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvp(lambda x, dx: (jnp.round(x[0]), dx[0]))
TWO = jnp.array([-1.0, 1.0])

JUMPING_DRIFTS = {
    "copysign": lambda t, x: jnp.copysign(1.0, x - t),
    "signbit": lambda t, x: jnp.signbit(x - t) * 1.0,
    "heaviside": lambda t, x: jnp.heaviside(x - t, 0.5),
    "searchsorted": lambda t, x: TWO[jnp.searchsorted(t[None], x)],
    "digitize": lambda t, x: jnp.digitize(x - t, TWO) * 1.0,
    "argsort": lambda t, x: TWO[jnp.argsort(jnp.stack([x, t]))[0]],
    "a sorted payload": lambda t, x: jax.lax.sort((jnp.stack([x, t]), TWO), num_keys=1)[1][0],
    "top_k": lambda t, x: TWO[jax.lax.top_k(jnp.stack([x, t]), 1)[1][0]],
    "over abs": lambda t, x: (x - t) / abs(t - x),
    "abs over": lambda t, x: abs(x - t) / (x - t),
    "over a norm": lambda t, x: (x - t) / jnp.linalg.norm((x - t)[None]),
    "over a padded norm": lambda t, x: (x - t) / jnp.linalg.norm(jnp.stack([x - t, 0.0])),
    "rsqrt": lambda t, x: (x - t) * jax.lax.rsqrt((x - t) * (x - t)),
    "a power": lambda t, x: (x - t) * ((x - t) ** 2) ** -0.5,
    "arctan2": lambda t, x: jnp.arctan2(x - t, -1.0),
    "angle": lambda t, x: jnp.angle(jax.lax.complex(-1.0, x - t)),
    "a bounded pole": lambda t, x: jnp.arctan(1 / (x - t)),
    "a sawtooth": lambda t, x: jnp.arctan(jnp.tan(x - t)),
    "a flat that equals": lambda t, x: (jax.nn.relu(x - t) == 0) * 1.0,
    "a flat as a truth": lambda t, x: jnp.maximum(x - t, 0).astype(bool) * 1.0,
    "a rule of its own": lambda t, x: straight_through(x - t),
    "a factor with another zero": lambda t, x: jnp.sign(x - t) * (x - 2 * t),
    "or another sine": lambda t, x: jnp.sign(jnp.sin(x - t)) * jnp.sin(x - 2 * t),
    "a factor of another entry": lambda t, x: (jnp.sign(x * TWO - t) * (x * TWO - t)[::-1]).sum(),
    "a branch": lambda t, x: jax.lax.cond(x > t, lambda: 1.0, lambda: -1.0),
    "a loop's end": lambda t, x: jax.lax.while_loop(lambda y: y < t, lambda y: y + 1, x),
    "a narrower float": lambda t, x: jax.lax.reduce_precision(x - t, 8, 1),
    "a callback": lambda t, x: jax.pure_callback(abs, x, x - t, vmap_method="sequential"),
}
KINKED_POTENTIALS = {
    "a norm": lambda t, x: jnp.linalg.norm((x - t)[None]),
    "a root of a square": lambda t, x: jnp.sqrt((x - t) ** 2),
    "a root of a product": lambda t, x: jnp.sqrt((x - t)[None] @ (x - t)[None]),
    "hypot": lambda t, x: jnp.hypot(x - t, 0.0),
    "sort": lambda t, x: jnp.sort(jnp.stack([x, t]))[0],
    "median": lambda t, x: jnp.median(jnp.stack([x, t, -x])),
    "min": lambda t, x: wells(t, x).min(),
    "clip": lambda t, x: jnp.clip(x, t, 2.0) ** 2,
    "interp": lambda t, x: jnp.interp(x - t, TWO, TWO),
    "selu": lambda t, x: jax.nn.selu(x - t),
    "elu": lambda t, x: jax.nn.elu(x - t, 2.0),
    "a triangle wave": lambda t, x: jnp.arccos(jnp.cos(x - t)),
    "a chord": lambda t, x: jnp.sqrt(2 - 2 * jnp.cos(x - t)),
    "a wall with a slope": lambda t, x: jax.nn.relu(x - t) * x,
}
SMOOTH_POTENTIALS = {
    "relu": lambda t, x: 3 * jax.nn.relu(x - t) ** 2,
    "relu twice": lambda t, x: jax.nn.relu(x - t) * jax.nn.relu(x - t) * t,
    "maximum": lambda t, x: jnp.maximum(0, t - x) ** 2 + jnp.minimum(x - t, 0) ** 4,
    "clip": lambda t, x: jnp.clip(x - t, 0) ** 2.5,
    "where": lambda t, x: jnp.where(t < x, (x - t) ** 2, 0),
    "a mask": lambda t, x: (x > t) * (t - x) ** 2,
    "abs": lambda t, x: abs(x - t) ** 3,
    "two walls": lambda t, x: (jax.nn.relu(x * TWO - t) ** 2).sum(),
    "a box": lambda t, x: jax.nn.relu(abs(x) - t) ** 2,
    "a kink that stays": lambda t, x: t * abs(x) + jax.nn.relu(t * x),
    "a soft core": lambda t, x: 1 / jnp.sqrt((x - t) ** 2 + 0.1) + jnp.sqrt(t + x**2),
    "saturation": lambda t, x: x**2 / (t**2 + x**2) + jnp.tanh(1 / (1 + jnp.exp(t - x))),
    "a solve": lambda t, x: jnp.linalg.solve(jnp.eye(2) + t * x * jnp.ones((2, 2)), TWO)[0],
    "special functions": lambda t, x: jax.scipy.special.gammaln(3 + t * x) + jnp.sinc(x - t),
    "a loop": lambda t, x: jax.lax.scan(lambda y, c: (jnp.sin(t * y + c), y), x, TWO)[1].sum(),
    "a clipped parameter": lambda t, x: jnp.clip(t, 0, 1) * x**2,
}


@pytest.mark.parametrize("name", [*JUMPING_DRIFTS, *(f"{n} in V" for n in KINKED_POTENTIALS)])
def test_a_jump_that_moves_is_refused_however_it_is_written(name, no_runs):
    def case(t):
        if name in JUMPING_DRIFTS:
            return drifting(lambda x: JUMPING_DRIFTS[name](t, x))
        return in_potential(lambda x: KINKED_POTENTIALS[name.removesuffix(" in V")](t, x))

    with pytest.raises((TypeError, ValueError), match=r"would miss a jump|do not support JVP"):
        differentiate(case)


@pytest.mark.parametrize("name", SMOOTH_POTENTIALS)
def test_a_force_without_jumps_is_covered(name, no_runs):
    with pytest.raises(Accepted):
        differentiate(lambda t: in_potential(lambda x: SMOOTH_POTENTIALS[name](t, x)))


@pytest.mark.parametrize(
    "case",
    [
        lambda t: plane(lambda x: (jnp.linalg.norm(x - t) - 1) ** 2),
        lambda t: plane(lambda x: jnp.sqrt((x[0] - t) ** 2 + x[1] ** 2)),
        lambda t: plane(lambda x: jax.nn.relu(jnp.linalg.norm(x) - t) ** 2),
        lambda t: drifting(lambda x: jnp.where(x > t, x, t) + jnp.sort(jnp.stack([x, t]))[0]),
        lambda t: drifting(lambda x: jnp.interp(x - t, TWO, TWO) + jax.nn.selu(x - t)),
    ],
)
def test_kinks_in_a_drift_and_a_point_in_a_plane_are_covered(case, no_runs):
    with pytest.raises(Accepted):
        differentiate(case)


def test_an_observable_that_compares_with_the_start_is_refused(no_runs):
    above = jams.Observable(lambda x: x, lambda s, x: s, lambda s, x: x > s)
    with pytest.raises(TypeError, match=r"observables\['above'\] compares"):
        differentiate(lambda t: (drifting(jnp.sin, x0=t), {"observables": {"above": above}}))


def test_a_module_may_serve_step_level_and_sets(no_runs):
    class Model(eqx.Module):
        slope: jax.Array
        shape: jax.Array

        def drift(self, x):
            return -self.slope.sum()

        def level(self, x):
            return self.shape.sum() * x

        def in_b(self, x):
            return x > 2

    with pytest.raises(Accepted, match="3"):
        differentiate(
            lambda m: drifting(m.drift, level=m.level, in_b=m.in_b), Model(jnp.ones(3), jnp.ones(5))
        )


def test_the_level_has_no_effect_even_without_a_density(no_runs):
    jaxpr = differentiate(lambda t: walk(level=lambda x: t * x, z_max=t))
    assert jax.jit(lambda: jax.core.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts, 0.5))() == [0]


@pytest.mark.parametrize("most_carried", [32, 0])
def test_second_derivatives_and_other_calls_are_refused(most_carried, monkeypatch):
    monkeypatch.setattr(rule, "_MOST_CARRIED", most_carried)

    def p(beta):
        return jams.run(KEY, jams.models.drift(beta), n_rep=2).p.mean()

    def stepped(beta):
        return jams.init(KEY, jams.models.drift(beta), n_rep=2).replicas.level

    for derivative in (jax.hessian(p), jax.grad(jax.grad(p)), jax.grad(stepped)):
        with pytest.raises(TypeError, match="gives first derivatives"):
            jax.eval_shape(derivative, 2.0)


def test_one_part_of_x0_may_be_differentiated():
    def p(start):
        step, x0 = dynamics.euler_maruyama(lambda x: -1.0, 1.0, dt=0.1), (jnp.zeros(2), start)
        problem = jams.Problem(step, x0, lambda x: x[1], lambda x: x[1] < 0, lambda x: x[1] > 2)
        return jams.run(KEY, problem, n_rep=2).p.mean()

    assert jax.eval_shape(jax.grad(p), 1.0).shape == ()


def test_observables_with_many_parameters_are_refused():
    options = {"observables": {"duration": jams.observables.duration()}}
    with pytest.raises(TypeError, match="with observables and 40 parameters"):
        differentiate(lambda t: (drifting(lambda x: t.sum()), options), jnp.ones(40))


@pytest.mark.parametrize(
    ("problem_of", "parameters", "message"),
    [(walk(), 1.0, "problem_of must be a function"), (jams.models.drift, {"a": "b"}, "must hold")],
)
def test_bad_input_to_sensitivity(problem_of, parameters, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jams.sensitivity(KEY, problem_of, parameters, n_rep=2, n_runs=2)
