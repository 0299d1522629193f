"""Two ways to find slots quickly. Neither has a branch, since a CPU could not predict it."""

import numpy as np

from jams.compiler.native.elementwise import in_total_order
from jams.compiler.native.flow import for_each
from jams.compiler.native.memory import Record
from jams.compiler.native.values import (
    BOOL,
    F32,
    I32,
    U32,
    U64,
    U128,
    Value,
    constant,
    joined,
    lowest_bit,
    minimum,
    n_bits,
    select,
    unsigned,
)

WORD = 32
_CLEARED_AT_ONCE = 32  # Words.


def power_of_two(n: int) -> int:
    return 1 << (n - 1).bit_length()


class SlotSet:
    """A bit for each slot. Each further layer has a bit for each word of the one before that is
    not empty, so the lowest member is found in a few operations, however many slots there are.
    """

    def __init__(self, words: Record, capacity: int) -> None:
        self.words = words
        *self._starts, self._n_words = np.cumsum([0, *self._layers(capacity)]).tolist()

    @classmethod
    def dtype(cls, capacity: int) -> np.dtype:
        return np.dtype((U32, (sum(cls._layers(capacity)),)))

    def contains(self, slot: Value) -> Value:
        return self.words[slot >> 5] & _bit(slot) != 0

    def add(self, slot: Value, where: Value | None = None) -> None:
        for start in self._starts:
            self.words[start + (slot >> 5)] |= _bit(slot, where)
            slot >>= 5

    def pop(self) -> Value:
        """Take out the lowest member. There must be one."""
        slot, path = constant(0, I32), []
        for start in reversed(self._starts):
            path.append((start + slot, word := self.words[start + slot]))
            slot = slot * WORD + lowest_bit(word).view(I32)
        emptied = constant(True, BOOL)
        for place, word in reversed(path):
            self.words[place] = word = word & (word - emptied.astype(U32))
            emptied = word == 0
        return slot

    def following(self, slot: Value, layer: int = 0) -> Value:
        """The lowest member above a slot, or above -1. There must be one."""
        start, slot = self._starts[layer], slot + 1
        rest = self.words[start + (slot >> 5)] >> (slot & 31).view(U32)
        here = slot + lowest_bit(rest).view(I32)
        if layer + 1 == len(self._starts):
            return here
        # If the answer is in this word, the layer above is asked for that word, which is safe.
        word = self.following((slot >> 5) - (rest != 0).astype(I32), layer + 1)
        return select(rest != 0, here, word * WORD + lowest_bit(self.words[start + word]).view(I32))

    def clear(self) -> None:
        if self._n_words <= _CLEARED_AT_ONCE:
            for i in range(self._n_words):
                self.words[i] = 0
        else:
            with for_each(self._n_words) as i:
                self.words[i] = 0

    def remove_all(self, n: Value) -> None:
        """`clear`, in a time that does not grow with the slots. The set has `n` members."""
        if self._n_words <= _CLEARED_AT_ONCE:
            self.clear()
        else:
            with for_each(n):
                self.pop()

    @staticmethod
    def _layers(capacity: int) -> list[int]:
        sizes = [power_of_two(-(-capacity // WORD))]
        while sizes[-1] > 1:
            sizes.append(-(-sizes[-1] // WORD))
        return sizes


class Tournament:
    """The replicas above the bar, in a binary tree whose every node holds the lower of its two.

    An entry is one integer: a replica's level, its slot, and whether its path goes on. A slot that
    is not in the tree counts as +inf, like one in B.
    """

    def __init__(self, nodes: Record, capacity: int, real: np.dtype) -> None:
        self._nodes, self._n_leaves, self._real = nodes, power_of_two(capacity), real

    @staticmethod
    def dtype(capacity: int, real: np.dtype) -> np.dtype:
        return np.dtype((U64 if real == F32 else U128, (2 * power_of_two(capacity),)))

    def lowest(self) -> tuple[Value, Value, Value]:
        entry, half = self._nodes[1], unsigned(self._real)
        order = (entry >> n_bits(half)).astype(half) ^ self._sign
        return (
            in_total_order(order.view(self._real)).view(self._real),
            entry.astype(I32) >> 1,
            entry & 1 == 1,
        )

    def set(self, slot: Value, level: Value, live: Value) -> None:
        self._climb(slot, self._entry(level, slot * 2 + live.astype(I32)))

    def remove(self, slot: Value) -> None:
        self._climb(slot, self._nobody)

    def clear(self) -> None:
        with for_each(2 * self._n_leaves) as i:
            self._nodes[i] = self._nobody

    def _climb(self, slot: Value, entry: Value) -> None:
        node = (slot + self._n_leaves).view(U32)
        self._nodes[node] = entry
        for _ in range(self._n_leaves.bit_length() - 1):
            entry, node = minimum(entry, self._nodes[node ^ 1]), node >> 1
            self._nodes[node] = entry

    def _entry(self, level: Value, tag: Value) -> Value:
        order = in_total_order(level).view(unsigned(self._real)) ^ self._sign
        return joined(order, tag.astype(unsigned(self._real)))

    @property
    def _nobody(self) -> Value:
        return self._entry(constant(np.inf, self._real), constant(0, I32))

    @property
    def _sign(self) -> int:
        return 1 << n_bits(self._real) - 1


def _bit(slot: Value, where: Value | None = None) -> Value:
    return (1 if where is None else where.astype(U32)) << (slot & 31).view(U32)
