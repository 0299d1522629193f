"""Sines, tangents and their inverses, right to a few units in the last place for any argument."""

import functools
import math
from fractions import Fraction

import numpy as np

from jams.compiler.native.exponentials import (
    floor,
    nearest_integer,
    polynomial,
    sqrt,
    two_sum,
    with_sign,
)
from jams.compiler.native.flow import Variable, in_any_lane, when
from jams.compiler.native.memory import table
from jams.compiler.native.values import (
    F32,
    F64,
    I32,
    I64,
    Value,
    clip,
    constant,
    fma,
    intrinsic,
    maximum,
    minimum,
    select,
    signed,
)

# Up to here, subtracting multiples of π/2 in three parts loses no significant digits.
_MODERATE = {F32: 2.0**13, F64: 2.0**26}
_N_TERMS = {F32: 5, F64: 9}
_N_ATAN_TERMS = {F32: 9, F64: 21}
_PI_BITS = 1300  # Enough for the largest float64.


def sin(x: Value) -> Value:
    return select(x == 0, x, _sine(*_reduced(x)))


def cos(x: Value) -> Value:
    quarters, r = _reduced(x)
    return _sine(quarters + 1, r)


def tan(x: Value) -> Value:
    quarters, r = _reduced(x)
    sine, cosine, odd = *_series(r), quarters & 1 == 1
    return select(x == 0, x, select(odd, -cosine, sine) / select(odd, sine, cosine))


def atan2(y: Value, x: Value) -> Value:
    across, up = abs(x), abs(y)
    small, large = minimum(across, up), maximum(across, up)
    ratio = select(small == large, (large != 0).astype(x.dtype), small / large)
    turned = ratio > math.tan(math.pi / 8)  # Then it is measured from the diagonal.
    t = select(turned, (ratio - 1) / (ratio + 1), ratio)
    terms = [(-1) ** n / (2 * n + 1) for n in range(1, _N_ATAN_TERMS[x.dtype] + 1)]
    angle = fma(t * t * t, polynomial(t * t, terms), t)
    angle = select(turned, angle + math.pi / 4, angle)
    angle = select(up > across, math.pi / 2 - angle, angle)
    angle = select(x.view(signed(x.dtype)) < 0, math.pi - angle, angle)
    return select((x != x) | (y != y), np.nan, with_sign(angle, y))


def atan(x: Value) -> Value:
    return atan2(x, constant(1, x.dtype))


def asin(x: Value) -> Value:
    return atan2(x, sqrt((1 - x) * (1 + x)))


def acos(x: Value) -> Value:
    return atan2(sqrt((1 - x) * (1 + x)), x)


def _sine(quarters: Value, r: Value) -> Value:
    sine, cosine = _series(r)
    found = select(quarters & 1 == 0, sine, cosine)
    return select(quarters & 2 == 0, found, -found)


def _series(r: Value) -> tuple[Value, Value]:
    """The sine and the cosine, up to π/4."""
    square, orders = r * r, range(1, _N_TERMS[r.dtype] + 1)
    odd, even = ([(-1) ** n / math.factorial(2 * n + i) for n in orders] for i in (1, 0))
    return fma(r * square, polynomial(square, odd), r), polynomial(square, [1, *even])


def _reduced(x: Value) -> tuple[Value, Value]:
    """n and r, where x = n π/2 + r and r is at most π/4. Only the last two bits of n are right."""
    n, r = _rounded(x * (2 / math.pi)), x
    for part in _in_parts(_half_pi(), x.dtype):
        r = fma(n, -part, r)
    quarters, rest = Variable(nearest_integer(n), varying=True), Variable(r, varying=True)
    large = (abs(x) > _MODERATE[x.dtype]) & (abs(x) < np.inf)
    with when(in_any_lane(large)):
        far_n, far_r = _reduced_from_afar(x.astype(F64))
        quarters.value = select(large, nearest_integer(far_n.astype(x.dtype)), quarters.value)
        rest.value = select(large, far_r.astype(x.dtype), r)
    return quarters.value, rest.value


def _reduced_from_afar(x: Value) -> tuple[Value, Value]:
    """Reduce a large argument, by the method of Payne and Hanek (1983).

    x is an integer m times 2**e, so multiples of 4 in 2**e 2/π do not matter. A table holds the
    remainder for each e, in three parts.
    """
    bits = x.view(I64)
    m = (bits & ~(2047 << 52) | (1023 + 52) << 52).view(F64)
    row = 3 * clip((bits >> 52 & 2047).astype(I32) - 1023, 0, 1023)
    first, second, third = (table(_turns_by_exponent())[row + i] for i in range(3))
    a, b = m * first, m * second
    high, low = two_sum(a - 4 * floor(a * 0.25), fma(m, first, -a))
    high, lost = two_sum(high, b)
    n = _rounded(high)
    return n, ((high - n) + (low + lost) + fma(m, third, fma(m, second, -b))) * (math.pi / 2)


def _rounded(x: Value) -> Value:
    return intrinsic("roundeven", x)


@functools.cache
def _half_pi() -> Fraction:
    """The digits of π/2, by Machin's formula."""

    def arccot(x: int) -> int:
        powers = enumerate(range(1, _PI_BITS // 2, 2))
        return sum((-1) ** i * ((1 << _PI_BITS) // (n * x**n)) for i, n in powers)

    return Fraction(8 * arccot(5) - 2 * arccot(239), 1 << _PI_BITS)


@functools.cache
def _turns_by_exponent() -> np.ndarray:
    turns = int((1 << _PI_BITS) / _half_pi())
    kept = ((turns >> _PI_BITS - 200 - (e - 52)) % (4 << 200) for e in range(1024))
    return np.array([_in_parts(Fraction(x, 1 << 200), F64) for x in kept])


def _in_parts(x: Fraction, dtype: np.dtype) -> list[float]:
    parts = []
    for _ in range(3):
        parts.append(float(dtype.type(float(x))))
        x -= Fraction(parts[-1])
    return parts
