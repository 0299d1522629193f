"""Random keys that give the same numbers as JAX's own, but faster."""

import math
from typing import Any

import jax
import jax.extend.random
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jams.compiler.threefry import Words, hashed

FAST_KEYS, _FAST_TAG = "unrolled_threefry2x32", "fry_unrolled"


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
    return hashed(Words(key[0], key[1]), 0, counter.reshape(shape))


def bits_of(words: Words, width: int) -> Array:
    """The bits that `jax.random` takes from a hash."""
    return joined(words) if width == 64 else (words.first ^ words.second).astype(f"uint{width}")


_FAST: Any = jax.extend.random.define_prng_impl(
    key_shape=(2,),
    seed=jax.extend.random.threefry_prng_impl.seed,
    split=lambda key, shape: jnp.stack(_hash_range(key, shape), axis=-1),
    random_bits=lambda key, width, shape: bits_of(_hash_range(key, shape), width),
    fold_in=lambda key, data: jnp.stack(hashed(Words(key[0], key[1]), 0, data)),
    name=FAST_KEYS,
    tag=_FAST_TAG,
)
