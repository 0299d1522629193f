"""Counter-based random numbers.

Every draw is a hash of its *address*: the run, purpose, iteration, slot and time for which it is
used. A run is therefore the same whichever lane computes it, and a copy never repeats its parent's
noise.
"""

import enum
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Inexact, Int, PRNGKeyArray, UInt32

from jams.common.numerics import scale_below
from jams.common.types import Shapes
from jams.compiler import Words, folded, joined, platforms, stored
from jams.compiler import as_jax_key as as_jax_key
from jams.compiler import hashed as hashed

# Raise this whenever a change gives a run other numbers: stored studies must not mix them.
VERSION = 1
_SPARE = 2**12

SLOT_BITS = 28
MAX_SLOTS = 2**SLOT_BITS
RUN_TAG = int.from_bytes(b"jams")


class Purpose(enum.IntEnum):
    """Separates the draws that a run makes for one slot and iteration."""

    STEP = 0
    START = 1
    PARENT = 2
    REDRAW = 3
    LEVEL_RULE = 4
    BRANCHING_RULE = 5
    STOPPING_RULE = 6
    GUESS = 7


def words_of(key: PRNGKeyArray) -> Words:
    """64 bits that stand for a key of any kind."""
    return words_of_data(jax.random.key_data(key))


def host_words_of(key: PRNGKeyArray) -> Words:
    """`words_of` on the host, which needs no compiled code for the usual kind of key."""
    data = np.asarray(jax.random.key_data(key), np.uint32).ravel()
    return Words(*(data if data.size == 2 else np.array(words_of(key))))


def words_of_data(data: Array) -> Words:
    return folded(data.astype(jnp.uint32).ravel())


def run_key(base: Words, index: Int[Array, " runs"]) -> Words:
    """Each run's key. The tag sets it apart from all that `jax.random` derives from `base`."""
    return unpaired(stored(paired(hashed(base, RUN_TAG, index))))


def address(run: Words, purpose: Purpose, iteration: Array | int, slot: Array | int = 0) -> Words:
    """A run's key for one purpose, iteration and slot. No two addresses in a run share a key.

    Threefry is made for keys that differ in a few bits, so no hash is needed here.
    """
    first, second, iteration, slot = jnp.broadcast_arrays(*run, iteration, slot)
    slot = slot.astype(jnp.uint32) | (int(purpose) << SLOT_BITS)
    return Words(first ^ iteration.astype(jnp.uint32), second ^ slot)


def host_address(first: Any, second: Any, purpose: Any, iteration: Any, slot: Any) -> np.ndarray:
    """`address` in NumPy, with both words in one."""
    first, second, purpose, iteration, slot = (
        np.asarray(x).astype(np.uint64) for x in (first, second, purpose, iteration, slot)
    )
    return (first ^ iteration) << 32 | (second ^ (slot | purpose << SLOT_BITS))


def uniform_below(key: Words, n: Int[Array, "..."]) -> Int[Array, "..."]:
    high, low = hashed(key, 0, 0)
    return scale_below(high, low, n)


def packed_normals(
    key: Words, counter: ArrayLike, like: Shapes, hashed: Callable[..., Words] = hashed
) -> list[Inexact[Array, "..."]]:
    """Standard normals for a pytree of shapes, from the addresses `(counter, 0, 1, ...)`.

    They come two to a complex number, and `unpack_normals` separates them. An
    XLA kernel has one output, so two real arrays would compute each hash twice.
    """
    packed, offset = [], 0
    for leaf in jax.tree.leaves(like):
        where = offset + (np.arange(0, leaf.size, 2) if leaf.size not in (1, 2) else 0)
        radial, angular = words = hashed(key, counter, where)
        if leaf.dtype.itemsize == 8:
            radial, angular = joined(words), joined(hashed(key, counter, where + 1))
        x, y = box_muller(radial, angular)
        packed.append(x if leaf.size == 1 else lax.complex(x, y))
        offset += leaf.size + 1
    return packed


def paired(words: Words) -> Any:
    """On a CPU, the bits of both words in one complex number, for the same reason."""
    if not platforms.current().serial:
        return words
    return lax.complex(*(lax.bitcast_convert_type(word, jnp.float32) for word in words))


def unpaired(pair: Any) -> Words:
    if isinstance(pair, Words):
        return pair
    return Words(*(lax.bitcast_convert_type(x, jnp.uint32) for x in (pair.real, pair.imag)))


def spare_word(key: Words, counter: ArrayLike) -> UInt32[Array, "..."]:
    """A random word from an address that `packed_normals` never uses."""
    return hashed(key, counter, np.uint32(2**32 - 1)).first


def unpack_normals(packed: list[Inexact[Array, "..."]], like: Shapes) -> Any:
    def one(pairs: Array, leaf: Any) -> Array:
        if leaf.size != 1:
            pairs = pairs.reshape(1, -1)
            pairs = jnp.where(np.array([[True], [False]]), pairs.real, pairs.imag).ravel()[
                : leaf.size
            ]
        return pairs.reshape(leaf.shape).astype(leaf.dtype)

    return jax.tree.map(one, jax.tree.unflatten(jax.tree.structure(like), packed), like)


def box_muller(radial: Array, angular: Array) -> tuple[Array, Array]:
    """Two independent normals from two unsigned words. With 32 bits they reach ±7.8.

    The angle does not need its last bits, so they are used to refine the radius where it is large.
    """
    bits = 8 * radial.dtype.itemsize
    real, signed = jnp.dtype(f"float{bits}"), jnp.dtype(f"int{bits}")
    fraction = lax.bitcast_convert_type(angular & _SPARE - 1 | 1, signed).astype(real) * (
        1 / _SPARE
    )
    uniform = (radial.astype(real) + fraction) * 2.0**-bits
    radius = jnp.sqrt(jnp.abs(2 * jnp.log(uniform)))

    # The lowest bit picks a half of the circle and the others an angle in it.
    # On that range a Taylor series is exact to rounding, and, unlike XLA's
    # sine on a CPU, it vectorizes.
    radius = jnp.where(angular & 1 == 0, radius, -radius)
    angle = lax.bitcast_convert_type(angular | 1, signed).astype(real) * (math.pi * 2.0**-bits)
    square = angle * angle
    sine: Any = 0.0
    cosine: Any = 0.0
    for i in reversed(range(7 if bits == 32 else 12)):
        sine = sine * square + (-1) ** i / math.factorial(2 * i + 1)
        cosine = cosine * square + (-1) ** i / math.factorial(2 * i)
    return radius * (angle * sine), radius * cosine
