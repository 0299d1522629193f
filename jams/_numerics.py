"""Small pieces of arithmetic that stay accurate in float32."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float


class Sum(NamedTuple):
    """A running sum that keeps what rounding drops, good for millions of terms."""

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


def log_ratio(part: ArrayLike, whole: int) -> Float[Array, "..."]:
    """log(part / whole), with full relative precision when the two are close."""
    part = jnp.asarray(part).astype(float)
    ratio = jnp.where(part == whole, 1.0, part / whole)
    # Near 1, the rounding of the ratio is all of the error, and it can be had exactly.
    lost = (part - whole) / whole - (ratio - 1)
    return jnp.log(ratio) + jnp.where(ratio > 0.5, lost, 0.0)


def kth_smallest(values: Float[Array, " n"], k: int) -> Float[Array, ""]:
    """The k-th order statistic, without sorting.

    Floats are ordered like their bit patterns, so the answer is found one bit
    at a time by counting. That is far quicker than XLA's sort on a CPU.
    """
    if k == 1:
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


def partial_sums(terms: Array) -> list[Array]:
    """Sum over the first axis by halves, keeping each stage. The last has the total.

    The order of additions is fixed, so a total does not depend on the other axes.
    """
    size = 1 << (len(terms) - 1).bit_length()
    stages = [jnp.pad(terms, [(0, size - len(terms))] + [(0, 0)] * (terms.ndim - 1))]
    while size > 1:
        size //= 2
        stages.append(stages[-1][:size] + stages[-1][size:])
    return stages


def total(terms: Array) -> Array:
    """The sum over the first axis, by `partial_sums`."""
    return partial_sums(terms)[-1][0]
