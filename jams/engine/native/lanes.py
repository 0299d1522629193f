"""The replicas that are being stepped. A CPU has a vector of lanes, and a GPU's thread has one."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jams.compiler.native.code import current
from jams.compiler.native.elementwise import larger
from jams.compiler.native.flow import as_bits, as_mask, for_each_bit
from jams.compiler.native.memory import Scratch
from jams.compiler.native.values import I32, I64, U32, Value, constant
from jams.engine.kernels.noise import Purpose
from jams.engine.native import prefetch, records, runs
from jams.engine.native.model import Model
from jams.engine.native.rows import Row, read_leaves, write, write_leaves
from jams.engine.request.chain import Place

_ROW, _SLOT, _FIRST_TIME, _TIME, _PLACE = range(5)
_MAX_LEVEL, _BAR = range(2)


class Lanes:
    """An idle lane also steps, from whatever state it holds. Its results are never read."""

    def __init__(self, model: Model, width: int, row_at: Callable[[Value], Row]) -> None:
        self._model, self._width, self._row_at = model, width, row_at
        with current().changed(width=width):
            self._counts, self._levels = _zeros(I32, 5), _zeros(model.real, 2)
            self._key = _zeros(U32, 2)
            self._point = [
                _zeros(x.dtype, x.size) for x in jax.tree.leaves(model.plan.chain.point_like)
            ]

    def load(self, lane: Value, index: Value) -> None:
        """Give a lane the next replica that waits in a row."""
        row = self._row_at(index)
        slot = runs.take_waiting(row)
        if prefetch.pays(row.plan):
            prefetch.while_moving(row, slot)
        counts, levels, key = (x.of_lane(lane) for x in (self._counts, self._levels, self._key))
        counts[_ROW], counts[_SLOT] = index, slot
        counts[_FIRST_TIME] = counts[_TIME] = row.slots[slot].time
        levels[_MAX_LEVEL], levels[_BAR] = row.slots[slot].max_level, row.run.threshold
        key[0], key[1] = row.address(Purpose.STEP, slot)
        write_leaves([x.of_lane(lane) for x in self._point], row.point(slot))

    def step(self, busy: Value) -> Value:
        """All lanes take one step. Returns the busy ones that stop there; see `goes_on`."""
        code, model = current(), self._model
        with code.changed(width=self._width), code.scope(), code.changed(active=as_mask(busy)):
            time, key = self._counts[_TIME], (self._key[0], self._key[1])
            point, level, place = model.step(self._read_point(self._point), key, time)
            max_level = larger(self._levels[_MAX_LEVEL], level)
            write_leaves(self._point, point)
            self._counts[_TIME], self._counts[_PLACE] = time + 1, place
            self._levels[_MAX_LEVEL] = max_level
            below = (place == Place.BETWEEN) & (max_level <= self._levels[_BAR])
            stopped = busy & ~as_bits(below & (time + 1 < model.max_path_length))
        if model.plan.record.paths:
            with for_each_bit(busy) as lane:
                counts, state = self._counts.of_lane(lane), self._point_in(lane).state
                records.note_state(self._row_at(counts[_ROW]), counts[_SLOT], counts[_TIME], state)
        return stopped

    def unload(self, lane: Value) -> Value:
        """Put a lane's replica back into its slot, after at least one step. Returns its row."""
        counts, max_level = self._counts.of_lane(lane), self._levels.of_lane(lane)[_MAX_LEVEL]
        index, slot = counts[_ROW], counts[_SLOT]
        row = self._row_at(index)
        write(row.slots[slot].point, self._point_in(lane))
        row.run.n_steps += (counts[_TIME] - counts[_FIRST_TIME]).astype(I64)
        runs.take_back(row, slot, counts[_TIME], max_level, counts[_PLACE])
        return index

    def _point_in(self, lane: Value) -> Any:
        return self._read_point([x.of_lane(lane) for x in self._point])

    def _read_point(self, leaves: list[Any]) -> Any:
        return read_leaves(leaves, self._model.plan.chain.point_like)


def _zeros(dtype: np.dtype, size: int) -> Scratch:
    scratch = Scratch(dtype, size)
    for i in range(size):
        scratch[i] = constant(0, dtype)
    return scratch
