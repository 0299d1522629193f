"""Splitting and resampling.

Children get exactly the parents that `algorithm/resampling.py` draws.
"""

from collections.abc import Callable

import numpy as np

from jams.compiler.native.draws import threefry
from jams.compiler.native.exponentials import exp
from jams.compiler.native.flow import Variable, for_each, when
from jams.compiler.native.memory import table
from jams.compiler.native.values import (
    BOOL,
    I32,
    U32,
    U64,
    Value,
    clip,
    constant,
    halves,
    minimum,
    population,
    select,
)
from jams.engine.kernels.noise import Purpose
from jams.engine.kernels.slotsets import WORD, lottery_order
from jams.engine.native import estimates, records
from jams.engine.native.indexes import power_of_two
from jams.engine.native.rows import Row, add_to
from jams.engine.request.plan import MANY_REPLICAS

_WRITTEN_OUT = 8  # A loop over at most this many words of a set of slots is unrolled.
# For each byte, the positions of its set bits and then of the others.
_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")
_IN_A_BYTE = np.argsort(1 - _BITS, kind="stable").astype(np.uint8)


def split(row: Row) -> None:
    """Mark the retired slots as needing a child each, and multiply all weights by (n - K) / n."""
    model, run = row.model, row.run
    if row.plan.chain.observables:
        run.retiring_weight = exp(run.log_weight.value) / model.size
    of_weight, of_factor = model.logarithms(run.n_low)
    add_to(run.log_weight, of_weight)
    add_to(run.log_factor, of_factor)
    run.level, run.iteration = run.threshold, run.iteration + 1
    run.stall, run.splitting, run.last_counted = minimum(run.stall, 0), True, -1
    records.note_iteration(row)


def resample(row: Row) -> None:
    """Each retired slot gets a copy of a survivor, which stands just above the level."""
    run, parent_of = row.run, _parents(row)
    with estimates.retiring(row) as count, row.retired.each() as slot:
        count(slot)
        parent = parent_of(slot)
        row.above.add(slot, row.slots[parent].max_level)
        row.slots[slot], row.live[slot] = row.slots[parent], row.live[parent]
        records.note_birth(row, slot, parent)
    row.retired.remove_all()
    run.n_low, run.splitting = 0, False


def next_guess(row: Row, slot: Value) -> Value:
    """The first parent that the slot's child would try at the next splitting step."""
    return _uniform_below(row, Purpose.GUESS, slot, row.model.n_rep, later=1)


def _parents(row: Row) -> Callable[[Value], Value]:
    """A function from a child's slot to a survivor that is picked uniformly."""
    model, lottery = row.model, _Lottery(row)
    if not row.plan.may_guess_parents:
        lottery.count()
        return lottery.draw
    guesses, counted = (model.k == 1) & (model.n_rep >= MANY_REPLICAS), Variable(constant(0, BOOL))

    def parent_of(slot: Value) -> Value:
        parent = Variable(constant(-1, I32))
        with when(guesses):
            guess = _uniform_below(row, Purpose.GUESS, slot, model.n_rep)
            retired = row.retired.small_word(guess >> 5) >> (guess & 31).view(U32)
            parent.value = select(retired & 1 == 1, -1, guess)
        with when(parent.value < 0):
            with when(~counted.value):
                lottery.count()
            counted.value, parent.value = True, lottery.draw(slot)
        return parent.value

    return parent_of


class _Lottery:
    """`slotsets.lottery`, among the slots that have not retired."""

    def __init__(self, row: Row) -> None:
        self._row, self._words = row, row.body.lottery
        self._order = lottery_order(power_of_two(-(-row.plan.capacity // WORD)))

    def count(self) -> None:
        """Note each word's survivors, and how many come before it."""
        row, total = self._row, Variable(constant(0, I32))

        def note(i: Value | int, word: Value) -> None:
            n_used = clip(row.model.n_rep - word * WORD, 0, WORD).astype(U64)
            retired = row.retired.small_word(minimum(word, (row.plan.capacity - 1) // WORD))
            survivors, entry = ((1 << n_used) - 1).astype(U32) & ~retired, self._words[i]
            entry.before, entry.first, entry.survivors = total.value, word * WORD, survivors
            total.value += population(survivors).view(I32)

        if len(self._order) <= _WRITTEN_OUT:
            for i, word in enumerate(self._order):
                note(i, constant(word, I32))
        else:
            with for_each(len(self._order)) as j:
                note(j, table(self._order)[j])

    def draw(self, slot: Value) -> Value:
        row, words, i = self._row, self._words, constant(0, I32)
        rank = _uniform_below(row, Purpose.PARENT, slot, row.model.n_rep - row.run.n_low)
        if len(self._order) <= _WRITTEN_OUT:
            i = sum(((words[j].before <= rank).astype(I32) for j in range(1, len(self._order))), i)
        else:
            for step in 2 ** np.arange(len(self._order).bit_length() - 1)[::-1]:
                i = select(words[i + step].before <= rank, i + step, i)
        return words[i].first + _nth_bit(words[i].survivors, rank - words[i].before)


def _nth_bit(bits: Value, n: Value) -> Value:
    """The position of the set bit that has `n` others below it."""
    first, rest = constant(0, U32), n.view(U32)
    for start in (8, 16, 24):
        below = population(bits & 2**start - 1)
        further = below <= n.view(U32)
        first, rest = select(further, start, first), select(further, n.view(U32) - below, rest)
    return (first + table(_IN_A_BYTE)[(bits >> first & 255) * 8 + (rest & 7)].astype(U32)).view(I32)


def _uniform_below(row: Row, purpose: Purpose, slot: Value, n: Value, later: int = 0) -> Value:
    """As `noise.uniform_below`."""
    zero, wide = constant(0, U32), n.astype(U64)
    high, low = (
        x.astype(U64) for x in halves(threefry(*row.address(purpose, slot, later), zero, zero), U32)
    )
    return (high * wide + (low * wide >> 32) >> 32).astype(I32)
