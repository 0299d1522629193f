"""`exp`, `log` and the functions that are built from them.

LLVM would call a library for each lane, and a GPU has none to call. All of these are right to a few
units in the last place, and give NaN and infinities where XLA does. In float32, the polynomials of
`exp` and `log` are those of Moshier's Cephes library, which XLA uses too.
"""

import math
from collections.abc import Sequence

import numpy as np

from jams.compiler.native.values import (
    F32,
    F64,
    Operand,
    Value,
    clip,
    constant,
    fma,
    intrinsic,
    minimum,
    select,
    signed,
)

# log 2, as a number with few bits and the rest.
_LOG_2 = {F32: (0.693359375, -2.12194440e-4), F64: (0.6931471803691238, 1.9082149292705877e-10)}
# (exp(r) - 1 - r) / r², and (log(1 + r) - r + r² / 2) / r³ in three parts.
_EXP = {
    F32: (0.5, 1.6666665459e-1, 4.1665795894e-2, 8.3334519073e-3, 1.3981999507e-3, 1.98756915e-4),
    F64: tuple(1 / math.factorial(n) for n in range(2, 14)),
}
_LOG = (
    (3.3333331174e-1, -2.4999993993e-1, 2.0000714765e-1),
    (-1.6668057665e-1, 1.4249322787e-1, -1.2420140846e-1),
    (1.1676998740e-1, -1.1514610310e-1, 7.0376836292e-2),
)
_ATANH = tuple(2 / n for n in range(3, 27, 2))


def polynomial(x: Value, coefficients: Sequence[Operand]) -> Value:
    """The constant term comes first."""
    total = fma(coefficients[-1], x, coefficients[-2])
    for coefficient in reversed(coefficients[:-2]):
        total = fma(total, x, coefficient)
    return total


def sqrt(x: Value) -> Value:
    return intrinsic("sqrt", x)


def floor(x: Value) -> Value:
    return intrinsic("floor", x)


def with_sign(size: Operand, sign: Value) -> Value:
    return intrinsic("copysign", size, sign)


def two_sum(a: Value, b: Value) -> tuple[Value, Value]:
    """The rounded sum, and exactly what the rounding has lost."""
    total = a + b
    taken = total - a
    return total, (a - (total - taken)) + (b - taken)


def nearest_integer(x: Value) -> Value:
    """Convert a float that holds an integer far below 2**22.

    Adding a large number moves it to the low bits.
    """
    large = constant(1.5 * 2.0 ** np.finfo(x.dtype).nmant, x.dtype)
    return (x + large).view(signed(x.dtype)) - large.view(signed(x.dtype))


def scaled(x: Value, n: Value) -> Value:
    """x 2**n. Two factors keep each of them within the range of floats."""
    limits, half = np.finfo(x.dtype), n >> 1
    first, second = (
        (m + (limits.maxexp - 1) << limits.nmant).view(x.dtype) for m in (half, n - half)
    )
    return x * first * second


def exp(x: Value, low: Value | None = None) -> Value:
    """`low` is a correction to x that is too small to be added to it."""
    n, less_one = _exp_parts(x, low)
    return scaled(less_one + 1, n)


def expm1(x: Value) -> Value:
    n, less_one = _exp_parts(clip(x, -45, np.inf))
    half = scaled(constant(0.5, x.dtype), n)
    return select(
        n == 0,
        with_sign(less_one, x),
        select(half == np.inf, half, 2 * fma(less_one, half, half - 0.5)),
    )


def exp2(x: Value) -> Value:
    x = clip(x, -1100, 1100)
    high, low = _LOG_2[x.dtype]
    product = x * math.log(2)
    return exp(product, fma(x, high, -product) + x * low)


def log(x: Value) -> Value:
    exponent, m = exponent_and_mantissa(x)
    (high, low), r = _LOG_2[x.dtype], m - 1
    if x.dtype == F32:
        square = r * r
        cube = square * r
        rest = polynomial(cube, [polynomial(r, part) for part in _LOG])
        found = fma(exponent, high, fma(square, -0.5, r) + fma(rest, cube, exponent * low))
    else:
        found = _log_in_two_parts(exponent, m)[0]
    return _with_ends_of_log(x, found)


def log2(x: Value) -> Value:
    exponent, m = exponent_and_mantissa(x)
    return _with_ends_of_log(x, fma(log(m), 1 / math.log(2), exponent))


def log1p(x: Value) -> Value:
    rounded = 1 + x
    usable = (rounded > 0) & (rounded < np.inf)
    return select(x == 0, x, log(rounded) + select(usable, (x - (rounded - 1)) / rounded, 0))


def power(x: Value, y: Value) -> Value:
    """As C's `pow`. The logarithm needs more bits than x has, since y magnifies its error."""
    size, wide = abs(x).astype(F64), y.astype(F64)
    if x.dtype == F32:
        found = exp(wide * log(size)).astype(F32)
    else:
        high, low = _log_in_two_parts(*exponent_and_mantissa(size))
        high = _with_ends_of_log(size, high)
        product = wide * high
        found = exp(product, select(abs(product) < 800, fma(wide, high, -product) + wide * low, 0))
    whole = floor(y) == y
    found = select(abs(x) == 1, select(y == y, 1, y), found)
    found = select(whole & (floor(y * 0.5) != y * 0.5), with_sign(found, x), found)
    found = select((x < 0) & (x > -np.inf) & ~whole, np.nan, found)
    return select((y == 0) | (x == 1), 1, found)


def cbrt(x: Value) -> Value:
    size = abs(x)
    guess = exp(log(size) * (1 / 3))
    root = fma(size / (guess * guess) - guess, 1 / 3, guess)  # A step of Newton's method.
    return select((size > 0) & (size < np.inf), with_sign(root, x), x)


def logistic(x: Value) -> Value:
    return 1 / (1 + exp(-x))


def tanh(x: Value) -> Value:
    n, less_one = _exp_parts(2 * minimum(abs(x), 20))
    limits = np.finfo(x.dtype)
    factor = (n + (limits.maxexp - 1) << limits.nmant).view(x.dtype)
    grown = fma(less_one, factor, factor - 1)
    return with_sign(grown / (grown + 2), x)


def sinh(x: Value) -> Value:
    grown = expm1(size := abs(x))
    return with_sign(select(size > 20, cosh(x), 0.5 * (grown + grown / (grown + 1))), x)


def cosh(x: Value) -> Value:
    n, less_one = _exp_parts(abs(x))
    half = scaled(less_one + 1, n - 1)
    return half + 0.25 / half


def asinh(x: Value) -> Value:
    size = abs(x)
    square = size * size
    return with_sign(_log_of_twice_if_large(size, size + square / (1 + sqrt(1 + square))), x)


def acosh(x: Value) -> Value:
    above = select(x < 1, np.nan, x - 1)
    return _log_of_twice_if_large(x, above + sqrt(above * (above + 2)))


def atanh(x: Value) -> Value:
    size = abs(x)
    return with_sign(0.5 * log1p(2 * size / (1 - size)), x)


def exponent_and_mantissa(x: Value) -> tuple[Value, Value]:
    """e and m, where x = 2**e m and m is within a factor of √2 from 1. x must be positive."""
    limits, integer = np.finfo(x.dtype), signed(x.dtype)
    tiny = x < limits.tiny
    bits = select(tiny, x * 2.0**60, x).view(integer)
    exponent = bits - int(x.dtype.type(0.5**0.5).view(integer)) >> limits.nmant
    m = (bits - (exponent << limits.nmant)).view(x.dtype)
    exponent = exponent.astype(np.dtype("i4")).astype(x.dtype)
    return select(tiny, exponent - 60, exponent), m


def _exp_parts(x: Value, low: Value | None = None) -> tuple[Value, Value]:
    """n and f, where exp(x) = 2**n (1 + f)."""
    reach = 1.2 * math.log(np.finfo(x.dtype).max)
    x, (first, second) = clip(x, -reach, reach), _LOG_2[x.dtype]
    n = floor(fma(x, 1 / math.log(2), 0.5))
    r = fma(n, -second, fma(n, -first, x))
    r = r if low is None else r + low
    return nearest_integer(n), fma(polynomial(r, _EXP[x.dtype]), r * r, r)


def _log_in_two_parts(exponent: Value, m: Value) -> tuple[Value, Value]:
    """In float64, by the series of log m = 2 atanh s, with s = (m - 1) / (m + 1)."""
    above, (total, lost) = m - 1, two_sum(m, constant(1, F64))
    inverse = 1 / total
    s = above * inverse
    s_low = (fma(-s, total, above) - s * lost) * inverse
    square, (first, second) = s * s, _LOG_2[F64]
    high, low = two_sum(exponent * first, 2 * s)
    rest = fma(s * square, polynomial(square, _ATANH), 2 * s_low * (1 + square))
    return two_sum(high, low + fma(exponent, second, rest))


def _with_ends_of_log(x: Value, found: Value) -> Value:
    at_ends = select(x == 0, -np.inf, select(x < 0, np.nan, x))
    return select((x > 0) & (x < np.inf), found, at_ends)


def _log_of_twice_if_large(x: Value, less_one: Value) -> Value:
    """log(1 + `less_one`), which is log(2 x) for an x whose square could overflow."""
    large = x > 2**28
    found = log1p(select(large, x - 1, less_one))
    return select(large, found + math.log(2), found)
