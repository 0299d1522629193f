"""What 32 bits would get wrong: the tails of draws, products of counts, and quotients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jams
from jams.compiler import Words, corrected, equations, trace, variates
from jams.dynamics import jumps
from jams.engine import noise
from tests.helpers import KEY, assert_mean

pytestmark = pytest.mark.quickly_compiled

CHANCES = np.logspace(-13, -0.31, 300)
R = jax.random


def digits(u):
    """The two words of a number below one half."""
    whole = np.uint64(u * 2.0**64)
    return np.uint32(whole >> np.uint64(32)), np.uint32(whole & np.uint64(2**32 - 1))


@pytest.fixture
def at_quantiles(monkeypatch):
    """A corrected sampler's values where U is each of `CHANCES`, and where 1 - U is."""

    def hashed(key, a, b):
        return Words(
            *jnp.broadcast_arrays(
                key.first ^ key.second, key.second, b[(None,) * (key.first.ndim - 1)]
            )[:2]
        )

    def values(sampler):
        monkeypatch.setattr(variates, "hashed", hashed)
        function, data = corrected(trace(sampler, KEY)), np.stack(digits(CHANCES), axis=1)
        call = jax.jit(lambda data: lax.map(function, R.wrap_key_data(data)))
        return [np.float64(call(x)) for x in (data, ~data)]

    return values


def in_a_loop(key):
    return lax.scan(lambda c, _: (c, lax.cond(c > 0, R.normal, R.laplace, key)), 1, length=1)[1][0]


LAWS = {
    "normal": (R.normal, stats.norm),
    "one of several": (lambda key: R.normal(key, (2, 3))[1, 2], stats.norm),
    "under jit": (jax.jit(lambda key: 1 + 2 * R.normal(key)), stats.norm(1, 2)),
    "under vmap": (lambda key: jax.vmap(R.normal)(jnp.stack([key, key]))[1], stats.norm),
    "in a loop and a branch": (in_a_loop, stats.norm),
    "exponential": (R.exponential, stats.expon),
    "exponential by hand": (lambda key: -jnp.log(1 - R.uniform(key, (2,))[0]), stats.expon),
    "gumbel": (R.gumbel, stats.gumbel_r),
    "laplace": (lambda key: -R.laplace(key), stats.laplace),
    "logistic": (R.logistic, stats.logistic),
    "lognormal": (R.lognormal, stats.lognorm(1)),
    "pareto": (lambda key: R.pareto(key, 3.0), stats.pareto(3)),
    "weibull": (lambda key: R.weibull_min(key, 1.0, 2.0), stats.weibull_min(2)),
}


@pytest.mark.parametrize("name", LAWS)
def test_both_tails_of_a_law(name, at_quantiles):
    """This also fails if JAX renames or rewrites one of its samplers."""
    (low, high), law = at_quantiles(LAWS[name][0]), LAWS[name][1]
    np.testing.assert_allclose(low, law.ppf(CHANCES), rtol=3e-5, atol=1e-6 * (law.ppf(0) < 0))
    np.testing.assert_allclose(high, law.isf(CHANCES), rtol=3e-5)


def test_both_ends_of_a_uniform(at_quantiles):
    np.testing.assert_allclose(at_quantiles(R.uniform)[0], CHANCES, rtol=2e-6)
    np.testing.assert_allclose(at_quantiles(lambda key: 1 - R.uniform(key))[1], CHANCES, rtol=2e-6)
    assert at_quantiles(R.uniform)[1].max() < 1
    half = at_quantiles(lambda key: R.normal(key, dtype=jnp.bfloat16))[1]
    np.testing.assert_allclose(half, stats.norm.isf(CHANCES), rtol=0.02)


@pytest.mark.parametrize("chance", [1.1e-12, 1.1e-9, 0.3])
def test_a_rare_outcome(chance, at_quantiles):
    below = chance > CHANCES
    np.testing.assert_array_equal(at_quantiles(lambda key: R.bernoulli(key, chance))[0], below)
    for n in (3, 40):
        p = jnp.full(n, (1 - chance) / 2).at[3:].set(0).at[1].set(chance)
        drawn = np.stack(at_quantiles(lambda key, p=p: R.choice(key, len(p), p=p)))
        np.testing.assert_array_equal(drawn[1] == 1, below)
        assert {*drawn.flat} == {0, 1, 2}


def test_the_bulk_is_what_jax_draws():
    keys, spans = R.split(KEY, 2000), jnp.arange(1.0, 4)
    for sampler in (
        lambda key: R.normal(key, (3,)).clip(-3, 3),
        lambda key: R.uniform(key, (2, 3), minval=-spans, maxval=5),
        lambda key: jax.vmap(lambda top: R.uniform(key, (2,), maxval=top))(spans),
    ):
        ours = jax.vmap(corrected(trace(sampler, KEY)))(keys)
        np.testing.assert_allclose(ours, jax.vmap(sampler)(keys), atol=5e-5)


def test_a_function_keeps_the_arrays_that_it_closes_over():
    table = jnp.arange(1.0, 4)
    inner = jax.jit(lambda key, n: table * R.uniform(key) + n**5 * table)

    def function(key, n):
        return table + inner(key, n) + R.uniform(key) + 1.0 * n**2

    found = corrected(trace(function, KEY, 2))(KEY, 2)
    np.testing.assert_allclose(found, function(KEY, 2), rtol=1e-6)


def test_draws_that_are_precise_already_stay_as_they_are():
    for sampler in (
        lambda k: R.bernoulli(k, 1e-9, mode="high"),
        lambda k: R.gumbel(k, mode="high"),
    ):
        found = equations(corrected(trace(sampler, KEY)).program.jaxpr)
        assert not any(e.primitive is variates.VARIATES for e in found)


def test_a_threshold_that_rounds_to_one_is_refused():
    problem = jams.Problem(lambda key, x: R.uniform(key) > 1 - 1e-9, False, abs, abs, abs)
    with pytest.raises(ValueError, match="write u < chance"):
        jams.run(KEY, problem, n_rep=2)


def test_the_waits_of_gillespie_have_both_tails(monkeypatch):
    for words, exact in ((np.stack(digits(CHANCES)), "ppf"), (~np.stack(digits(CHANCES)), "isf")):
        monkeypatch.setattr(R, "bits", lambda *_, words=words: jnp.asarray(words))
        waits = jumps._waits(KEY, jnp.ones(len(CHANCES)))
        np.testing.assert_allclose(waits, getattr(stats.expon, exact)(CHANCES), rtol=1e-5)


def test_the_normals_of_a_gaussian_step_reach_a_chance_of_1e_12():
    """Only the first few radial words give such a value. All of those are summed over."""
    angular = R.bits(KEY, (2**20,), jnp.uint32)
    z = jnp.stack([noise.box_muller(jnp.uint32(radial), angular)[0] for radial in range(2)])
    assert_mean((z > 7).sum(axis=0) * 2.0**-32, stats.norm.sf(7), power=0.08)


@pytest.mark.parametrize(
    ("event", "chance"),
    [
        (lambda key, shape: R.bernoulli(key, 3e-8, shape), 3e-8),
        (lambda key, shape: R.normal(key, shape) < -5.4, stats.norm.cdf(-5.4)),
    ],
    ids=["bernoulli", "normal"],
)
def test_rare_draws_are_counted_by_the_engines(event, chance):
    """JAX's own would come four times too often."""

    def step(key, state):
        return event(key, (50,)).any(), state[1] + 1

    sets = (lambda s: (s[1] >= 200) & ~s[0], lambda s: s[0])
    result = jams.direct_mc(KEY, jams.Problem(step, (False, 0), lambda s: 0.0, *sets), n_runs=10**5)
    assert_mean(result.p, 10**4 * chance, power=1)


@pytest.mark.parametrize("traced", [False, True])
def test_whole_numbers_are_uniform_over_a_large_span(traced):
    def third(key, top):
        return R.randint(key, (2,), 0, top if traced else 3 << 29) >> 29

    top, keys = jnp.int32(3 << 29), R.split(KEY, 50_000)
    drawn = jax.jit(jax.vmap(corrected(trace(third, KEY, top)), (0, None)))(keys, top)
    assert_mean(jax.nn.one_hot(drawn.ravel(), 3), np.full(3, 1 / 3), power=0.03)


@pytest.mark.both_engines
def test_a_clock_in_the_state_keeps_time():
    """Rounded to the nearest, it would be 0.3% late."""
    timed = jams.Problem(lambda key, t: t + 0.001, 0.0, abs, lambda t: t > 900, lambda t: False)
    np.testing.assert_allclose(jams.direct_mc(KEY, timed, n_runs=1).n_steps, 900_000, rtol=1e-4)


COUNTS = {
    "a Hill rate": lambda n: n**5 / (40.0**5 + n**5),
    "in whole numbers": lambda n: n**5 / (40**5 + n**5),
    "pairs": lambda n: 0.5 * (n * (n - 1) * n * n * n // 2),
    "in a list": lambda n: jnp.array([3, n * n * n * n * n]).astype(float)[1],
    "a product": lambda n: 1.0 * jnp.prod(jnp.full(5, n)),
    "a branch": lambda n: jnp.sqrt(jnp.where(n > 3, n**6, 1)),
    "under jit": lambda n: 1.0 * jax.jit(lambda n: n**5)(n),
    "a large factor": lambda n: n * 10**8 / 3,
    "a comparison": lambda n: n**5 > 10**9,
}


@pytest.mark.parametrize("name", COUNTS)
def test_products_of_counts_do_not_wrap(name):
    counts = np.arange(1, 300, dtype=np.int32)
    found = jax.vmap(corrected(trace(COUNTS[name], counts[0])))(counts)
    with jax.enable_x64(True):
        exact = jax.vmap(COUNTS[name])(np.int64(counts))
    np.testing.assert_allclose(found, exact, rtol=1e-6)
    assert not np.allclose(jax.vmap(COUNTS[name])(counts), exact, rtol=1e-3)


def test_a_hash_still_wraps():
    for hashed in (
        lambda n: 1.0 * (n.astype("u4") * 2054435761),
        lambda n: n * 1103515245 % 97 / 2,
    ):
        n = jnp.int32(12345)
        assert corrected(trace(hashed, n))(n) == hashed(n)


@pytest.mark.both_engines
@pytest.mark.parametrize(
    "in_b",
    [
        lambda x: x / 41 >= 1,
        lambda x: x / jnp.float32(41) >= 1,
        lambda x: jnp.full(41, x >= 41).mean() >= 1,
    ],
)
def test_a_quotient_of_equal_numbers_is_one(in_b):
    problem = jams.Problem(
        lambda key, x: x + R.randint(key, (), 0, 2), 36, abs, lambda x: x > 41, in_b
    )
    assert np.all(jams.direct_mc(KEY, problem, n_runs=20).p == 1)
