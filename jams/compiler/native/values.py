"""One number in native code, or one for each lane, with Python's operators.

The operators are LLVM's instructions. `elementwise.py` adds XLA's meaning where the two differ,
as for a division by zero or a shift past the width.
"""

import operator
import struct
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from jams.compiler.native.code import current

BOOL, U8, F32, F64 = map(np.dtype, ("?", "u1", "f4", "f8"))
I32, U32, I64, U64 = map(np.dtype, ("i4", "u4", "i8", "u8"))
U128 = np.dtype("V16")  # NumPy has no such integer, so its raw bytes stand for it.

Operand: TypeAlias = "Value | float | np.generic"

_COMPARISONS = {name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")}
_FOLDED = {"add": operator.add, "sub": operator.sub, "mul": operator.mul}
_FOLDED |= {"and": operator.and_, "or": operator.or_, "xor": operator.xor}
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "or": 0, "xor": 0, "shl": 0, "lshr": 0, "ashr": 0}


def _operators(name: str) -> tuple[Callable[..., "Value"], Callable[..., "Value"]]:
    return (lambda a, b: _arithmetic(name, a, b)), (lambda a, b: _arithmetic(name, b, a))


def _comparison(name: str) -> Callable[..., Any]:
    return lambda a, b: _compare(name, a, b)


class Value:
    """A Python number in an operation takes the dtype of the value that it meets.

    Attributes:
        text: Its name in the code, or the constant that it is.
        varying: Whether it may differ between lanes. If not, it is computed once for all.
        number: Its value, if that is known while the code is written.
    """

    __slots__ = ("dtype", "number", "text", "varying")

    def __init__(
        self, text: str, dtype: np.dtype, varying: bool = False, number: Any = None
    ) -> None:
        self.text, self.dtype, self.varying, self.number = text, dtype, varying, number

    __add__, __radd__ = _operators("add")
    __sub__, __rsub__ = _operators("sub")
    __mul__, __rmul__ = _operators("mul")
    __truediv__, __rtruediv__ = _operators("div")
    __mod__, __rmod__ = _operators("rem")
    __and__, __rand__ = _operators("and")
    __or__, __ror__ = _operators("or")
    __xor__, __rxor__ = _operators("xor")
    __lshift__, __rlshift__ = _operators("shl")
    __rshift__, __rrshift__ = _operators("shr")
    __eq__, __ne__ = _comparison("eq"), _comparison("ne")
    __lt__, __le__ = _comparison("lt"), _comparison("le")
    __gt__, __ge__ = _comparison("gt"), _comparison("ge")

    def __neg__(self) -> "Value":
        if self.dtype.kind != "f":
            return 0 - self
        return instruction(f"fneg {typed(self)}", self.dtype, self.varying)

    def __invert__(self) -> "Value":
        return self ^ -1

    def __abs__(self) -> "Value":
        return intrinsic("fabs", self) if self.dtype.kind == "f" else select(self < 0, -self, self)

    def __bool__(self) -> bool:
        raise TypeError("A value is not known while its code is written: use `when` or `select`.")

    def astype(self, dtype: np.dtype) -> "Value":
        """Convert the value.

        A float that is out of an integer's range is clipped, and NaN becomes 0.
        """
        old = self.dtype
        if dtype == old:
            return self
        if dtype == BOOL:
            return self != 0
        if self.number is not None and old.kind != "f" and dtype.kind != "f":
            return constant(self.number, dtype)
        if old.kind == "f" and dtype.kind != "f":
            return _saturated(self, dtype)
        wider = n_bits(dtype) > n_bits(old)
        if old.kind == "f":
            return _cast("fpext" if wider else "fptrunc", self, dtype)
        if dtype.kind == "f":
            return _cast("sitofp" if old.kind == "i" else "uitofp", self, dtype)
        if n_bits(dtype) == n_bits(old):
            return self.view(dtype)
        return _cast(("sext" if old.kind == "i" else "zext") if wider else "trunc", self, dtype)

    def view(self, dtype: np.dtype) -> "Value":
        """The same bits, read as another dtype."""
        if "f" in (self.dtype.kind, dtype.kind):
            return self if dtype == self.dtype else _cast("bitcast", self, dtype)
        if self.number is not None:
            return constant(self.number, dtype)
        return Value(self.text, dtype, self.varying)


def n_bits(dtype: np.dtype) -> int:
    return 1 if dtype == BOOL else 8 * dtype.itemsize


def unsigned(dtype: np.dtype) -> np.dtype:
    return U128 if dtype.itemsize == 16 else np.dtype(f"u{dtype.itemsize}")


def signed(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"i{dtype.itemsize}")


def type_of(dtype: np.dtype, varying: bool = False) -> str:
    """LLVM's name for the type."""
    name = ("float" if dtype == F32 else "double") if dtype.kind == "f" else f"i{n_bits(dtype)}"
    return f"<{width} x {name}>" if varying and (width := current().width) > 1 else name


def constant(number: Any, dtype: np.dtype) -> Value:
    """An integer that does not fit wraps around."""
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            number = float(dtype.type(number))
        return Value("0x" + struct.pack(">d", number).hex(), dtype, number=number)
    size = 1 << n_bits(dtype)
    offset = size // 2 if dtype.kind == "i" else 0
    number = (int(number) + offset) % size - offset
    return Value(str(number), dtype, number=number)


def as_value(x: Operand, dtype: np.dtype) -> Value:
    if not isinstance(x, Value):
        return constant(x, dtype)
    assert x.dtype == dtype, f"{x.dtype} meets {dtype}"
    return x


def untyped(x: Value, varying: bool) -> str:
    """As an operand of an instruction that is `varying` or not."""
    code = current()
    if x.varying or not varying or code.width == 1:
        return x.text
    if x.number is not None:
        return f"splat ({typed(x)})"
    lanes = type_of(x.dtype, True)
    one = code.pure(f"insertelement {lanes} poison, {typed(x)}, i32 0")
    return code.pure(f"shufflevector {lanes} {one}, {lanes} poison, {_zeros(code.width)}")


def typed(x: Value, varying: bool | None = None) -> str:
    varying = x.varying if varying is None else varying
    return f"{type_of(x.dtype, varying)} {untyped(x, varying)}"


def instruction(text: str, dtype: np.dtype, varying: bool) -> Value:
    return Value(current().pure(text), dtype, varying)


def intrinsic(name: str, *operands: Operand, flag: str = "") -> Value:
    """One of LLVM's own functions, whose operands and value have one type."""
    values, varying = _alike(*operands)
    dtype, code = values[0].dtype, current()
    type_, lanes = type_of(dtype, varying), f"v{code.width}" * (varying and code.width > 1)
    name = f"@llvm.{name}.{lanes}{'f' if dtype.kind == 'f' else 'i'}{n_bits(dtype)}"
    types, flags = [type_] * len(values) + ["i1"] * bool(flag), [f"i1 {flag}"] * bool(flag)
    code.declarations[name] = f"declare {type_} {name}({', '.join(types)})"
    arguments = ", ".join([*(typed(x, varying) for x in values), *flags])
    return instruction(f"call {type_} {name}({arguments})", dtype, varying)


def select(condition: Value, a: Operand, b: Operand) -> Value:
    (a, b), varying = _alike(a, b)
    if condition.number is not None:
        return a if condition.number else b
    varying |= condition.varying
    text = f"select {typed(condition)}, {typed(a, varying)}, {typed(b, varying)}"
    # Without this hint, LLVM may turn it into a branch.
    return instruction(f"{text}, !unpredictable !{{}}", a.dtype, varying)


def minimum(a: Operand, b: Operand) -> Value:
    """It is `a` if either is NaN."""
    return select(_compare("lt", b, a), b, a)


def maximum(a: Operand, b: Operand) -> Value:
    """It is `a` if either is NaN."""
    return select(_compare("gt", b, a), b, a)


def clip(x: Value, low: Operand, high: Operand) -> Value:
    return minimum(maximum(x, low), high)


def fma(a: Operand, b: Operand, c: Operand) -> Value:
    """`a * b + c`, rounded once."""
    return intrinsic("fma", a, b, c)


def population(x: Value) -> Value:
    return intrinsic("ctpop", x)


def lowest_bit(x: Value) -> Value:
    """The position of the lowest bit that is set, or the width of `x` if none is."""
    return intrinsic("cttz", x, flag="false")


def joined(high: Value, low: Value) -> Value:
    """The bits of two numbers in one of twice the width."""
    half = unsigned(high.dtype)
    whole = U128 if half == U64 else np.dtype(f"u{2 * half.itemsize}")
    both = high.view(half).astype(whole) << n_bits(half) | low.view(half).astype(whole)
    current().known["halves", both.text] = high, low
    return both


def halves(both: Value, dtype: np.dtype) -> tuple[Value, Value]:
    """The inverse of `joined`."""
    if not (found := current().known.get(("halves", both.text))):
        found = [x.astype(unsigned(dtype)) for x in (both >> n_bits(dtype), both)]
    return found[0].view(dtype), found[1].view(dtype)


def _alike(*operands: Operand) -> tuple[list[Value], bool]:
    dtype = next(x.dtype for x in operands if isinstance(x, Value))
    values = [as_value(x, dtype) for x in operands]
    return values, any(x.varying for x in values)


def _arithmetic(name: str, a: Operand, b: Operand) -> Value:
    (a, b), varying = _alike(a, b)
    kind = a.dtype.kind
    if kind == "f":
        name = "f" + name
    elif name in ("div", "rem"):
        name = ("s" if kind == "i" else "u") + name
    elif name == "shr":
        name = "ashr" if kind == "i" else "lshr"
    if name in _FOLDED and a.number is not None and b.number is not None:
        return constant(_FOLDED[name](a.number, b.number), a.dtype)
    if name in _NEUTRAL and b.number == _NEUTRAL[name]:
        return a
    if name in ("add", "or") and a.number == 0:
        return b
    if name == "and" and a.dtype == BOOL and (a.number, b.number) != (None, None):
        return select(a, b, 0) if b.number is None else select(b, a, 0)
    return instruction(f"{name} {typed(a, varying)}, {untyped(b, varying)}", a.dtype, varying)


def _compare(name: str, a: Operand, b: Operand) -> Value:
    (a, b), varying = _alike(a, b)
    if a.dtype.kind == "f":
        test = f"fcmp {'u' if name == 'ne' else 'o'}{name}"
    elif a.number is not None and b.number is not None:
        return constant(_COMPARISONS[name](a.number, b.number), BOOL)
    else:
        test = f"icmp {'' if name in ('eq', 'ne') else 's' if a.dtype.kind == 'i' else 'u'}{name}"
    return instruction(f"{test} {typed(a, varying)}, {untyped(b, varying)}", BOOL, varying)


def _cast(name: str, x: Value, dtype: np.dtype) -> Value:
    return instruction(f"{name} {typed(x)} to {type_of(dtype, x.varying)}", dtype, x.varying)


def _saturated(x: Value, dtype: np.dtype) -> Value:
    limits = np.iinfo(dtype)
    inside = _cast("fptosi" if dtype.kind == "i" else "fptoui", x, dtype)
    found = select(x >= limits.max + 1, limits.max, select(x <= limits.min, limits.min, inside))
    return select(x != x, 0, found)


def _zeros(width: int) -> str:
    return f"<{width} x i32> zeroinitializer"
