"""Branches, loops, and the variables that outlive them.

The body of a `with` statement runs once in Python, and writes the code that may run many times:

    total = Variable(constant(0, I32))
    with for_each(n) as i, when(i % 2 == 0):
        total.value += i
"""

import contextlib
from collections.abc import Callable, Iterator

from jams.compiler.native.code import current
from jams.compiler.native.values import (
    BOOL,
    I32,
    U64,
    Operand,
    Value,
    as_value,
    constant,
    instruction,
    lowest_bit,
    type_of,
    typed,
)


class Variable:
    def __init__(self, start: Value, *, varying: bool = False) -> None:
        self._dtype, self._varying = start.dtype, varying or start.varying
        self._type = type_of(self._dtype, self._varying)
        self._pointer = current().allocate(self._type)
        self.value = start

    @property
    def value(self) -> Value:
        name = current().result(f"load {self._type}, ptr {self._pointer}")
        return Value(name, self._dtype, self._varying)

    @value.setter
    def value(self, new: Operand) -> None:
        text = typed(as_value(new, self._dtype), self._varying)
        current().write(f"store {text}, ptr {self._pointer}")


@contextlib.contextmanager
def when(condition: Value) -> Iterator[None]:
    """A branch. The condition must be the same in all lanes."""
    code = current()
    then, other, end = (code.name("b") for _ in range(3))
    code.write(f"br i1 {condition.text}, label %{then}, label %{other}\n{then}:")
    with code.scope():
        yield
    code.write(f"br label %{end}\n{other}:")
    code.write(f"br label %{end}\n{end}:")


@contextlib.contextmanager
def otherwise() -> Iterator[None]:
    """The other branch. It must come directly after a `when`."""
    code = current()
    end = code.lines.pop()
    assert end.startswith("br label"), "`otherwise` must follow `when`"
    with code.scope():
        yield
    code.write(end)


@contextlib.contextmanager
def loop() -> Iterator[Callable[[Value], None]]:
    """A loop. It yields a function that leaves the loop if its argument is true."""
    code = current()
    top, end = code.name("b"), code.name("b")

    def leave_if(condition: Value) -> None:
        rest = code.name("b")
        code.write(f"br i1 {condition.text}, label %{end}, label %{rest}\n{rest}:")

    code.write(f"br label %{top}\n{top}:")
    with code.scope():
        yield leave_if
    code.write(f"br label %{top}\n{end}:")


@contextlib.contextmanager
def for_each(n: Value | int) -> Iterator[Value]:
    """A loop over the integers from 0 up to `n`."""
    counter = Variable(constant(0, n.dtype if isinstance(n, Value) else I32))
    with loop() as leave_if:
        leave_if((i := counter.value) >= n)
        yield i
        counter.value = i + 1


@contextlib.contextmanager
def for_each_bit(bits: Value) -> Iterator[Value]:
    """A loop over the positions of the bits that are set, starting with the lowest."""
    rest = Variable(bits)
    with loop() as leave_if:
        leave_if((now := rest.value) == 0)
        rest.value = now & (now - 1)
        yield lowest_bit(now).astype(I32)


def as_bits(mask: Value) -> Value:
    """The mask as an integer with a bit for each lane."""
    code = current()
    if code.width == 1:
        return Value(mask.text, BOOL).astype(U64)
    bits = code.pure(f"bitcast {typed(mask, True)} to i{code.width}")
    if code.width == 64:
        return Value(bits, U64)
    return instruction(f"zext i{code.width} {bits} to i64", U64, False)


def as_mask(bits: Value) -> Value:
    """The inverse of `as_bits`."""
    code = current()
    text = bits.text if code.width == 64 else code.pure(f"trunc {typed(bits)} to i{code.width}")
    return instruction(f"bitcast i{code.width} {text} to {type_of(BOOL, True)}", BOOL, True)


def least_of_lanes(x: Value) -> Value:
    """The minimum over the lanes, none of which may be NaN."""
    code, number = current(), type_of(x.dtype)
    name = f"@llvm.vector.reduce.fmin.v{code.width}f{8 * x.dtype.itemsize}"
    code.declarations[name] = f"declare {number} {name}({type_of(x.dtype, True)})"
    return instruction(f"call nnan nsz {number} {name}({typed(x, True)})", x.dtype, False)


def among_active(mask: Value) -> Value:
    active = current().active
    return mask if active is None else mask & active


def in_any_lane(mask: Value) -> Value:
    """Whether the mask is true in any active lane."""
    return as_bits(among_active(mask)) != 0
