"""Reads and writes at computed indices.

As in XLA, an index that is out of range is clipped, or else its read is filled and its write
dropped. Only a clipped index ever becomes an address, and a write is a choice between values.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jax import lax

from jams.compiler.native.arrays import (
    Array,
    Table,
    Values,
    as_index,
    built,
    each,
    in_memory,
    loaded,
    rearranged,
)
from jams.compiler.native.code import Unsupported
from jams.compiler.native.values import BOOL, I32, Value, constant, select

Axes = tuple[int, ...]
Combine = Callable[[Value, Value], Value]

_MODES = lax.GatherScatterMode
# A read from more entries than this goes through memory, and not through selections.
_MOST_CHOICES = 12
_TRUE, _ZERO = constant(True, BOOL), constant(0, I32)


def window(x: Array, starts: Sequence[Value], sizes: Axes) -> Array:
    """The part of these sizes that begins at `starts`, moved to lie within the array."""
    lasts = [n - size for n, size in zip(x.shape, sizes, strict=True)]
    starts = [as_index(i, n) if n else _ZERO for i, n in zip(starts, lasts, strict=True)]
    known = tuple(
        slice(None) if i.number is None else slice(i.number, i.number + size)
        for i, size in zip(starts, sizes, strict=True)
    )
    x = rearranged(x, lambda x: x[known])
    computed = {axis: i for axis, i in enumerate(starts) if i.number is None}
    if not computed or 0 in sizes:
        return rearranged(x, lambda x: x[tuple(map(slice, sizes))])
    n_choices = math.prod(lasts[axis] + 1 for axis in computed)
    if n_choices > _MOST_CHOICES or (isinstance(x, Table) and n_choices > 4):
        whole, strides = in_memory(x)
        offset = sum(i * strides[axis] for axis, i in computed.items())
        return built(sizes, lambda at: whole.buffer[offset + int(whole.places[at])])
    x = loaded(x)
    for axis, i in computed.items():
        choices = [x.take(range(j, j + sizes[axis]), axis) for j in range(lasts[axis] + 1)]
        x = choices[0]
        for j, choice in enumerate(choices[1:], 1):
            x = each(select, i == j, choice, x)
    return x


def dynamic_slice(x: Array, *starts: Array, slice_sizes: Axes) -> Array:
    return window(x, [loaded(i)[()] for i in starts], slice_sizes)


def dynamic_update_slice(x: Array, update: Array, *starts: Array) -> Values:
    found = loaded(x).copy()
    _write(found, [loaded(i)[()] for i in starts], loaded(update), lambda old, new: new, _TRUE)
    return found


def gather(
    x: Array,
    indices: Array,
    *,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Axes,
    mode: Any,
    fill_value: Any,
) -> Values:
    axes, indices = dimension_numbers, loaded(indices)
    batching = zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True)
    dropped = (*axes.collapsed_slice_dims, *axes.operand_batching_dims)
    kept = tuple(n for axis, n in enumerate(slice_sizes) if axis not in dropped)
    found = built((*indices.shape[:-1], *kept), lambda _: _ZERO)
    for at, starts in _starts(indices, len(x.shape), axes.start_index_map, dict(batching), mode):
        part = loaded(window(x, starts, slice_sizes)).reshape(kept)
        if mode == _MODES.FILL_OR_DROP and part.size:
            fill = constant(fill_value, part.flat[0].dtype)
            part = each(select, _fits(starts, slice_sizes, x.shape), part, fill)
        found[(*at, ...)] = part
    return np.moveaxis(found, range(indices.ndim - 1, found.ndim), axes.offset_dims)


def scatter(
    x: Array,
    indices: Array,
    updates: Array,
    combine: Combine,
    axes: lax.ScatterDimensionNumbers,
    mode: Any,
) -> Values:
    """Updates to one entry are made in their order."""
    found, indices, updates = loaded(x).copy(), loaded(indices), loaded(updates)
    updates = np.moveaxis(updates, axes.update_window_dims, range(indices.ndim - 1, updates.ndim))
    batching = zip(axes.operand_batching_dims, axes.scatter_indices_batching_dims, strict=True)
    inserted, indexed = (
        (*axes.inserted_window_dims, *axes.operand_batching_dims),
        axes.scatter_dims_to_operand_dims,
    )
    for at, starts in _starts(indices, found.ndim, indexed, dict(batching), mode):
        update = np.expand_dims(updates[(*at, ...)], inserted)
        happens = _TRUE if mode == _MODES.CLIP else _fits(starts, update.shape, found.shape)
        _write(found, starts, update, combine, happens)
    return found


def _starts(
    indices: Values, ndim: int, indexed: Sequence[int], batching: dict[int, int], mode: Any
) -> Iterator[tuple[Axes, list[Value]]]:
    """Each position in a batch of indices, with the corner of its window."""
    if mode not in (_MODES.CLIP, _MODES.FILL_OR_DROP, _MODES.PROMISE_IN_BOUNDS):
        raise Unsupported(f"it indexes with {mode}")
    for at in np.ndindex(indices.shape[:-1]):
        starts = dict(zip(indexed, indices[at], strict=True))
        starts |= {axis: constant(at[i], I32) for axis, i in batching.items()}
        yield at, [starts.get(axis, _ZERO) for axis in range(ndim)]


def _fits(starts: Sequence[Value], sizes: Axes, shape: Axes) -> Value:
    inside = (
        (i >= 0) & (i <= min(n - size, np.iinfo(i.dtype).max))
        for i, size, n in zip(starts, sizes, shape, strict=True)
    )
    return functools.reduce(operator.and_, inside, _TRUE)


def _write(
    x: Values, starts: Sequence[Value], update: Values, combine: Combine, happens: Value
) -> None:
    """Try every corner that the window could have."""
    lasts = [n - size for n, size in zip(x.shape, update.shape, strict=True)]
    starts = [as_index(i, n) for i, n in zip(starts, lasts, strict=True)]
    corners = [
        range(n + 1) if i.number is None else [i.number] for i, n in zip(starts, lasts, strict=True)
    ]
    place = _ZERO
    for i, n in zip(starts, x.shape, strict=True):
        place = place * n + i
    place = select(happens, place, -1)
    for corner in itertools.product(*corners) if update.size else ():
        here = place == (np.ravel_multi_index(corner, x.shape) if corner else 0)
        for at in np.ndindex(update.shape):
            entry = tuple(map(operator.add, corner, at))
            x[entry] = select(here, combine(x[entry], update[at]), x[entry])
