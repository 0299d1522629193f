"""Sets of slots as bit masks, with 32 slots to a word."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, UInt32

from jams.common.numerics import count_at_most
from jams.compiler import once, platforms
from jams.engine.kernels import noise
from jams.engine.kernels.arrays import put, take
from jams.engine.kernels.noise import Words

SlotSet = UInt32[Array, " words"]
Slots = Int[Array, "..."]

WORD = 32
_BITS = np.uint32(1) << np.arange(WORD, dtype=np.uint32)

# Up to this many words, it is quicker to look at each than to search.
_FEW = 8


def of(mask: Bool[Array, " slots"]) -> SlotSet:
    mask = jnp.pad(mask, (0, -len(mask) % min(len(mask), WORD)))
    return of_columns(mask.reshape(-1, min(len(mask), WORD)).T)


def of_columns(mask: Bool[Array, "bits words"]) -> SlotSet:
    """Only along the first axis does XLA vectorize a reduction on a CPU."""
    return lax.reduce_or(jnp.where(mask, _BITS[: len(mask), None], np.uint32(0)), (0,))


def as_mask(slots: SlotSet, n_slots: int) -> Bool[Array, " slots"]:
    return ((slots[:, None] & _BITS[None]) != 0).ravel()[:n_slots]


def count(slots: SlotSet) -> Int[Array, ""]:
    return lax.reduce_sum(_population(slots), (0,))


def word_and_bit(slot: Slots) -> tuple[Slots, UInt32[Array, "..."]]:
    return slot >> 5, np.uint32(1) << (slot & 31).astype(jnp.uint32)


def contains(slots: SlotSet, slot: Slots) -> Bool[Array, "..."]:
    word, bit = word_and_bit(slot)
    return take(slots, word) & bit != 0


def first(slots: SlotSet, n: Int[Array, ""], size: int) -> Int[Array, " size"]:
    """The `n` lowest members of a set that has so many, followed by anything."""
    if not platforms.current().serial:
        return jax.vmap(_finder(slots))(jnp.arange(size, dtype=jnp.int32))
    if len(slots) <= _FEW:
        return _scan(slots, None, n, size)
    occupied = of(slots != 0)
    words = first(occupied, jnp.minimum(count(occupied), n), min(size, len(slots)))
    return _scan(slots, words, n, size)


def after(slots: SlotSet, listed: Slots, n: Int[Array, ""]) -> SlotSet:
    """What is left after the `n` members that `first` has listed."""
    word, bit = word_and_bit(take(listed, n - 1))
    words = jnp.arange(len(slots), dtype=jnp.int32)
    return jnp.where(words > word, slots, jnp.where(words == word, slots & ~(2 * bit - 1), 0))


def lottery(slots: SlotSet) -> Callable[[Words], Int[Array, ""]]:
    """A function that draws a member uniformly."""
    # Stored studies rest on this order of the words: that of their numbers, read backwards.
    order = np.array(sorted(range(len(slots)), key=lambda i: f"{i:032b}"[::-1]), np.int32)
    find, n = _finder(take(slots, order)), count(slots)

    def draw(key: Words) -> Array:
        found = find(once(lambda: noise.uniform_below(key, n)))
        return take(order * WORD, found >> 5) + (found & 31)

    return draw


def _finder(slots: SlotSet) -> Callable[[Array], Array]:
    """A function from a rank to the member that has it."""
    ends = jnp.cumsum(_population(slots))

    def find(rank: Array) -> Array:
        word = count_at_most(ends, rank)
        bits, end = take((slots, ends), word)
        above, position = end - rank, jnp.uint32(0)  # Members from the wanted one upward.
        for width in map(np.uint32, (16, 8, 4, 2, 1)):
            position += jnp.where(_population(bits >> (position + width)) >= above, width, 0)
        return word * WORD + position.astype(jnp.int32)

    return find


@functools.partial(jax.jit, static_argnums=3)  # Traced once per shape, like `threefry`.
def _scan(slots: SlotSet, words: Slots | None, n: Array, size: int) -> Int[Array, " size"]:
    """Each trip lists a member or passes an empty word, without a branch to mispredict."""

    def word_at(place: Array) -> Array:
        return place if words is None else take(words, place)

    def trip(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        i, place, bits, members = carry
        rest = bits & (bits - 1)
        member = word_at(place) * WORD + _population(~bits & (bits - 1))
        place += (rest == 0).astype(jnp.int32)
        following = jnp.where(rest == 0, take(slots, word_at(place)), rest)
        return i + (bits != 0).astype(jnp.int32), place, following, put(members, (i,), member)

    zero = jnp.int32(0)
    start: tuple[Array, ...] = (zero, zero, take(slots, word_at(zero)), jnp.zeros(size, jnp.int32))
    return lax.while_loop(lambda carry: carry[0] < n, trip, start)[3]


def _population(bits: Array) -> Array:
    return lax.population_count(bits).astype(jnp.int32)
