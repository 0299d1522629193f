"""JAX's arrays, as NumPy arrays of `Value`s.

Slices, reshapes and transposes then cost nothing: NumPy does them while the code is written. A
key, and a complex number, is one unsigned integer that holds both of its halves.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jams.compiler.native.code import Unsupported, current
from jams.compiler.native.flow import Variable, for_each
from jams.compiler.native.memory import Buffer, Scratch, table
from jams.compiler.native.values import I32, U64, U128, Value, clip, constant

Values: TypeAlias = Any  # A NumPy array of dtype `object`, whose entries NumPy's types cannot name.

LARGEST = 4096  # The most entries that an array may have in registers.
_WRITTEN_OUT = 6  # An expensive function of more entries than this is computed in a loop.
_KEYS = ("key<fry>", "key<fry_unrolled>")


class Table(NamedTuple):
    """An array that stays in memory until its entries are needed. It may be of any size."""

    buffer: Buffer | Scratch
    places: np.ndarray  # The positions of its entries in the buffer.

    @classmethod
    def of(cls, buffer: Buffer | Scratch, shape: tuple[int, ...]) -> "Table":
        return cls(buffer, np.arange(np.prod(shape, dtype=int), dtype=np.int32).reshape(shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.places.shape

    @property
    def strides(self) -> list[int] | None:
        """How far apart neighbours lie along each axis, or None if that differs between them."""
        steps = [np.diff(self.places, axis=axis) for axis in range(self.places.ndim)]
        strides = [int(x.flat[0]) if x.size else 0 for x in steps]
        return strides if all(np.all(x == n) for x, n in zip(steps, strides, strict=True)) else None


Array: TypeAlias = Values | Table


def held_as(dtype: Any) -> np.dtype:
    """The dtype of the values that stand for an array's entries."""
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and str(dtype) in _KEYS:
        return U64
    if isinstance(dtype, np.dtype) and dtype.kind == "c":
        return U64 if dtype.itemsize == 8 else U128
    if not isinstance(dtype, np.dtype) or not (dtype.kind in "biu" or dtype in ("f4", "f8")):
        raise Unsupported(f"it computes with {dtype}")
    return dtype


def from_numpy(x: np.ndarray) -> Array:
    if x.size > LARGEST // 16:
        return Table.of(table(x), x.shape)
    return built(x.shape, lambda i: constant(x[i], x.dtype))


def built(shape: tuple[int, ...], entry: Callable[[tuple[int, ...]], Value]) -> Values:
    found = np.empty(_checked(shape), object)
    for index in np.ndindex(shape):
        found[index] = entry(index)
    return found


def loaded(x: Array | Value) -> Values:
    if isinstance(x, Table):
        return built(x.shape, lambda i: x.buffer[int(x.places[i])])
    return built((), lambda _: x) if isinstance(x, Value) else x


def rearranged(x: Array, function: Callable[[np.ndarray], Any]) -> Array:
    """Apply a function of NumPy that only moves entries about."""
    if isinstance(x, Table):
        return Table(x.buffer, np.asarray(function(x.places)))
    return loaded(function(x))


def in_memory(x: Array) -> tuple[Table, list[int]]:
    """The array where a computed index can reach it, and its strides."""
    if isinstance(x, Table) and (strides := x.strides) is not None:
        return x, strides
    x, known = loaded(x), current().known
    if (key := (x.shape, x.flat[0].dtype, *(v.text for v in x.flat))) not in known:
        if all(v.number is not None for v in x.flat):
            buffer: Any = table(np.array([v.number for v in x.flat], x.flat[0].dtype))
        else:
            buffer = Scratch(x.flat[0].dtype, x.size)
            for i, value in enumerate(x.flat):
                buffer[i] = value
        known[key] = Table.of(buffer, x.shape)
    return in_memory(known[key])


def each(function: Callable[..., Any], *arrays: Array | Value) -> Values:
    """Apply a function of single values to arrays that broadcast."""
    operands = np.broadcast_arrays(*map(loaded, arrays))
    return built(operands[0].shape, lambda i: function(*(x[i] for x in operands)))


def each_in_a_loop(function: Callable[..., Value], *arrays: Array | Value) -> Array:
    """`each`, for a function whose code is long."""
    operands = np.broadcast_arrays(*map(loaded, arrays))
    if operands[0].size <= _WRITTEN_OUT:
        return each(function, *operands)
    sources = [_by_counter(x.ravel()) for x in operands]
    with for_each(operands[0].size) as i:
        value = function(*(source(i) for source in sources))
        found = Scratch(value.dtype, operands[0].size)
        found[i] = value
    return Table.of(found, operands[0].shape)


class Variables:
    """An array that a loop carries or a branch sets. Each lane has its own."""

    def __init__(self, start: Array) -> None:
        self._cells = each(lambda x: Variable(x, varying=True), start)

    @property
    def value(self) -> Values:
        return each(lambda cell: cell.value, self._cells)

    @value.setter
    def value(self, new: Array) -> None:
        for cell, x in zip(self._cells.flat, loaded(new).flat, strict=True):
            cell.value = x


def zeros_like(like: Any) -> Values:
    zero = constant(0, held_as(like.dtype))
    return built(like.shape, lambda _: zero)


def as_index(x: Value, last: int) -> Value:
    """Clip x to the range from 0 to `last`."""
    limits = np.iinfo(x.dtype)
    return clip(x, 0, min(last, limits.max)).astype(I32)


def _by_counter(x: Values) -> Callable[[Value], Value]:
    if len({v.text for v in x}) == 1:
        return lambda i: x[0]
    return in_memory(x)[0].buffer.__getitem__


def _checked(shape: tuple[int, ...]) -> tuple[int, ...]:
    if np.prod(shape, dtype=float) > LARGEST:
        raise Unsupported(f"it computes with an array of shape {shape}, which is too large")
    return shape
