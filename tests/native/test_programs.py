"""Native code computes what XLA computes: on random programs, and on steps as users write them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax, random

from jams.compiler import as_jax_key
from jams.compiler.native.code import Unsupported
from jams.compiler.threefry import Words
from tests.native.harness import by_xla, natively

N = 40
INTEGERS = [0, 1, -1, 2, 3, 5, -4, 7, 31, 32, 33, 64, -32, 2**31 - 1, -(2**31), 2**24 + 1]
FLOATS = [
    0.0,
    -0.0,
    1.0,
    -1.0,
    0.5,
    -2.5,
    1.5,
    3.0,
    2.0**31,
    -3e9,
    5e9,
    1e30,
    np.inf,
    -np.inf,
    np.nan,
]


def awkward(seed, dtype, *shape):
    entries = np.array(FLOATS if np.dtype(dtype).kind == "f" else INTEGERS)
    return np.random.default_rng(seed).choice(entries, (N, *shape)).astype(dtype)


def assert_alike(function, *arguments, tolerance=0.0):
    wanted, found = by_xla(function, *arguments), natively(function, *arguments)
    for x, y, z in zip(wanted, found, natively(function, *arguments, threads=True), strict=True):
        np.testing.assert_array_equal(y, z, strict=True)
        if tolerance and x.dtype.kind == "f":
            np.testing.assert_allclose(y, x, tolerance, tolerance, strict=True)
        else:
            np.testing.assert_array_equal(y, x, strict=True)


def few_trips(x, i):
    return lax.while_loop(
        lambda c: c[0] < i[0] % 4, lambda c: (c[0] + 1, jnp.roll(c[1], 1)), (0, x)
    )[1]


# Each takes floats [6] and integers [6], and gives new ones of either kind. None of them rounds in
# a way that depends on the order of operations, so the results must be equal.
OPERATIONS = [
    lambda x, i: x + x[::-1],
    lambda x, i: jnp.maximum(x, jnp.roll(x, 1)),
    lambda x, i: lax.clamp(x[0], x, x[1]),
    lambda x, i: jnp.where(x < i, jnp.floor(x), jnp.sign(x)),
    lambda x, i: jnp.round(x) - jnp.ceil(x[::-1]),
    lambda x, i: x.astype(i.dtype),
    lambda x, i: x.astype(jnp.uint32).astype(i.dtype) + x.astype(jnp.int8),
    lambda x, i: i.astype(x.dtype),
    lambda x, i: (x != x[::-1]) + 2 * (x >= x[0]) + jnp.isfinite(x).astype(i.dtype),
    lambda x, i: lax.div(i, i[::-1]),
    lambda x, i: lax.rem(i, jnp.roll(i, 1)),
    lambda x, i: i // i[0] + i % i[1],
    lambda x, i: lax.div(i.astype(jnp.uint32), i[::-1].astype(jnp.uint32)).astype(i.dtype),
    lambda x, i: i << i[::-1],
    lambda x, i: i >> jnp.roll(i, 2),
    lambda x, i: lax.shift_right_logical(i, i[::-1]),
    lambda x, i: abs(i) * i[0] ** 3 ^ ~i[::-1],
    lambda x, i: lax.population_count(i) + lax.clz(i) * jnp.sign(i),
    lambda x, i: x[i],
    lambda x, i: jnp.tile(x, 5)[i],
    lambda x, i: jnp.arange(500, dtype=i.dtype)[i] + i.at[i].get(mode="fill"),
    lambda x, i: x.at[i].get(mode="fill", fill_value=7),
    lambda x, i: x.reshape(2, 3)[i[:2], i[2:4]].repeat(3),
    lambda x, i: jnp.take_along_axis(x.reshape(2, 3), i.reshape(2, 3), 1, mode="clip").ravel(),
    lambda x, i: x.at[i[0]].set(x[1]),
    lambda x, i: i.at[i].add(i[::-1]),
    lambda x, i: i.at[i[:3]].max(i[3:], mode="clip"),
    lambda x, i: i.reshape(3, 2).at[i[:2]].multiply(3).ravel(),
    lambda x, i: x.at[i[1]].apply(jnp.negative),
    lambda x, i: lax.dynamic_slice(x, (i[0],), (2,)).repeat(3),
    lambda x, i: lax.dynamic_update_slice(x.reshape(2, 3), x[None, :2], (i[0], i[1])).ravel(),
    lambda x, i: lax.pad(x[:4], x[5], [(-2, 1, 1)]),
    lambda x, i: x.reshape(2, 3).T.ravel(),
    lambda x, i: jnp.cumsum(i) + lax.cummax(i, reverse=True),
    lambda x, i: i * x.argmax() + x.argmin() + i.argmax(),
    lambda x, i: x.at[0].set(x[:3].max()).at[1].set(x[3:].min()),
    lambda x, i: i + i.prod() + (i > 0).all() + (i == 2).any(),
    lambda x, i: jnp.argsort(x).astype(i.dtype),
    lambda x, i: jnp.searchsorted(jnp.sort(x), x).astype(i.dtype),
    lambda x, i: (i.reshape(3, 2) @ i[:4].reshape(2, 2)).ravel(),
    lambda x, i: lax.switch(i[0], [jnp.negative, jnp.flip, jnp.abs], x),
    lambda x, i: lax.cond(x[0] > 0, few_trips, lambda x, i: x, x, i),
    lambda x, i: jax.vmap(few_trips)(x.reshape(2, 3), i.reshape(2, 3)).ravel(),
    lambda x, i: lax.scan(lambda c, y: (c * 3 + y, c), i[0], i, reverse=True)[1],
    lambda x, i: lax.fori_loop(0, 3, lambda j, x: x.at[j].set(x[i[j]]), x),
]


def program(operations):
    def function(x, i):
        seen = []
        for operation in operations:
            seen.append(operation(x, i))
            x, i = (seen[-1], i) if seen[-1].dtype.kind == "f" else (x, seen[-1].astype(i.dtype))
        return seen

    return function


@pytest.mark.parametrize("bits", [32, 64])
def test_each_operation_on_awkward_numbers(bits):
    with jax.enable_x64(bits == 64):
        x, i = awkward(0, f"float{bits}", 6), awkward(1, f"int{bits}", 6)
        assert_alike(lambda x, i: [operation(x, i) for operation in OPERATIONS], x, i)


@settings(max_examples=20)
@given(st.lists(st.sampled_from(OPERATIONS), min_size=3, max_size=8), st.integers(0, 99))
def test_random_programs(operations, seed):
    assert_alike(program(operations), awkward(seed, "f4", 6), awkward(seed + 1, "i4", 6))


SAMPLERS = {
    "simple": lambda key, x: [
        random.uniform(key, (3,)),
        random.normal(key, (9,)),
        random.bernoulli(key, x[0]),
        random.exponential(random.fold_in(key, 5)),
        random.randint(key, (2,), -3, 1000),
        random.bits(random.split(key, 3)[2], (2,), jnp.uint8),
        random.rademacher(key, ()),
    ],
    "choices": lambda key, x: [
        random.choice(key, 3, p=x / x.sum()),
        random.choice(key, x, (2,), replace=False),
        random.categorical(key, x),
        random.permutation(key, 5),
    ],
    "by inversion": lambda key, x: [
        random.laplace(key),
        random.gumbel(key),
        random.logistic(key),
        jnp.arctan(random.cauchy(key)),
        random.geometric(key, x[0]),
        random.truncated_normal(key, -1, x[1]),
        random.multivariate_normal(key, x, jnp.diag(x) + 0.3),
    ],
    "gamma": lambda key, x: [random.gamma(key, 3 * x[0]), random.beta(key, x[1], 2.0)],
    "poisson": lambda key, x: random.poisson(key, 20 * x[0]),
    "binomial": lambda key, x: random.binomial(key, 50, x[0]),
}


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize("name", SAMPLERS)
def test_samplers(name, bits):
    def draw(words, x):
        return SAMPLERS[name](as_jax_key(Words(*words), fast=name != "poisson"), x)

    rng = np.random.default_rng(0)
    words, x = rng.integers(2**32, size=(N, 2), dtype="u4"), rng.uniform(0.1, 0.9, (N, 3))
    with jax.enable_x64(bits == 64):
        assert_alike(draw, words, x.astype(f"float{bits}"), tolerance=1e-4 if bits == 32 else 1e-11)


WEIGHTS = np.random.default_rng(0).normal(size=(20, 9)).astype("f4")
ALGEBRA = {
    "solve": lambda a: [jnp.linalg.solve(a, a[0] + 1), jnp.linalg.inv(a), jnp.linalg.slogdet(a)],
    "triangles": lambda a: [
        lax.linalg.triangular_solve(a + 9 * jnp.eye(3), a, left_side=left, lower=low, transpose_a=t)
        for left in (False, True)
        for low in (False, True)
        for t in (False, True)
    ],
    "cholesky": lambda a: [
        jnp.linalg.cholesky(a @ a.T + jnp.eye(3)),
        jnp.linalg.cholesky(-a @ a.T),
    ],
    "network": jax.value_and_grad(lambda a: jnp.tanh(WEIGHTS @ a.ravel()) @ WEIGHTS[:, 0]),
    "batched products": lambda a: jnp.einsum("ij,ik->ijk", a, a).sum((0, 2)) @ a,
    "a scan's gradient": jax.grad(
        lambda a: lax.scan(lambda c, y: (jnp.sin(c + y), c), a[0], a)[1].sum()
    ),
    "others": lambda a: [jax.nn.softmax(a), jax.nn.softplus(a), jax.checkpoint(jax.nn.gelu)(a)],
}


@pytest.mark.parametrize("name", ALGEBRA)
def test_matrices_and_derivatives(name):
    a = np.random.default_rng(0).normal(size=(N, 3, 3)).astype("f4")
    assert_alike(ALGEBRA[name], a, tolerance=2e-4)


def test_a_loop_in_a_branch_that_is_not_taken_does_not_run():
    def endless_below_zero(x):
        return lax.while_loop(lambda x: x < 100, lambda x: 2 * x, x)

    x = np.linspace(-3, 3, N, dtype="f4")
    assert_alike(lambda x: lax.cond(x > 0, endless_below_zero, jnp.abs, x), x)


def test_a_product_less_itself_is_zero():
    x = np.random.default_rng(0).normal(size=(N, 2)).astype("f4")
    assert not natively(lambda x: x[0] * x[1] - x[0] * x[1], x)[0].any()


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: jnp.fft.rfft(x).real, "operation"),
        (lambda x: abs(lax.complex(x, x) ** 2), "on complex64"),
        (lambda x: x.astype(jnp.bfloat16).astype("f4"), "bfloat16"),
        (lambda x: jax.pure_callback(np.sin, x, x), "pure_callback"),
        (lambda x: jax.debug.print("{}", x) or x, "debug"),
        (lambda x: jnp.outer(jnp.arange(5000.0), x).sum(), "too large"),
        (lambda x: random.normal(random.key(x[0].astype("i4"), impl="rbg")), "key<rbg>"),
        (lambda x: lax.dot(x, x, precision="BF16_BF16_F32"), "multiplies matrices with"),
    ],
)
def test_anything_else_is_refused_with_its_reason(function, reason):
    with pytest.raises(Unsupported, match=reason):
        natively(function, np.ones((N, 4), "f4"))
