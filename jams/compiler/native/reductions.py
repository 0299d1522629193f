"""Sums, extremes and their running forms, and sorting."""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jams.compiler.native.arrays import Array, Values, built, loaded
from jams.compiler.native.code import Unsupported
from jams.compiler.native.elementwise import in_total_order
from jams.compiler.native.values import BOOL, Value, constant, select

Combine = Callable[[Value, Value], Value]


def reduce(combine: Combine, x: Array, *, axes: tuple[int, ...]) -> Values:
    return _along(x, axes, lambda row: functools.reduce(combine, row))


def accumulate(combine: Combine, x: Array, *, axis: int, reverse: bool) -> Values:
    found = loaded(x).copy()
    rows = np.moveaxis(found, axis, -1)[..., :: -1 if reverse else 1]
    for at in np.ndindex(rows.shape[:-1]):
        rows[at] = [*itertools.accumulate(rows[at], combine)]
    return found


def position(beats: Combine, x: Array, *, axes: tuple[int, ...], index_dtype: Any) -> Values:
    """The position of the first NaN, or else of the first entry that no other beats."""

    def of_row(row: Values) -> Value:
        best, found = row[0], constant(0, np.dtype(index_dtype))
        for i, value in enumerate(row[1:], 1):
            wins = beats(value, best)
            if value.dtype.kind == "f":
                wins |= (value != value) & (best == best)
            best, found = select(wins, value, best), select(wins, i, found)
        return found

    return _along(x, axes, of_row)


def sort(*arrays: Array, dimension: int, num_keys: int) -> list[Values]:
    """A stable sort, which swaps neighbours that are out of order."""
    found = [loaded(x).copy() for x in arrays]
    moved = [np.moveaxis(x, dimension, -1) for x in found]
    *batch, n = moved[0].shape
    for at, sweep in itertools.product(np.ndindex(*batch), range(n)):
        rows = [x[at] for x in moved]
        for i in range(sweep % 2, n - 1, 2):
            swap = constant(False, BOOL)
            for row in reversed(rows[:num_keys]):
                a, b = map(_sorting_key, row[i : i + 2])
                swap = (b < a) | (b == a) & swap
            for row in rows:
                a, b = row[i : i + 2]
                row[i], row[i + 1] = select(swap, b, a), select(swap, a, b)
    return found


def _sorting_key(x: Value) -> Value:
    """-0 ties with 0, and every NaN comes last."""
    return in_total_order(select(x != x, np.nan, x + 0)) if x.dtype.kind == "f" else x


def _along(x: Array, axes: tuple[int, ...], function: Callable[[Values], Value]) -> Values:
    if any(x.shape[axis] == 0 for axis in axes):
        raise Unsupported("it reduces an empty array")
    rows = np.moveaxis(loaded(x), sorted(axes), range(-len(axes), 0))
    return built(rows.shape[: rows.ndim - len(axes)], lambda at: function(rows[(*at, ...)].ravel()))


argmax, argmin = (functools.partial(position, beats) for beats in (operator.gt, operator.lt))
