"""Random keys that give the numbers of JAX's own, sooner.

The hash is Threefry-2x32 with 20 rounds (Salmon et al., 2011), the one behind
`jax.random`. It is written out here because JAX compiles its own to a loop on
a CPU, which is several times slower.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray, UInt32

FAST_KEYS, _FAST_TAG = "unrolled_threefry2x32", "fry_unrolled"

ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
PARITY = np.uint32(0x1BD11BDA)


class Words(NamedTuple):
    """64 random bits. They serve as a draw, or as the key to further draws."""

    first: UInt32[Array, "..."]
    second: UInt32[Array, "..."]


@jax.jit  # Traced once per shape, not once per use, which shortens compilation.
def threefry(key: Words, a: ArrayLike, b: ArrayLike) -> Words:
    """Hash the counter `(a, b)` under `key`. All arguments broadcast."""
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


def joined(words: Words) -> Array:
    return (words.first.astype(jnp.uint64) << 32) | words.second.astype(jnp.uint64)


def as_jax_key(words: Words, *, fast: bool = False) -> PRNGKeyArray:
    """A key for `jax.random`. A fast key gives the same numbers through the hash above."""
    data = jnp.stack(words, axis=-1)
    return jax.random.wrap_key_data(data, impl=_FAST if fast else "threefry2x32")


def is_fast(key_dtype: Any) -> bool:
    return key_dtype.name == f"key<{_FAST_TAG}>"


def _hash_range(key: Array, shape: tuple[int, ...]) -> Words:
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32)
    return threefry(Words(key[0], key[1]), 0, counter.reshape(shape))


def bits_of(words: Words, width: int) -> Array:
    """The bits that `jax.random` takes from a hash."""
    return joined(words) if width == 64 else (words.first ^ words.second).astype(f"uint{width}")


_FAST: Any = jax.extend.random.define_prng_impl(
    key_shape=(2,),
    seed=jax.extend.random.threefry_prng_impl.seed,
    split=lambda key, shape: jnp.stack(_hash_range(key, shape), axis=-1),
    random_bits=lambda key, width, shape: bits_of(_hash_range(key, shape), width),
    fold_in=lambda key, data: jnp.stack(threefry(Words(key[0], key[1]), 0, data)),
    name=FAST_KEYS,
    tag=_FAST_TAG,
)
