"""Threefry-2x32 with 20 rounds (Salmon et al., 2011), the hash behind `jax.random`.

On a CPU, JAX compiles its own version to a loop, which is several times slower than unrolled
rounds.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import batching, mlir
from jaxtyping import Array, ArrayLike, UInt32

ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
PARITY = np.uint32(0x1BD11BDA)


class Words(NamedTuple):
    """64 random bits. They serve as a draw, or as the key to further draws."""

    first: UInt32[Array, "..."]
    second: UInt32[Array, "..."]


def hashed(key: Words, a: ArrayLike, b: ArrayLike) -> Words:
    """Hash the counter `(a, b)` under `key`. All arguments broadcast.

    JAX sees it as one operation. As a hundred operations, it would take much of the tracing time.
    """
    shape = np.broadcast_shapes(*map(np.shape, (*key, a, b)))
    words = (jnp.broadcast_to(lax.convert_element_type(x, np.uint32), shape) for x in (*key, a, b))
    return Words(*_HASH.bind(*words))


def folded(data: Array) -> Words:
    """Two words for the data of each key, on the last axis. JAX's default keys have just two."""
    words = Words(data[..., 0], data[..., -1])
    for i in range(1, data.shape[-1] - 1):
        words = hashed(words, data[..., i], i)
    return words


@jax.jit
def threefry(key: Words, a: ArrayLike, b: ArrayLike) -> Words:
    """`hashed`, for use within a user's function.

    Stored fingerprints depend on these exact operations.
    """
    keys = (key.first, key.second, key.first ^ key.second ^ PARITY)
    x = jnp.asarray(a).astype(jnp.uint32) + keys[0]
    y = jnp.asarray(b).astype(jnp.uint32) + keys[1]
    for group in range(1, 6):
        for bits in ROTATIONS[(group - 1) % 2]:
            x = _add(x, y)
            left = lax.shift_left(y, np.uint32(bits))
            y = lax.bitwise_or(left, lax.shift_right_logical(y, np.uint32(32 - bits)))
            y = lax.bitwise_xor(y, x) if y.shape == x.shape else y ^ x
        x = x + keys[group % 3]
        y = y + keys[(group + 1) % 3] + group
    return Words(x, y)


def _add(x: Array, y: Array) -> Array:
    """`lax` traces several times as quickly as an operator, but does not broadcast."""
    return lax.add(x, y) if x.shape == y.shape else x + y


def _lowered(context: Any, first: Any, second: Any, x: Any, y: Any) -> list[Any]:
    def number(n: Any) -> Any:
        return mlir.ir_constant(np.broadcast_to(np.uint32(n), context.avals_out[0].shape))

    shifts = {bits: number(bits) for row in ROTATIONS for n in row for bits in (n, 32 - n)}
    keys = (first, second, stablehlo.xor(stablehlo.xor(first, second), number(PARITY)))
    x, y = stablehlo.add(x, first), stablehlo.add(y, second)
    for group in range(1, 6):
        for bits in ROTATIONS[(group - 1) % 2]:
            x, left = stablehlo.add(x, y), stablehlo.shift_left(y, shifts[bits])
            y = stablehlo.or_(left, stablehlo.shift_right_logical(y, shifts[32 - bits]))
            y = stablehlo.xor(y, x)
        x = stablehlo.add(x, keys[group % 3])
        y = stablehlo.add(stablehlo.add(y, keys[(group + 1) % 3]), number(group))
    return [x, y]


def _batched(words: Sequence[Array], axes: Sequence[Any]) -> tuple[Words, Words]:
    axis = next(axis for axis in axes if axis is not None)
    first, second, a, b = (
        jnp.expand_dims(x, axis) if own is None else jnp.moveaxis(x, own, axis)
        for x, own in zip(words, axes, strict=True)
    )
    return hashed(Words(first, second), a, b), Words(axis, axis)


_HASH = core.Primitive("jams_hash")
_HASH.multiple_results = True
_HASH.def_impl(lambda first, second, a, b: threefry(Words(first, second), a, b))
_HASH.def_abstract_eval(lambda first, *others: [first, first])
batching.primitive_batchers[_HASH] = _batched
mlir.register_lowering(_HASH, _lowered)
