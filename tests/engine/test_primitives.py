"""The generator, the sets of slots and the arithmetic under the engine."""

import itertools

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jams.common import numerics
from jams.compiler import hashed, platforms, threefry
from jams.compiler.keys import as_jax_key
from jams.engine.kernels import loops, noise, slotsets

words = st.integers(0, 2**32 - 1)
SOME_KEY = noise.Words(jnp.uint32(11), jnp.uint32(12))
_compiled_hash = jax.jit(hashed)


@given(words, words, words, words)
def test_hash_is_threefry(k0, k1, a, b):
    key, counter = np.array([k0, k1], np.uint32), np.array([a, b], np.uint32)
    expected = jax.extend.random.threefry_2x32(key, counter)
    for form in (threefry, hashed, _compiled_hash):
        np.testing.assert_array_equal(form(noise.Words(*key), *counter), expected)


def test_the_hash_under_vmap_along_any_axes():
    a, b = np.arange(6, dtype=np.uint32).reshape(2, 3), np.uint32([7, 8])
    for axes, x in [((0, 0), a), ((1, 0), a.T), ((None, 0), a[0]), ((1, None), a)]:
        found, wanted = (
            jax.jit(jax.vmap(lambda *x, form=form: form(SOME_KEY, *x), axes))(x, b)
            for form in (hashed, threefry)
        )
        np.testing.assert_array_equal(found, wanted)


def test_fast_keys_give_the_numbers_of_jax_keys():
    def draws(key):
        a, b = jax.random.split(jax.random.fold_in(key, 7))
        return jax.random.bits(a, (3, 2)), jax.random.bits(b, (5,), jnp.uint8)

    fast, plain = (draws(as_jax_key(SOME_KEY, fast=f)) for f in (True, False))
    jax.tree.map(np.testing.assert_array_equal, fast, plain)


@given(words, st.integers(1, 2**31 - 1))
def test_uniform_below_is_the_exact_product(seed, n):
    key = noise.Words(np.uint32(seed), np.uint32(1))
    high, low = map(int, noise.hashed(key, 0, 0))
    assert noise.uniform_below(key, jnp.int32(n)) == ((high << 32) + low) * n >> 64


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_normals_are_standard_and_independent(dtype):
    with jax.enable_x64(dtype == "float64"):
        like = jax.ShapeDtypeStruct((3,), dtype)
        draw = jax.vmap(
            lambda t: noise.unpack_normals(noise.packed_normals(SOME_KEY, t, like), like)
        )
        z = np.asarray(jax.jit(draw)(jnp.arange(10**6)))
    assert z.dtype == dtype
    assert min(stats.kstest(column, "norm").pvalue for column in z.T) > 1e-4
    features = np.column_stack([z[1:], z[:-1], z[1:] ** 2])
    assert np.abs(np.corrcoef(features.T) - np.eye(9)).max() < 5e-3


def test_float32_normals_are_accurate_out_to_7_on_both_sides():
    rng = np.random.default_rng(0)
    radial = np.append(np.zeros(5000), 2 ** rng.uniform(0, 31, 5000)).astype(np.uint32)
    angular = rng.integers(0, 2**32, len(radial), np.uint32)
    fraction = (angular % 4096 | 1) / 4096
    radius = np.sqrt(-2 * np.log((radial + fraction) / 2**32)) * np.where(angular & 1, -1, 1)
    angle = (angular | 1).view(np.int32) * np.pi / 2**32
    for z, exact in zip(
        noise.box_muller(jnp.array(radial), jnp.array(angular)), (np.sin, np.cos), strict=True
    ):
        np.testing.assert_allclose(z, radius * exact(angle), atol=3e-6)
        assert z.min() < -7 and z.max() > 7


@pytest.fixture(params=["CPU", "ACCELERATOR"])
def platform(request, monkeypatch):
    monkeypatch.setattr(platforms, "current", lambda: getattr(platforms, request.param))


def compiled_quickly(function):
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


@pytest.mark.parametrize("n_slots", [1, 33, 100, 1100])
def test_sets_of_slots(n_slots, platform):
    @compiled_quickly
    def use(mask, n):
        slots, every = slotsets.of(mask), jnp.arange(n_slots)
        listed = slotsets.first(slots, n, n_slots)
        rest = slotsets.as_mask(slotsets.after(slots, listed, n), n_slots)
        drawn = jax.vmap(slotsets.lottery(slots))(noise.run_key(SOME_KEY, jnp.arange(20 * n_slots)))
        return slotsets.count(slots), slotsets.contains(slots, every), listed, rest, drawn

    for share in (0, 0.05, 0.5, 0.9, 1):
        mask = np.random.default_rng(n_slots).random(n_slots) < share
        members = np.flatnonzero(mask)
        n = -(-len(members) * 2 // 3)
        count, contained, listed, rest, drawn = jax.device_get(use(mask, np.int32(n)))
        assert count == len(members) and (contained == mask).all()
        assert [*listed[:n], *np.flatnonzero(rest)] == members.tolist()
        if count > 1:
            assert set(drawn) == set(members)
            assert stats.chisquare(np.bincount(drawn)[members]).pvalue > 1e-4


@pytest.mark.parametrize("n_rows", [1, 7, 300, 1500])
def test_a_loop_visits_each_chosen_row_once(n_rows, platform):
    def note(rows, ranks):
        return rows.put(ranks, rows.take(ranks) + rows.rank + 1)

    visit = compiled_quickly(
        lambda mask, most: loops.for_each(mask, note, jnp.zeros(n_rows, jnp.int32), most)
    )
    for share, most in itertools.product((0.004, 0.7, 1), (0, n_rows // 3, n_rows)):
        mask = np.random.default_rng(0).random(n_rows) < share
        ranks, n = jax.device_get(visit(mask, np.int32(most)))
        assert n == min(most, mask.sum()) and not ranks[~mask].any()
        assert sorted(ranks[ranks > 0]) == list(range(1, n + 1))


@given(st.lists(st.integers(0, 9), min_size=37, max_size=37))
def test_count_at_most(values):
    values, bounds = np.sort(values).astype(np.int32), np.arange(-1, 11, dtype=np.int32)
    found = _count_at_most(values, bounds)
    np.testing.assert_array_equal(found, np.searchsorted(values, bounds, side="right"))


_count_at_most = jax.jit(numerics.count_at_most)
_kth = jax.jit(numerics.kth_smallest, static_argnums=1)
_levels = st.floats(allow_nan=False, allow_subnormal=False, width=32) | st.sampled_from([0.0, 1.0])


@given(st.lists(_levels, min_size=6, max_size=6), st.sampled_from([1, 2, 5, 6]))
def test_kth_smallest(values, k):
    assert _kth(jnp.array(values), k) == sorted(values)[k - 1]


@pytest.mark.parametrize("n", [2, 49, 100, 10**4, 10**6])
def test_log_ratio_keeps_its_relative_precision(n):
    part = np.unique([1, n // 2, n - n // 3, n - 1, n])
    found = jax.jit(lambda part: numerics.log_ratio(part, n))(part)
    np.testing.assert_allclose(found, np.log(part / n), rtol=5e-7, atol=0)


def test_a_million_terms_sum_without_drift_and_pass_2_to_the_31():
    terms = np.array([np.log1p(-1e-4), 4099.0], np.float32)
    total = jax.lax.fori_loop(0, 10**6, lambda _, s: s.add(terms), numerics.Sum.zeros((2,)))
    np.testing.assert_allclose(total.value, terms.astype(float) * 10**6, rtol=2e-7)
