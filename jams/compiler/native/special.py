"""The error function, its inverse, and the logarithm of the gamma function.

Most of their polynomials are fitted to SciPy's values when they are first needed.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from jams.compiler.native.exponentials import exp, log, polynomial, sqrt, with_sign
from jams.compiler.native.trigonometry import sin
from jams.compiler.native.values import (
    F32,
    F64,
    Value,
    constant,
    fma,
    intrinsic,
    minimum,
    select,
)

# The inverse error function in float32, in the centre and in the tails (Giles, 2010).
_GILES = (
    (2.81022636e-08, -0.000200214257),
    (3.43273939e-07, 0.000100950558),
    (-3.5233877e-06, 0.00134934322),
    (-4.39150654e-06, -0.00367342844),
    (0.00021858087, 0.00573950773),
    (-0.00125372503, -0.0076224613),
    (-0.00417768164, 0.00943887047),
    (0.246640727, 1.00167406),
    (1.50140941, 2.83297682),
)
# In float64: its ranges, in w = -log(1 - x²) for the first and in √w for the others.
_INVERSE_RANGES = ((0.0, 6.25), (2.5, 4.0), (4.0, 6.1))
_STIRLING = (
    1 / 12,
    -1 / 360,
    1 / 1260,
    -1 / 1680,
    1 / 1188,
    -691 / 360360,
    1 / 156,
    -3617 / 122400,
)


def erf(x: Value) -> Value:
    return select(abs(x) < 1, _erf_near_zero(x), with_sign(1 - _erfc_of_size(abs(x)), x))


def erfc(x: Value) -> Value:
    tail = _erfc_of_size(abs(x))
    return select(x < 0, 2 - tail, tail)


def erf_inv(x: Value) -> Value:
    w = -log(fma(-x, x, 1))
    if x.dtype == F32:
        central = w < 5
        terms = [select(central, constant(inner, F32), outer) for inner, outer in _GILES[::-1]]
        ratio = polynomial(select(central, w - 2.5, sqrt(w) - 3), terms)
    else:
        central, near, root = w < 6.25, w < 16, sqrt(w)
        fits = [_fit(_erf_inv_ratio, *ends, 24, ends[0] > 0) for ends in _INVERSE_RANGES]
        u = [_in_unit_range(w if low == 0 else root, low, high) for low, high in _INVERSE_RANGES]
        terms = [
            select(central, a, select(near, constant(b, F64), c))
            for a, b, c in zip(*fits, strict=True)
        ]
        ratio = polynomial(select(central, u[0], select(near, u[1], u[2])), terms)
    return x * select(abs(x) == 1, np.inf, ratio)


def lgamma(x: Value) -> Value:
    """Stirling's series in float64. Near its zeros the error is absolute, as is XLA's."""
    wide = x.astype(F64)
    reflected = wide < 0
    z = select(reflected, 1 - wide, wide)
    small = z < 8
    skipped = math.prod((z + i for i in range(1, 8)), start=z)
    z = select(small, z + 8, z)
    series = polynomial(1 / (z * z), _STIRLING) / z + (math.log(2 * math.pi) - 1) / 2
    found = fma(z - 0.5, log(z) - 1, series) - log(select(small, skipped, 1))
    sine = sin(math.pi * abs(wide - intrinsic("roundeven", wide)))
    found = select(reflected, log(math.pi / sine) - found, found)
    return select(abs(x) == np.inf, np.inf, select((x == 1) | (x == 2), 0, found.astype(x.dtype)))


def _erf_near_zero(x: Value) -> Value:
    orders = range(11 if x.dtype == F32 else 19)
    terms = [2 / math.pi**0.5 * (-1) ** n / (math.factorial(n) * (2 * n + 1)) for n in orders]
    return x * polynomial(x * x, terms)


def _erfc_of_size(x: Value) -> Value:
    """exp(-x²) / (1 + 2x) times a factor that is smooth in (x - 3) / (x + 3)."""
    x = minimum(x, 30)
    square, fit = x * x, _fit(_erfc_factor, -1, 1, 11 if x.dtype == F32 else 24)
    factor = polynomial((x - 3) / (x + 3), fit) / fma(x, 2, 1)
    return exp(-square, fma(-x, x, square)) * factor


def _in_unit_range(x: Value, low: float, high: float) -> Value:
    return (x - (low + high) / 2) * (2 / (high - low))


@functools.cache
def _fit(function: Callable[..., Any], low: float, high: float, degree: int, *args: Any) -> Any:
    """A polynomial in u, which goes from -1 at `low` to 1 at `high`."""
    u = chebyshev.chebpts1(4000)
    values = function((low + high) / 2 + (high - low) / 2 * u, *args)
    fit = chebyshev.chebfit(u, values, degree)
    fit += chebyshev.chebfit(u, values - chebyshev.chebval(u, fit), degree)
    return chebyshev.cheb2poly(fit).tolist()


def _erfc_factor(u: np.ndarray) -> np.ndarray:
    from scipy.special import erfcx  # Imported here, since it would slow `import jams`.

    x = 3 * (1 + u) / (1 - u)
    return erfcx(x) * (1 + 2 * x)


def _erf_inv_ratio(w: np.ndarray, is_root: bool) -> np.ndarray:
    from scipy.special import erfcinv, erfinv

    w = w * w if is_root else w
    x = np.sqrt(-np.expm1(-w))
    return np.where(x < 0.5, erfinv(x), erfcinv(np.exp(-w) / (1 + x))) / x
