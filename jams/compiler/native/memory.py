"""Loads and stores: flat buffers, scratch space on the stack, and records with named fields.

No index is checked here. Whoever computes one from a user's values must clip it first.
"""

import copy
import hashlib
from typing import Any

import numpy as np

from jams.compiler.native.code import current
from jams.compiler.native.values import (
    BOOL,
    I32,
    I64,
    U8,
    Operand,
    Value,
    as_value,
    constant,
    maximum,
    type_of,
    typed,
)

Index = Value | int

CELL = 16  # Bytes that stay together when records are interleaved.
_CACHE_LINE = 64


class Buffer:
    """A flat array that all lanes share. An index that varies reads an entry for each lane."""

    def __init__(self, pointer: str, dtype: np.dtype, *, read_only: bool = False) -> None:
        self.pointer, self.dtype, self._read_only = pointer, dtype, read_only

    def __getitem__(self, index: Index) -> Value:
        index = _wide(index)
        if index.varying and current().width > 1:
            return _gather(self.pointer, self.dtype, index)
        found = _load(self._address(index), self.dtype, read_only=self._read_only)
        return Value(found.text, self.dtype, index.varying)

    def __setitem__(self, index: Index, value: Operand) -> None:
        _store(self._address(_wide(index)), as_value(value, self.dtype))

    def after(self, n: Value) -> "Buffer":
        """The buffer without its first `n` entries. `n` must be the same in all lanes."""
        return Buffer(self._address(_wide(n)), self.dtype, read_only=self._read_only)

    def update(self, index: Index, how: str, value: Operand, *, atomic: bool) -> Value:
        """Apply "add" or "max" to an integer. Returns what it was before."""
        value = as_value(value, self.dtype)
        if atomic:
            address = self._address(_wide(index))
            text = f'atomicrmw {how} ptr {address}, {typed(value)} syncscope("device") monotonic'
            return Value(current().result(text), self.dtype)
        old = self[index]
        self[index] = old + value if how == "add" else maximum(old, value)
        return old

    def _address(self, index: Value) -> str:
        return _offset(self.pointer, type_of(_stored(self.dtype)), index)


def table(entries: np.ndarray) -> Buffer:
    """Constants in memory."""
    data = np.ascontiguousarray(entries).tobytes()
    name, text = "@t" + hashlib.sha256(data).hexdigest()[:16], "\\" + data.hex("\\")
    current().declarations[name] = (
        f'{name} = private constant [{len(data)} x i8] c"{text}", align 8'
    )
    return Buffer(name, entries.dtype, read_only=True)


class Scratch:
    """An array on the stack, of which each lane has its own."""

    def __init__(self, dtype: np.dtype, size: int) -> None:
        self.dtype, self._width = dtype, current().width
        self._type = type_of(_stored(dtype), True)
        self._pointer = current().allocate(self._type, size)

    def __getitem__(self, index: Index) -> Value:
        index = _wide(index)
        if index.varying and self._width > 1:
            lanes = ", ".join(f"i32 {lane}" for lane in range(self._width))
            place = index.astype(I32) * self._width + Value(f"<{lanes}>", I32, True)
            return _gather(self._pointer, self.dtype, place)
        return _load(_offset(self._pointer, self._type, index), self.dtype, varying=True)

    def __setitem__(self, index: Index, value: Operand) -> None:
        address = _offset(self._pointer, self._type, _wide(index))
        _store(address, as_value(value, self.dtype), varying=True)

    def after(self, n: Value) -> "Scratch":
        """As for a `Buffer`."""
        rest = copy.copy(self)
        rest._pointer = _offset(self._pointer, self._type, _wide(n))
        return rest

    def of_lane(self, lane: Value) -> "Lane":
        return Lane(Buffer(self._pointer, self.dtype), self._width, lane)


class Lane:
    """One lane's entries of a `Scratch`, for code that works on single numbers."""

    def __init__(self, buffer: Buffer, width: int, lane: Value) -> None:
        self._buffer, self._width, self._lane = buffer, width, _wide(lane)

    def __getitem__(self, index: int) -> Value:
        return self._buffer[self._lane + index * self._width]

    def __setitem__(self, index: int, value: Operand) -> None:
        self._buffer[self._lane + index * self._width] = value


class Record:
    """Memory with the layout of a NumPy dtype, so that the host can read it with `view`.

    A field is an attribute, and an entry of an array is an item: `row.slots[i].time += 1`. Records
    can be interleaved in units of one `CELL`, and `stride` is then the distance between a record's
    cells. The same field of neighbouring threads is then contiguous, so that a GPU reads it in one
    access.
    """

    _pointer: str
    _dtype: np.dtype
    _offset: Value
    _stride: Value | None

    def __init__(
        self, pointer: str, dtype: np.dtype, offset: Index = 0, stride: Value | None = None
    ) -> None:
        vars(self).update(_pointer=pointer, _dtype=dtype, _offset=_wide(offset), _stride=stride)

    def __getattr__(self, name: str) -> Any:
        return self[name]

    def __setattr__(self, name: str, value: Operand) -> None:
        self[name] = value

    def __getitem__(self, key: str | Index) -> Any:
        dtype, offset = self._part(key)
        if dtype.names is None and dtype.subdtype is None:
            return _load(self._address(offset), dtype)
        return Record(self._pointer, dtype, offset, self._stride)

    def __setitem__(self, key: str | Index, value: "Operand | Record") -> None:
        dtype, offset = self._part(key)
        if not isinstance(value, Record):
            _store(self._address(offset), as_value(value, dtype))
            return
        code = current()
        for start in range(0, dtype.itemsize, CELL):  # A record that is copied fills whole cells.
            cell = code.result(f"load <4 x i32>, ptr {value._address(value._offset + start)}")
            code.write(f"store <4 x i32> {cell}, ptr {self._address(offset + start)}")

    def lanes(self, first: Index) -> Value:
        """An array's entries from `first` on, one to a lane. If interleaved, they fit in a cell."""
        dtype, offset = self._part(first)
        return _load(self._address(offset), dtype, varying=True)

    def set_lanes(self, first: Index, values: Value) -> None:
        _store(self._address(self._part(first)[1]), values, varying=True)

    def prefetch(self, first: Index, n: int = 1) -> None:
        """Have a CPU bring `n` entries of an array into its cache. They need not exist."""
        code, name, (dtype, offset) = current(), "@llvm.prefetch.p0", self._part(first)
        code.declarations[name] = f"declare void {name}(ptr, i32, i32, i32)"
        for start in range(0, n * dtype.itemsize, _CACHE_LINE):
            code.write(
                f"call void {name}(ptr {self._address(offset + start)}, i32 0, i32 3, i32 1)"
            )

    def as_array_of(self, dtype: np.dtype) -> "Record":
        whole = np.dtype((dtype, (self._dtype.itemsize // dtype.itemsize,)))
        return Record(self._pointer, whole, self._offset, self._stride)

    def _part(self, key: str | Index) -> tuple[np.dtype, Value]:
        if isinstance(key, str):
            fields: Any = self._dtype.fields
            dtype, offset = fields[key][:2]
            return dtype, self._offset + offset
        return self._dtype.base, self._offset + _wide(key) * self._dtype.base.itemsize

    def _address(self, offset: Value) -> str:
        if self._stride is not None:
            offset = (offset >> (CELL.bit_length() - 1)) * self._stride + (offset & (CELL - 1))
        return _offset(self._pointer, "i8", offset)


def record_at(buffer: Buffer, dtype: np.dtype, index: Value, n: Value | None = None) -> Record:
    """One of the records in a buffer. With `n`, there are so many, and they are interleaved."""
    size, stride = (dtype.itemsize, None) if n is None else (CELL, _wide(n) * CELL)
    return Record(_offset(buffer.pointer, "i8", _wide(index) * size), dtype, 0, stride)


def _stored(dtype: np.dtype) -> np.dtype:
    return U8 if dtype == BOOL else dtype


def _wide(index: Index) -> Value:
    return index.astype(I64) if isinstance(index, Value) else constant(index, I64)


def _offset(pointer: str, type_: str, index: Value) -> str:
    if index.number == 0:
        return pointer
    return current().pure(f"getelementptr inbounds {type_}, ptr {pointer}, i64 {index.text}")


def _load(address: str, dtype: np.dtype, varying: bool = False, read_only: bool = False) -> Value:
    code, stored = current(), _stored(dtype)
    text = f"load {type_of(stored, varying)}, ptr {address}, align {_alignment(stored, varying)}"
    return Value(code.pure(text) if read_only else code.result(text), stored, varying).astype(dtype)


def _store(address: str, value: Value, varying: bool = False) -> None:
    value = value.astype(_stored(value.dtype))
    current().write(
        f"store {typed(value, varying)}, ptr {address}, align {_alignment(value.dtype, varying)}"
    )


def _alignment(dtype: np.dtype, varying: bool) -> int:
    return min(dtype.itemsize * (current().width if varying else 1), CELL)


def _gather(pointer: str, dtype: np.dtype, index: Value) -> Value:
    code, stored = current(), _stored(dtype)
    lanes, pointers, mask = type_of(stored, True), f"<{code.width} x ptr>", type_of(BOOL, True)
    kind = f"{'f' if stored.kind == 'f' else 'i'}{8 * stored.itemsize}"
    name = f"@llvm.masked.gather.v{code.width}{kind}.v{code.width}p0"
    code.declarations[name] = f"declare {lanes} {name}({pointers}, i32, {mask}, {lanes})"
    addresses = code.pure(f"getelementptr {type_of(stored)}, ptr {pointer}, {typed(index)}")
    arguments = (
        f"{pointers} {addresses}, i32 {stored.itemsize}, {mask} splat (i1 1), {lanes} poison"
    )
    return Value(code.result(f"call {lanes} {name}({arguments})"), stored, True).astype(dtype)
