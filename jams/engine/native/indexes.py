"""Two data structures that find slots quickly: sets of slots, and an index of the lowest levels.

Both divide the slots into *blocks*. Each further layer has one entry for each block of the layer
before, so the work grows with the logarithm of the number of replicas. There are no branches within
a block, since a CPU could not predict them. On a CPU, the usual hundred replicas are a single
block.
"""

import contextlib
import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jams.compiler.native.code import current
from jams.compiler.native.flow import Variable, as_bits, for_each, for_each_bit, least_of_lanes
from jams.compiler.native.memory import Record
from jams.compiler.native.values import (
    BOOL,
    I32,
    U32,
    U64,
    U128,
    Value,
    constant,
    lowest_bit,
    minimum,
    signed,
)


class Blocks(NamedTuple):
    """
    Attributes:
        n_slots: All that there are.
        size: The entries in a block: 32, 64 or 128.
        width: How many of them are compared at once.
    """

    n_slots: int
    size: int
    width: int

    @property
    def word(self) -> np.dtype:
        """The integer type that has a bit for each entry of a block."""
        return {32: U32, 64: U64, 128: U128}[self.size]

    @property
    def counts(self) -> list[int]:
        """The blocks in each layer. The last has one."""
        counts = [-(-self.n_slots // self.size)]
        while counts[-1] > 1:
            counts.append(-(-counts[-1] // self.size))
        return counts

    @property
    def starts(self) -> list[int]:
        """Each layer's first block, when the layers lie one after another."""
        return [0, *itertools.accumulate(self.counts[:-1])]

    def block_of(self, entry: Value) -> Value:
        return entry >> self.size.bit_length() - 1


class SlotSet:
    """A bit for each slot, and in further layers a bit for each word that is not empty."""

    def __init__(self, words: Record, blocks: Blocks) -> None:
        self._words, self._blocks = words, blocks

    def add(self, slot: Value, where: Value) -> None:
        self.add_all(self._blocks.block_of(slot), self._bit(slot, where))

    def add_all(self, block: Value, bits: Value) -> None:
        where = bits != 0
        for start in self._blocks.starts:
            self._words[start + block] |= bits
            block, bits = self._blocks.block_of(block), self._bit(block, where)

    def lowest(self) -> tuple[Value, list[tuple[Value, Value]]]:
        """The lowest member, and the words that lead to it. There must be one."""
        slot, path = constant(0, I32), []
        for start in reversed(self._blocks.starts):
            path.append((start + slot, word := self._words[start + slot]))
            slot = slot * self._blocks.size + lowest_bit(word).astype(I32)
        return slot, path

    def pop(self) -> Value:
        """Take out the lowest member."""
        slot, path = self.lowest()
        emptied = constant(True, BOOL)
        for place, word in reversed(path):
            self._words[place] = word = word & (word - emptied.astype(word.dtype))
            emptied = word == 0
        return slot

    @contextlib.contextmanager
    def each(self) -> Iterator[Value]:
        """A loop over the members, from the lowest on."""
        with contextlib.ExitStack() as loops:
            slot = constant(0, I32)
            for start in reversed(self._blocks.starts):
                bit = loops.enter_context(for_each_bit(self._words[start + slot]))
                slot = slot * self._blocks.size + bit
            yield slot

    def small_word(self, i: Value) -> Value:
        """The bits of the slots from 32 i on."""
        return self._words.as_array_of(U32)[i]

    def remove_all(self) -> None:
        """This visits the words that are not empty, and no others."""

        def remove(layer: int, block: Value) -> None:
            place = self._blocks.starts[layer] + block
            if layer:
                with for_each_bit(self._words[place]) as bit:
                    remove(layer - 1, block * self._blocks.size + bit)
            self._words[place] = 0

        remove(len(self._blocks.starts) - 1, constant(0, I32))

    def reset(self) -> None:
        """Make it empty, whatever its memory holds."""
        with for_each(sum(self._blocks.counts)) as i:
            self._words[i] = 0

    def _bit(self, entry: Value, where: Value) -> Value:
        word = self._blocks.word
        return where.astype(word) << (entry & self._blocks.size - 1).astype(word)


class LevelIndex:
    """The levels of the replicas above the threshold.

    Further layers hold the lowest level of each block.

    A slot that is not in the index counts as +inf, like one in B.
    """

    def __init__(self, levels: Record, blocks: Blocks, real: np.dtype) -> None:
        self._levels, self._blocks, self._real = levels, blocks, real
        self._starts = [blocks.size * start for start in (*blocks.starts, sum(blocks.counts))]

    @staticmethod
    def n_entries(blocks: Blocks) -> int:
        return blocks.size * sum(blocks.counts) + 1

    @property
    def lowest(self) -> Value:
        return self._levels[self._starts[-1]]

    @contextlib.contextmanager
    def each_lowest_block(self) -> Iterator[Value]:
        """A loop over the blocks of slots that hold the lowest level."""
        blocks, block = self._blocks, constant(0, I32)
        lowest = minimum(self.lowest, np.finfo(self._real).max)

        def holding_it(layer: int, block: Value) -> Value:
            first, used = self._starts[layer] + block * blocks.size, blocks.counts[layer - 1]
            with current().changed(width=blocks.width), current().scope():
                return _bits(blocks, lambda i: self._levels.lanes(first + i) <= lowest, used)

        with contextlib.ExitStack() as loops:
            for layer in reversed(range(1, len(blocks.counts))):
                bit = loops.enter_context(for_each_bit(holding_it(layer, block)))
                block = block * blocks.size + bit
            yield block

    def prefetch(self, block: Value) -> None:
        self._levels.prefetch(block * self._blocks.size, self._blocks.size)

    def add(self, slot: Value, level: Value) -> None:
        """Add a slot that is not yet in the index."""
        self._levels[slot] = level
        for start in self._starts[1:]:
            slot = self._blocks.block_of(slot) if start != self._starts[-1] else constant(0, I32)
            self._levels[start + slot] = minimum(self._levels[start + slot], level)

    def take(self, threshold: Value, found: Callable[[Value, Value], None]) -> None:
        """Take out the slots at or below a finite threshold.

        `found` gets each block with their bits.
        """

        def from_block(layer: int, block: Value) -> Value:
            bits, rest = self._take_from(layer, block, threshold)
            if layer == 0:
                found(block, bits)
                return rest
            lowest = Variable(rest)
            with for_each_bit(bits) as bit:
                inner = block * self._blocks.size + bit
                self._levels[self._starts[layer] + inner] = level = from_block(layer - 1, inner)
                lowest.value = minimum(lowest.value, level)
            return lowest.value

        self._levels[self._starts[-1]] = from_block(len(self._starts) - 2, constant(0, I32))

    def reset(self) -> None:
        with for_each(self.n_entries(self._blocks)) as i:
            self._levels[i] = np.inf

    def _take_from(self, layer: int, block: Value, threshold: Value) -> tuple[Value, Value]:
        """The bits of the entries that were taken, and the lowest of the others.

        A taken entry has all its bits set. That is a NaN, which no comparison picks, and it costs
        less than a selection.
        """
        blocks, others = self._blocks, [constant(np.inf, self._real)]
        first = self._starts[layer] + block * blocks.size

        def is_low(i: int) -> Value:
            levels = self._levels.lanes(first + i)
            bits = levels.view(signed(self._real))
            others.append((bits | -(levels <= threshold).astype(bits.dtype)).view(self._real))
            self._levels.set_lanes(first + i, others[-1])
            return levels <= threshold

        used = [blocks.n_slots, *blocks.counts][layer]
        with current().changed(width=blocks.width), current().scope():
            return _bits(blocks, is_low, used), least_of_lanes(functools.reduce(minimum, others))


def bits_of(flags: Record, blocks: Blocks, block: Value) -> Value:
    """A block of an array of booleans, as one word."""
    with current().changed(width=blocks.width), current().scope():
        return _bits(blocks, lambda i: flags.lanes(block * blocks.size + i), blocks.n_slots)


def _bits(blocks: Blocks, mask_from: Callable[[int], Value], used: int) -> Value:
    starts = range(0, min(blocks.size, used), blocks.width)
    parts = (as_bits(mask_from(i)).astype(blocks.word) << i for i in starts)
    return functools.reduce(operator.or_, parts)


def power_of_two(n: int) -> int:
    return 1 << (n - 1).bit_length()
