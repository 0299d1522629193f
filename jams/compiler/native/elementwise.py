"""JAX's elementwise primitives for single values. They match XLA in all edge cases."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from jams.compiler.native import exponentials, special, trigonometry
from jams.compiler.native.exponentials import exponent_and_mantissa, floor, scaled, sqrt, with_sign
from jams.compiler.native.flow import Variable, in_any_lane, loop
from jams.compiler.native.values import (
    BOOL,
    Value,
    constant,
    fma,
    intrinsic,
    maximum,
    minimum,
    n_bits,
    population,
    select,
    signed,
    unsigned,
)


def add(a: Value, b: Value) -> Value:
    return a | b if a.dtype == BOOL else a + b


def multiply(a: Value, b: Value) -> Value:
    return a & b if a.dtype == BOOL else a * b


def larger(a: Value, b: Value) -> Value:
    """The maximum, which is NaN if either value is."""
    return select(b != b, b, maximum(a, b)) if a.dtype.kind == "f" else maximum(a, b)


def smaller(a: Value, b: Value) -> Value:
    """The minimum, which is NaN if either value is."""
    return select(b != b, b, minimum(a, b)) if a.dtype.kind == "f" else minimum(a, b)


def in_total_order(x: Value) -> Value:
    """An integer that is ordered as x is. -0 comes before 0, and NaN lies beyond the infinities."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(signed(x.dtype))
    return bits ^ (bits >> n_bits(x.dtype) - 1) & np.iinfo(bits.dtype).max


def _divide(a: Value, b: Value) -> Value:
    if a.dtype.kind == "f":
        return a / b
    return select(b == 0, -1, a / _safe_divisor(a, b))


def _remainder(a: Value, b: Value) -> Value:
    if a.dtype.kind == "f":
        return _float_remainder(a, b)
    return select(b == 0, a, a % _safe_divisor(a, b))


def _safe_divisor(a: Value, b: Value) -> Value:
    """1 in place of a divisor that would make the processor trap."""
    traps = b == 0
    if a.dtype.kind == "i":
        traps |= (a == np.iinfo(a.dtype).min) & (b == -1)
    return select(traps, 1, b)


def _float_remainder(a: Value, b: Value) -> Value:
    """The exact remainder, by long division.

    Each iteration removes up to 20 bits of the quotient.
    """
    size, valid = abs(b), (abs(a) < np.inf) & (abs(b) > 0)
    rest = Variable(select(valid, abs(a), np.nan), varying=True)
    with loop() as leave_if:
        r = rest.value
        leave_if(~in_any_lane(goes_on := r >= size))
        gap = exponent_and_mantissa(r)[0] - exponent_and_mantissa(size)[0]
        shift = exponentials.nearest_integer(maximum(gap - 20, 0))
        step = scaled(scaled(size, shift >> 1), shift - (shift >> 1))
        quotient = floor(r / step)
        quotient = select(fma(-quotient, step, r).view(signed(a.dtype)) < 0, quotient - 1, quotient)
        rest.value = select(goes_on, fma(-quotient, step, r), r)
    return with_sign(rest.value, a)


def _shift(how: Callable[[Value, Value], Value]) -> Callable[[Value, Value], Value]:
    def shifted(x: Value, n: Value) -> Value:
        bits, n = x.view(unsigned(x.dtype)), n.view(unsigned(x.dtype))
        return select(n < n_bits(x.dtype), how(bits, n), 0).view(x.dtype)

    return shifted


def _shift_with_sign(x: Value, n: Value) -> Value:
    n = minimum(n.view(unsigned(x.dtype)), n_bits(x.dtype) - 1)
    return (x.view(signed(x.dtype)) >> n.view(signed(x.dtype))).view(x.dtype)


def _integer_power(x: Value, y: int) -> Value:
    if y < 0:
        return _divide(constant(1, x.dtype), _integer_power(x, -y))
    if y < 2:
        return x if y else constant(1, x.dtype)
    even = _integer_power(x * x, y // 2)
    return x * even if y % 2 else even


def _power(x: Value, y: Value) -> Value:
    """As in XLA, the usual constant exponents become roots and products."""
    if y.number in (-1, 2, 3):
        return _integer_power(x, int(y.number))
    if y.number in (0.5, -0.5):
        root = select(x == -np.inf, np.inf, abs(sqrt(x)))
        return root if y.number > 0 else 1 / root
    return exponentials.power(x, y.astype(x.dtype))


def _sign(x: Value) -> Value:
    if x.dtype.kind == "f":
        return select((x > 0) | (x < 0), with_sign(1, x), x)
    return (x > 0).astype(x.dtype) - (x < 0).astype(x.dtype)


def _round(x: Value, rounding_method: lax.RoundingMethod) -> Value:
    to_even = rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN
    return intrinsic("roundeven" if to_even else "round", x)


def _next_after(x: Value, toward: Value) -> Value:
    bits = x.view(signed(x.dtype))
    moved = select((x < toward) == (x > 0), bits + 1, bits - 1).view(x.dtype)
    moved = select(x == 0, with_sign(np.finfo(x.dtype).smallest_subnormal, toward), moved)
    return select((x != x) | (toward != toward), np.nan, select(x == toward, toward, moved))


def select_n(which: Value, *cases: Value) -> Value:
    found = cases[0]
    for i, case in enumerate(cases[1:], 1):
        found = select(which if which.dtype == BOOL else which >= i, case, found)
    return found


def _named(module: Any, names: str) -> dict[str, Callable[..., Value]]:
    return {name: getattr(module, name) for name in names.split()}


# These take dozens of instructions, so for an array they go into a loop and are not unrolled.
EXPENSIVE: dict[str, Callable[..., Value]] = {
    **_named(exponentials, "exp exp2 expm1 log log2 log1p cbrt logistic"),
    **_named(exponentials, "sinh cosh tanh asinh acosh atanh"),
    **_named(trigonometry, "sin cos tan asin acos atan atan2"),
    **_named(special, "erf erfc erf_inv lgamma"),
}
CHEAP: dict[str, Callable[..., Value]] = {
    **_named(operator, "sub neg abs eq ne lt le gt ge xor"),
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "add": add,
    "add_any": add,
    "mul": multiply,
    "div": _divide,
    "rem": _remainder,
    "max": larger,
    "min": smaller,
    "clamp": lambda low, x, high: smaller(larger(x, low), high),
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "fma": fma,
    "fmuladd": fma,
    "pow": _power,
    "integer_pow": _integer_power,
    "sqrt": sqrt,
    "rsqrt": lambda x: 1 / sqrt(x),
    "floor": floor,
    "ceil": lambda x: intrinsic("ceil", x),
    "round": _round,
    "sign": _sign,
    "is_finite": lambda x: abs(x) < np.inf,
    "nextafter": _next_after,
    "lt_to": lambda a, b: in_total_order(a) < in_total_order(b),
    "le_to": lambda a, b: in_total_order(a) <= in_total_order(b),
    "shift_left": _shift(operator.lshift),
    "shift_right_logical": _shift(operator.rshift),
    "shift_right_arithmetic": _shift_with_sign,
    "population_count": population,
    "clz": lambda x: intrinsic("ctlz", x, flag="false"),
}
