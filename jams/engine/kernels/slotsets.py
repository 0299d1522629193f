"""Sets of slots as bit masks, with 32 slots to a word."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, UInt32

from jams.common.numerics import count_at_most
from jams.common.types import Integer
from jams.compiler import platforms, stored
from jams.engine.kernels import noise
from jams.engine.kernels.arrays import count_to, put, take
from jams.engine.kernels.noise import Words

SlotSet = UInt32[Array, " words"]
Slots = Int[Array, "..."]

WORD = 32
_BITS = np.uint32(1) << np.arange(WORD, dtype=np.uint32)


def of(mask: Bool[Array, " slots"]) -> SlotSet:
    mask = jnp.pad(mask, (0, -len(mask) % min(len(mask), WORD)))
    return of_columns(mask.reshape(-1, min(len(mask), WORD)).T)


def of_columns(mask: Bool[Array, "bits words"]) -> SlotSet:
    """Pack a mask whose first axis is the bit.

    On a CPU, XLA vectorizes a reduction only along that axis.
    """
    return lax.reduce_or(jnp.where(mask, _BITS[: len(mask), None], np.uint32(0)), (0,))


def below(n: Integer, n_slots: int) -> SlotSet:
    """The first `n` slots."""
    filled = jnp.clip(n - np.arange(0, n_slots, WORD, dtype=np.int32), 0, WORD)
    return ~(np.uint32(2**WORD - 1) << filled.astype(jnp.uint32))


def as_mask(slots: SlotSet, n_slots: int) -> Bool[Array, " slots"]:
    return ((slots[:, None] & _BITS[None]) != 0).ravel()[:n_slots]


def count(slots: SlotSet) -> Int[Array, ""]:
    return lax.reduce_sum(_population(slots), (0,))


def is_empty(slots: SlotSet) -> Bool[Array, ""]:
    return lax.reduce_or(slots, (0,)) == 0


def word_and_bit(slot: Slots) -> tuple[Slots, UInt32[Array, "..."]]:
    return slot >> 5, np.uint32(1) << (slot & 31).astype(jnp.uint32)


def contains(slots: SlotSet, slot: Slots) -> Bool[Array, "..."]:
    word, bit = word_and_bit(slot)
    return take(slots, word) & bit != 0


def first(slots: SlotSet, n: Int[Array, ""], size: int) -> Int[Array, " size"]:
    """The `n` lowest members of a set that has at least that many.

    The remaining entries are arbitrary.
    """
    if not platforms.current().serial:
        return jax.vmap(_finder(slots))(jnp.arange(size, dtype=jnp.int32))
    following = successor(slots)

    def trip(i: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        member = following(both[0])
        return member, put(both[1], (i,), member)

    return count_to(n, trip, (np.int32(-1), jnp.zeros(size, jnp.int32)))[1]


def successor(slots: SlotSet) -> Callable[[Array], Array]:
    """A function from a slot, or from -1, to the next member. There must be one."""
    sets = [slots]
    while len(sets[-1]) > 1:
        sets.append(of(sets[-1] != 0))
    return functools.partial(_following, sets)


def after(slots: SlotSet, listed: Slots, n: Int[Array, ""]) -> SlotSet:
    """What is left after the `n` members that `first` has listed."""
    return slots & ~below(take(listed, n - 1) + 1, WORD * len(slots))


def lottery(slots: SlotSet) -> Callable[[Words], Int[Array, ""]]:
    """A function that draws a member uniformly."""
    order = lottery_order(len(slots))
    find, n = _finder(take(slots, order)), count(slots)

    def draw(key: Words) -> Array:
        found = find(stored(noise.uniform_below(key, n)))
        return take(order * WORD, found >> 5) + (found & 31)

    return draw


def lottery_order(n_words: int) -> np.ndarray:
    """The order in which words are searched: by their bit-reversed numbers.

    Stored studies depend on it.
    """
    return np.array(sorted(range(n_words), key=lambda i: f"{i:032b}"[::-1]), np.int32)


def _finder(slots: SlotSet) -> Callable[[Array], Array]:
    """A function from a rank to the member that has it."""
    ends = jnp.cumsum(_population(slots))

    def find(rank: Array) -> Array:
        word = count_at_most(ends, rank)
        bits, end = take((slots, ends), word)
        above, position = end - rank, jnp.uint32(0)  # Members from the wanted one upward.
        for width in map(np.uint32, (16, 8, 4, 2, 1)):
            higher = lax.add(position, width)
            position = lax.select(_population(bits >> higher) >= above, higher, position)
        return word * WORD + position.astype(jnp.int32)

    return find


@jax.jit  # Traced once per shape, like `threefry`.
def _following(sets: list[SlotSet], slot: Array) -> Array:
    """Each further set is that of the words which are not empty in the one before."""
    slot += 1
    rest = take(sets[0], slot >> 5) >> (slot & 31).astype(jnp.uint32)
    if len(sets) == 1:
        return slot + _lowest_bit(rest)
    word = _following(sets[1:], slot >> 5)
    later = word * WORD + _lowest_bit(take(sets[0], word))
    return lax.select(rest == 0, later, slot + _lowest_bit(rest))


def _lowest_bit(bits: Array) -> Array:
    return _population(~bits & (bits - 1))


def _population(bits: Array) -> Array:
    return lax.population_count(bits).astype(jnp.int32)
