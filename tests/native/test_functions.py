"""Mathematical functions, against values in higher precision and against XLA at the edges."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax

from tests.native.harness import by_xla, natively

EDGES = [
    0.0,
    -0.0,
    1.0,
    -1.0,
    0.5,
    2.0,
    -2.0,
    3.0,
    -3.0,
    1e30,
    -1e30,
    1e-30,
    np.inf,
    -np.inf,
    np.nan,
]

# The function, its exact twin, and the error allowed, in units in the last place.
FUNCTIONS = {
    "exp": (lax.exp, mpmath.exp, 2),
    "exp2": (lax.exp2, lambda x: mpmath.power(2, x), 2),
    "expm1": (lax.expm1, mpmath.expm1, 3),
    "log": (lax.log, mpmath.log, 2),
    "log2": (jnp.log2, lambda x: mpmath.log(x, 2), 3),
    "log1p": (lax.log1p, mpmath.log1p, 2),
    "cbrt": (lax.cbrt, lambda x: mpmath.sign(x) * mpmath.cbrt(abs(x)), 2),
    "rsqrt": (lax.rsqrt, lambda x: 1 / mpmath.sqrt(x), 2),
    "logistic": (lax.logistic, lambda x: 1 / (1 + mpmath.exp(-x)), 3),
    "sinh": (lax.sinh, mpmath.sinh, 3),
    "cosh": (lax.cosh, mpmath.cosh, 3),
    "tanh": (lax.tanh, mpmath.tanh, 3),
    "asinh": (lax.asinh, mpmath.asinh, 3),
    "acosh": (lax.acosh, mpmath.acosh, 3),
    "atanh": (lax.atanh, mpmath.atanh, 3),
    "sin": (lax.sin, mpmath.sin, 3),
    "cos": (lax.cos, mpmath.cos, 3),
    "tan": (lax.tan, mpmath.tan, 4),
    "asin": (lax.asin, mpmath.asin, 4),
    "acos": (lax.acos, mpmath.acos, 4),
    "atan": (lax.atan, mpmath.atan, 3),
    "erf": (lax.erf, mpmath.erf, 3),
    "erfc": (lax.erfc, lambda x: mpmath.erfc(min(max(x, -50), 50)), 6),
    "erf_inv": (lax.erf_inv, lambda x: mpmath.erfinv(x) if abs(x) < 1 else mpmath.nan, 6),
}


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"), mpmath.workprec(120):
        yield np.dtype(request.param)


def whole_range(dtype, n=150, seed=0):
    """Every size that a float can have, and more points where functions change their form."""
    rng, limits = np.random.default_rng(seed), np.finfo(dtype)
    sizes = [
        2.0 ** rng.uniform(limits.minexp, limits.maxexp - 0.01, n),
        2.0 ** rng.uniform(-8, 30, n),
        rng.uniform(0, 4, n),
        rng.uniform(0, 1.02 * np.log(limits.max), n),
        1 + rng.choice([-1, 1], n) * 2.0 ** -rng.uniform(1, limits.nmant, n),
        np.pi / 2 * rng.integers(1, 10**4, n // 4),
    ]
    x = np.concatenate(sizes)
    return (x * rng.choice([-1, 1], len(x))).astype(dtype)


def errors(found, exact, *arguments):
    """In units in the last place, wherever the exact value is real and a normal float."""
    limits = np.finfo(found.dtype)
    for value, *x in zip(found.tolist(), *(x.tolist() for x in arguments), strict=True):
        truth = exact(*map(mpmath.mpf, x))
        if isinstance(truth, mpmath.mpc) or mpmath.isnan(truth):
            assert np.isnan(value) or abs(x[0]) == 1, x
        elif abs(truth) > float(limits.max):
            assert value == np.inf * mpmath.sign(truth), x
        elif abs(truth) < 4 * float(limits.tiny):
            assert abs(value) <= 5 * limits.tiny, x
        else:
            yield float(
                abs(value - truth) / mpmath.ldexp(1, mpmath.frexp(truth)[1] - limits.nmant - 1)
            )


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_over_its_whole_range(name, dtype):
    function, exact, allowed = FUNCTIONS[name]
    x, edges = whole_range(dtype), np.array(EDGES, dtype)
    (found,) = natively(function, np.concatenate([x, edges]))
    assert np.max([*errors(found[: len(x)], exact, x)]) <= allowed
    (wanted,) = by_xla(function, edges)
    np.testing.assert_allclose(found[len(x) :], wanted, 1e-5)
    np.testing.assert_array_equal(*(np.signbit(y[wanted == 0]) for y in (found[len(x) :], wanted)))


def test_powers(dtype):
    rng, x = np.random.default_rng(1), abs(whole_range(dtype))
    reach = np.log(np.finfo(dtype).max) / np.maximum(abs(np.log(x)), 1e-3)
    y = (rng.uniform(-1, 1, len(x)) * reach * rng.choice([1, 0.01], len(x))).astype(dtype)
    assert np.max([*errors(*natively(lax.pow, x, y), mpmath.power, x, y)]) <= 6


def test_angles(dtype):
    y, x = whole_range(dtype), whole_range(dtype, seed=1)
    assert np.max([*errors(*natively(lax.atan2, y, x), mpmath.atan2, y, x)]) <= 3


def test_remainders_are_exact(dtype):
    x, y = whole_range(dtype), np.random.default_rng(0).permutation(whole_range(dtype, seed=1))
    y = np.where(abs(y) < 1e-20, 3, y).astype(
        dtype
    )  # A CPU flushes what is left of tiny ones to 0.
    np.testing.assert_array_equal(*natively(lax.rem, x, y), np.fmod(x, y))


@pytest.mark.parametrize("function", [lax.pow, lax.atan2, lax.rem, lambda x, _: x**0.5])
def test_two_arguments_at_their_edges(function, dtype):
    x, y = (z.ravel().astype(dtype) for z in np.meshgrid(EDGES, EDGES))
    np.testing.assert_allclose(*natively(function, x, y), *by_xla(function, x, y), 1e-6, 1e-37)


def test_the_logarithm_of_the_gamma_function(dtype):
    x = whole_range(dtype)
    x = x[(x > -1e4) & (x < 1e30) & (x != np.round(x))]
    exact = np.array([float(mpmath.loggamma(y).real) for y in x.tolist()])
    tolerance = np.finfo(dtype).eps * (2 if dtype == np.float32 else 40)
    np.testing.assert_allclose(*natively(lax.lgamma, x), exact, tolerance, tolerance)
    edges = np.array(EDGES, dtype)
    np.testing.assert_allclose(*natively(lax.lgamma, edges), *by_xla(lax.lgamma, edges), 1e-6, 1e-6)


def test_threads_give_the_bits_of_lanes(dtype):
    def all_of_them(x):
        return [f(x) for f, _, _ in FUNCTIONS.values()], jnp.power(x, x), x % 0.7, lax.lgamma(x)

    x = whole_range(dtype)
    np.testing.assert_array_equal(natively(all_of_them, x), natively(all_of_them, x, threads=True))
