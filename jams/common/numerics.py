"""Small pieces of arithmetic that stay accurate in float32."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32


class Sum(NamedTuple):
    """A compensated sum, which stays accurate over millions of terms."""

    value: Float[Array, "..."]
    lost: Float[Array, "..."]

    @classmethod
    def zeros(cls, shape: tuple[int, ...]) -> "Sum":
        return cls(jnp.zeros(shape, float), jnp.zeros(shape, float))

    def add(self, term: Float[Array, "..."]) -> "Sum":
        # Knuth's two-sum: the new `lost` is exactly the rounding error of the new value.
        term = term + self.lost
        value = self.value + term
        taken = value - self.value
        lost = (self.value - (value - taken)) + (term - taken)
        return Sum(value, jnp.where(jnp.isfinite(value), lost, 0.0))


def log_ratio(part: ArrayLike, whole: ArrayLike) -> Float[Array, "..."]:
    """log(part / whole), with full relative precision when the two are close."""
    part, whole = (jnp.asarray(x).astype(float) for x in (part, whole))
    ratio = jnp.where(part == whole, 1.0, part * (1 / whole))
    # Near 1, all of the error comes from rounding the ratio, and that can be computed exactly.
    lost = (part - whole) * (1 / whole) - (ratio - 1)
    return jnp.log(ratio) + jnp.where(ratio > 0.5, lost, 0.0)


def kth_smallest(values: Float[Array, " n"], k: ArrayLike) -> Float[Array, ""]:
    """The k-th order statistic, without sorting.

    Floats are ordered like their bit patterns, so the answer is found one bit
    at a time by counting. That is far quicker than XLA's sort on a CPU.
    """
    if isinstance(k, int) and k == 1:
        return values.min()
    bits = 8 * values.dtype.itemsize
    unsigned = jnp.dtype(f"uint{bits}").type
    sign = unsigned(1) << unsigned(bits - 1)
    pattern = lax.bitcast_convert_type(values, unsigned)
    ordered = jnp.where(pattern >= sign, ~pattern, pattern | sign)

    def refine(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        found, bit = carry
        below = jnp.sum(ordered < (found | bit), dtype=jnp.int32)
        return jnp.where(below < k, found | bit, found), bit >> unsigned(1)

    found, _ = lax.fori_loop(0, bits, refine, (jnp.zeros_like(sign), sign))
    return lax.bitcast_convert_type(jnp.where(found >= sign, found ^ sign, ~found), values.dtype)


def count_at_most(ascending: Int[Array, " n"], bounds: Int[Array, "..."]) -> Int[Array, "..."]:
    """How many of the values are at most each bound. It is `jnp.searchsorted`, but quicker."""
    if len(ascending) <= 32 and bounds.ndim == 0:
        return jnp.sum(ascending <= bounds, dtype=jnp.int32)
    n_bits = len(ascending).bit_length()

    def halve(i: Array, count: Array) -> Array:
        more = jnp.minimum(
            count + (jnp.uint32(1 << n_bits - 1) >> i.astype(jnp.uint32)), len(ascending)
        )
        return jnp.where(
            ascending.at[more - 1].get(mode="promise_in_bounds") <= bounds, more, count
        )

    return lax.fori_loop(0, n_bits, halve, jnp.zeros(bounds.shape, jnp.uint32)).astype(jnp.int32)


def scale_below(
    high: UInt32[Array, "..."], low: UInt32[Array, "..."], n: Array
) -> Int[Array, "..."]:
    """Map 64 random bits to an integer in [0, n): the high bits of their product with `n`.

    It is uniform to one part in 2**33. For a large `n`, `jax.random.randint` is off by a tenth.
    """
    n = n.astype(jnp.uint32)
    middle = high * n
    carry = middle + _high_half(low, n) < middle
    return (_high_half(high, n) + carry.astype(jnp.uint32)).astype(jnp.int32)


def random_below(key: PRNGKeyArray, n: Array, shape: tuple[int, ...] = ()) -> Int[Array, "..."]:
    high, low = jax.random.bits(key, (2, *shape), jnp.uint32)
    return scale_below(high, low, n)


def _high_half(a: Array, b: Array) -> Array:
    a1, a0, b1, b0 = a >> 16, a & 0xFFFF, b >> 16, b & 0xFFFF
    middle = a1 * b0 + ((a0 * b0) >> 16)
    return a1 * b1 + (middle >> 16) + ((a0 * b1 + (middle & 0xFFFF)) >> 16)
