"""The faster forms of a function are the same function. A slip here would be a silent bias."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from jams import models
from jams.compiler import fusion, layout, rewrites
from jams.compiler.keys import as_jax_key
from jams.engine.kernels.noise import Words

RNG = np.random.default_rng(0)
X = RNG.normal(size=(2, 3)).astype(np.float32)
TABLE = RNG.normal(size=(50, 3)).astype(np.float32)
OWN_KEY = jax.random.key(1)
WORDS = Words(np.uint32(12345), np.uint32(0xDEADBEEF))


def as_the_engine_calls(function, *arguments):
    """In three lanes, of which the middle one is returned. The others hold zeros."""

    def in_lanes(*arguments):
        mapped = lambda: layout.lanes_last(function, *arguments)  # noqa: E731
        return fusion.fused(lambda: fusion.undivided(mapped, rewrites.rewritten, may_fuse=True))

    lanes = jax.tree.map(lambda x: np.stack([0 * x, x, 0 * x], axis=-1), arguments)
    return jax.tree.map(lambda x: np.asarray(x)[..., 1], jax.jit(in_lanes)(*lanes))


def suits(function, *arguments):
    return layout.suits(jax.make_jaxpr(function)(*arguments).jaxpr)


def assert_agree(found, expected, rtol):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=rtol, strict=True)


@jax.custom_vjp
def _doubled(x):
    return 2 * x


_doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))

EXACT = {
    "slices": lambda x: (x[1], x[:, 1:], x[0, 2], x[:, ::2], x[::-1], lax.slice(x[0, 0], (), ())),
    "shapes": lambda x: (x.T, x.reshape(3, 2), x[None].transpose(2, 0, 1), x[:1].squeeze(0)),
    "joins": lambda x: (jnp.concatenate([x, -x], 1), jnp.stack([x[0], x[1]], 1), jnp.tile(x, 2)),
    "parts": lambda x: (jnp.split(x, [1], 1), jnp.unstack(x, axis=1), jnp.roll(x, 1, 1)),
    "broadcasts": lambda x: (x + x[:1], x * x[:, :1], jnp.broadcast_to(x[:, None], (2, 2, 3))),
    "iota": lambda x: (jnp.eye(3, k=1), jnp.arange(4), lax.broadcasted_iota("uint8", (2, 3), 0)),
    "extremes": lambda x: (x.max(0), x.min(), (x > 0).any(1), (x > -0.6).all(0), x.argmax(1)),
    "selects": lambda x: (jnp.where(x > 0, x, 7), jnp.clip(x, -0.1, 0.2), x.view(jnp.int32) >> 3),
    "tables": lambda x: (jnp.asarray(TABLE)[x.argmin()], x[1][(x[0] > 0).astype(int)]),
    "branches": lambda x: [
        lax.switch(jnp.int32(i + 0 * x[0, 0]), [jnp.negative, jnp.flip, jnp.abs], x)
        for i in (-1, 1, 5)
    ],
    "pytrees": lambda x: {"same": x, "number": 3, "constant": np.float32([1, 2]), "none": None},
    "updates": lambda x: [
        getattr(x[0].at[jnp.int32(i + 0 * x[0, 0])], how)(x[1, 0], mode=mode)
        for i in (-9, -1, 1, 3)
        for how in ("set", "add", "multiply")
        for mode in ("drop", "clip", None)
    ],
    "updates of a lattice": lambda x: [
        getattr(lattice.at[*(np.array(i, dtype) + (0 * x[0, 0]).astype(dtype))], how)(2, mode=mode)
        for lattice, indices, dtype in (
            (x, [(0, 2), (1, 0), (-1, -3), (0, 3), (2, 0), (1, -4)], np.int32),
            (jnp.tile(x[..., None], 40), [(1, 2, 39), (0, 1, 40)], np.uint8),
        )
        for i in indices
        for how, mode in (("set", "drop"), ("add", "clip"), ("multiply", None))
    ],
    "a loop": lambda x: lax.while_loop(lambda y: y.sum() < 9, lambda y: y + 1, x),
    "a key of its own": lambda x: x + jax.random.uniform(OWN_KEY, x.shape),
    "bits of another width": lambda x: lax.bitcast_convert_type(x[0], jnp.uint8),
    "a reshape that transposes": lambda x: lax.reshape(x, (6,), (1, 0)),
    "a running sum": lambda x: (x[0] > 0).cumsum(dtype=jnp.int32),
    "own derivative": _doubled,
}
ROUNDED = {
    "sums": lambda x: (x.sum(), x.mean(0), x.prod(1), jnp.linalg.norm(x, axis=1), x.cumsum(1)),
    "products": lambda x: (
        x @ x.T,
        x.T @ x[:, 0],
        x[0] @ x[1],
    ),
    "batched products": lambda x: jnp.einsum("bi,bj->bij", x, x[:, 1:]),
    "functions": lambda x: (jnp.tanh(x), jnp.sin(x) ** 3, jnp.abs(x) ** x, jax.nn.relu(x)),
    "complex": lambda x: abs(lax.complex(x[0], x[1]) ** 2),
    "a force": lambda x: jax.grad(models.plane.bichannel_potential)(x[:, 0]),
}


def draws(key):
    first, second, third = jax.random.split(key, 3)
    return (
        jax.random.bits(first, (2, 3)),
        jax.random.uniform(second),
        jax.random.bits(second, (5, 8), jnp.uint16),
        jax.random.bernoulli(jax.random.fold_in(third, 5), 0.5, (4,)),
        jax.random.bits(jax.random.split(third, (2, 2))[1, 0], (), jnp.uint8),
    )


def with_fast_key(function):
    return lambda words: function(as_jax_key(words, fast=True))


@pytest.mark.parametrize("name", EXACT | ROUNDED)
def test_it_is_the_same_function(name):
    function = (EXACT | ROUNDED)[name]
    assert suits(function, X) == (name != "batched products")
    assert_agree(
        as_the_engine_calls(function, X), jax.jit(function)(X), 0 if name in EXACT else 1e-5
    )


def every_elementwise_operation(x):
    (a, b, _), (i, j) = lax.logistic(x[0]), x[1, :2].view(jnp.uint32)
    on_one = """abs acos asin asinh atan atanh cbrt ceil cos cosh erf erfc exp exp2 expm1 floor
        is_finite log log1p neg round rsqrt sign sin sinh sqrt square stop_gradient tan tanh"""
    on_two = "add atan2 complex div eq ge gt le lt max min mul ne nextafter pow rem sub"
    on_bits = """bitwise_and bitwise_or bitwise_xor div rem shift_left shift_right_arithmetic
        shift_right_logical"""
    return (
        [getattr(lax, name)(a) for name in on_one.split()],
        [getattr(lax, name)(a, b) for name in on_two.split()],
        [getattr(lax, name)(i, j % 31 + 1) for name in on_bits.split()],
        [lax.acosh(1 + a), lax.clamp(a, x[0], 1 + b), lax.clz(i), lax.population_count(i), ~i],
    )


def test_all_of_them_compile_into_kernels_over_many_lanes():
    functions = [*EXACT.values(), *ROUNDED.values(), every_elementwise_operation]
    x = RNG.uniform(0.1, 1, (4096, 2, 3)).astype(np.float32) * np.float32([1, -1, 1])

    def all_of_them(x):
        return [layout.lanes_last(f, jnp.moveaxis(x, 0, -1)) for f in functions]

    assert suits(every_elementwise_operation, X)
    jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
    found = jit(lambda x: fusion.fused(lambda: all_of_them(x)))(x)
    expected = jit(jax.vmap(lambda x: [f(x) for f in functions], out_axes=-1))(x)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-4, 1e-5), found, expected)


def test_keys_give_the_numbers_of_jax_random():
    found = as_the_engine_calls(with_fast_key(draws), WORDS)
    assert_agree(found, jax.jit(draws)(as_jax_key(WORDS)), 0)
    normals = lambda key: jax.random.normal(key, (5,))  # noqa: E731
    found = as_the_engine_calls(with_fast_key(normals), WORDS)
    assert_agree(found, normals(as_jax_key(WORDS)), 1e-6)


@given(st.tuples(*[st.tuples(st.integers(-1, 1), st.integers(0, 1), st.integers(0, 1))] * 2))
def test_padding(config):
    def pad(x):
        return lax.pad(x[:, :2], np.float32(9), config)

    assert_agree(as_the_engine_calls(pad, X), pad(X), 0)


@given(st.permutations("bis"), st.permutations("bjs"), st.sampled_from(["bij", "ij", "bijs"]))
def test_products_of_any_axes(left, right, out):
    a, b = np.arange(16, dtype=np.int32).reshape(2, 2, 2, 2) ** 2 - 9
    product = lambda a, b: jnp.einsum(f"{''.join(left)},{''.join(right)}->{out}", a, b)  # noqa: E731
    assert_agree(as_the_engine_calls(product, a, b), product(a, b), 0)


UNFIT = {
    "a sort": jnp.sort,
    "a scatter": lambda x: x.at[x.argmax() % 2].set(0),
    "a library": lambda x: jnp.linalg.inv(x @ x.T),
    "a large array": lambda x: (TABLE @ x.T).sum(0),
    "a sort in a branch": lambda x: lax.cond(x[0, 0] > 0, jnp.sort, jnp.negative, x),
    "a product in mixed types": lambda x: lax.dot(
        x.astype("i"), x.T.astype("i"), preferred_element_type="f"
    ),
    "a product in a narrow type": lambda x: (x[0].astype("f2") @ x[1].astype("f2")).astype("f"),
}


@pytest.mark.parametrize("name", UNFIT)
def test_any_other_function_is_left_to_xla(name):
    function = UNFIT[name]
    assert not suits(function, X)
    assert_agree(as_the_engine_calls(function, X), jax.jit(function)(X), 1e-5)
