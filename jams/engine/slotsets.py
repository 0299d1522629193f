"""Sets of slots as bit masks.

A pool's sets form an array `[word, run]` with 32 slots to a word. Runs are the
last axis so that reductions over slots vectorize. The one search here, "which
is the n-th member?", picks the replicas to step, the slots to refill and the
parents alike.

Sums go by halves, with `total`: in a fused turn, some versions of XLA vectorize
a reduction along the wrong axis.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, UInt32

from jams._numerics import partial_sums, total
from jams.engine.arrays import put

SlotSet = UInt32[Array, "words runs"]
PerLane = Int[Array, "lanes runs"]

WORD = 32
_BITS = (np.uint32(1) << np.arange(WORD, dtype=np.uint32))[None, :, None]

# Up to this many words, vector selects beat XLA's gathers and scatters, which are scalar loops.
FEW = 8
_ROWS = np.arange(FEW**2, dtype=np.int32)[None, :, None]


def pack(mask: Bool[Array, "slots runs"]) -> SlotSet:
    n_slots, n_runs = mask.shape
    mask = jnp.pad(mask, ((0, -n_slots % WORD), (0, 0))).reshape(-1, WORD, n_runs)
    return total(jnp.where(mask, _BITS, np.uint32(0)).swapaxes(0, 1))


def unpack(slots: SlotSet, n_slots: int) -> Bool[Array, "slots runs"]:
    return ((slots[:, None] & _BITS) != 0).reshape(-1, slots.shape[1])[:n_slots]


def count(slots: SlotSet) -> Int[Array, " runs"]:
    return total(_population(slots))


def is_empty(slots: SlotSet) -> Bool[Array, " runs"]:
    if len(slots) > FEW:
        return slots.max(axis=0) == 0
    union = slots[0]
    for i in range(1, len(slots)):
        union = union | slots[i]
    return union == 0


def contains(slots: SlotSet, slot: PerLane) -> Bool[Array, "lanes runs"]:
    return _lookup(slots, slot >> 5) & _bit(slot) != 0


def toggle(
    slots: SlotSet, slot: PerLane, where: Bool[Array, "lanes runs"], *, loop: bool
) -> SlotSet:
    """Flip the membership of some distinct slots."""
    change, word = jnp.where(where, _bit(slot), 0), slot >> 5
    if len(slot) * len(slots) <= FEW**2:
        changes = jnp.where(word[:, None] == _ROWS[:, : len(slots)], change[:, None], 0)
        return slots ^ total(changes)
    change = jnp.where(contains(slots, slot), -change, change)
    flat = put(slots.ravel(), flat_index(word), where, change, add=True, loop=loop)
    return flat.reshape(slots.shape)


def first(slots: SlotSet) -> Int[Array, "1 runs"]:
    """Each run's lowest member, or -1. For many words it is far cheaper than `member`."""
    words = lax.broadcasted_iota(jnp.int32, slots.shape, 0)
    word = jnp.where(slots != 0, words, len(slots) - 1).min(axis=0, keepdims=True)
    bits = _lookup(slots, word)
    return jnp.where(bits == 0, -1, word * WORD + _population(~bits & (bits - 1)))


def leader(slots: SlotSet) -> Int[Array, "1 runs"]:
    """Each run's member number 0, or -1. For few words it is far cheaper than `member`."""
    word, bits = jnp.zeros(slots[:1].shape, jnp.int32), slots[:1]
    # `member` takes the words in the order of their numbers with the bits reversed.
    for i in sorted(range(1, len(slots)), key=lambda i: f"{i:032b}"[::-1]):
        word, bits = jnp.where(bits == 0, i, word), jnp.where(bits == 0, slots[i : i + 1], bits)
    return jnp.where(bits == 0, -1, word * WORD + 31 - lax.clz(bits & -bits).astype(jnp.int32))


def member(slots: SlotSet, rank: PerLane) -> PerLane:
    """Each run's member number `rank`, in an order that depends on the number of slots alone."""
    word = jnp.zeros_like(rank)
    for stage in reversed(partial_sums(_population(slots))[:-1]):
        before = _lookup(stage[: len(stage) // 2], word)
        word, rank = _step_right(word, len(stage) // 2, rank, before)
    bits, position = _lookup(slots, word), jnp.zeros_like(rank)
    for width in (16, 8, 4, 2, 1):
        before = _population((bits >> position.astype(jnp.uint32)) & ((1 << width) - 1))
        position, rank = _step_right(position, width, rank, before)
    return word * WORD + position


def _step_right(index: Array, stride: int, rank: Array, before: Array) -> tuple[Array, Array]:
    right = rank >= before
    return jnp.where(right, index + stride, index), jnp.where(right, rank - before, rank)


def _lookup(table: Array, row: PerLane) -> Array:
    if len(table) > FEW:
        return table.ravel().at[flat_index(row)].get(mode="clip", wrap_negative_indices=False)
    found = jnp.broadcast_to(table[:1], row.shape)
    for i in range(1, len(table)):
        found = jnp.where(row == i, table[i : i + 1], found)
    return found


def flat_index(row: PerLane) -> PerLane:
    """Where each lane's row is in a flattened `[row, run]` array; negative for row -1."""
    return row * row.shape[1] + lax.broadcasted_iota(jnp.int32, row.shape, 1)


def _bit(slot: Array) -> Array:
    return np.uint32(1) << (slot & 31).astype(jnp.uint32)


def _population(bits: Array) -> Array:
    """`lax.population_count` is a scalar loop in some kernels; this always vectorizes."""
    bits = bits - ((bits >> 1) & 0x55555555)
    bits = (bits & 0x33333333) + ((bits >> 2) & 0x33333333)
    return ((((bits + (bits >> 4)) & 0x0F0F0F0F) * 0x01010101) >> 24).astype(jnp.int32)
