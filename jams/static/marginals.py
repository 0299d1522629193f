"""A marginal as a table of its quantile at Φ(z), made in float64.

Φ itself is never formed in float32, where it is 1 from z = 5.4 on. A smooth quantile is held on an
even grid. One with jumps, flats or kinks gets knots where it needs them.
"""

import contextlib
import math
import statistics
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jams.common.arguments import blaming

REACH, PER_UNIT = 16, 512
GRID = np.arange(-REACH * PER_UNIT, REACH * PER_UNIT + 1) / PER_UNIT
_LEAST_REACH, _LARGEST = 6.0, 1e38
_RESOLVED = 7.3  # Up to this z, 1 - Φ(z) keeps three digits in float64.
_TOLERANCE, _MOST_KNOTS, _ROUNDS = 4e-6, 2**18, 120  # The tolerance is one of z.
_PROBES = np.array([0.382, 0.707])  # Where a cell is tested. No even row of jumps fits both.

Function = Callable[[NDArray], NDArray]


class Table(NamedTuple):
    """From each `z` up to the next, the quantile is `x + slope * (z - that z)`."""

    z: NDArray
    x: NDArray
    slope: NDArray
    sound: tuple[float, float]  # The range of z in which it can be trusted.

    @property
    def is_even(self) -> bool:
        return self.z is GRID

    def at(self, z: NDArray) -> NDArray:
        z = np.clip(z, self.z[0], self.z[-1])
        i = np.searchsorted(self.z, z, side="right") - 1
        return self.x[i] + self.slope[i] * (z - self.z[i])


def table_of(label: str, marginal: Any) -> Table:
    lower, cdf = method(marginal, "ppf", "icdf", "quantile"), method(marginal, "cdf")
    if lower is None and cdf is None and not callable(marginal):
        raise TypeError(
            f"{label} must be a distribution such as scipy.stats.lognorm(0.2), or a quantile "
            f"function; got {marginal!r}."
        )
    with quietly(label):
        if cdf is not None and (lower is None or _lacks(marginal, "_ppf")):
            table = _from_cdf(marginal)
        else:
            table = _from_quantiles(lower or marginal, method(marginal, "isf", "iccdf"))
    if abs(reach := min(table.sound, key=abs)) < _LEAST_REACH - 1:
        raise ValueError(
            f"{label} must have a quantile that rises or stays, and it does not near "
            f"the probability {float(upper_tail(-reach)):.9g}. Check its parameters."
        )
    return table


def method(marginal: Any, *names: str) -> Callable[..., Any] | None:
    return next((getattr(marginal, name) for name in names if hasattr(marginal, name)), None)


@contextlib.contextmanager
def quietly(label: str) -> Iterator[None]:
    """Suppress numerical warnings, since any distribution overflows somewhere far in its tails."""
    with blaming(label, "probabilities"), warnings.catch_warnings(), jax.enable_x64(True):
        warnings.simplefilter("ignore")
        yield


def normal_of(marginal: Any, x: NDArray) -> NDArray:
    """The z whose Φ is the marginal's cdf at x."""
    below, sf = values_of(marginal.cdf, x), method(marginal, "sf", "ccdf")
    above, upper = 1 - below, below > 0.5
    if sf is not None and upper.any() and not _lacks(marginal, "_sf"):
        above[upper] = values_of(sf, x[upper])
    tail = np.clip(np.where(upper, above, below), 1e-300, 0.5)
    z = np.array([math.nan if math.isnan(q) else statistics.NormalDist().inv_cdf(q) for q in tail])
    return np.clip(np.where(upper, -z, z), -REACH, REACH)


def values_of(function: Callable[..., Any], points: NDArray) -> NDArray:
    try:
        values = np.array(function(points), np.float64)
    except (TypeError, ValueError):  # It may take one number at a time.
        values = np.array([function(float(p)) for p in points], np.float64)
    if values.shape != points.shape:
        raise ValueError("it must give one number for each. List the inputs one by one.")
    return values


def upper_tail(z: Any) -> NDArray:
    return np.vectorize(math.erfc, otypes=[float])(np.divide(z, math.sqrt(2))) / 2


def _lacks(marginal: Any, name: str) -> bool:
    """Whether SciPy would fall back on its general method, which is slow or imprecise."""
    found = getattr(type(getattr(marginal, "dist", marginal)), name, None)
    return getattr(found, "__qualname__", "") in (f"rv_generic.{name}", f"rv_continuous.{name}")


def _from_quantiles(lower: Callable[..., Any], upper: Callable[..., Any] | None) -> Table:
    isf = upper or (lambda q: lower(np.minimum(1 - q, 1 - 2**-53)))

    def quantile(z: NDArray) -> NDArray:
        x, tail = np.empty(z.shape), upper_tail(np.abs(z))
        for side, function in ((z < 0, lower), (z >= 0, isf)):
            x[side] = values_of(function, tail[side]) if side.any() else 0
        return np.clip(np.where(np.isfinite(x), x, np.nan), -_LARGEST, _LARGEST)

    x = quantile(GRID)
    # Each value must lie well between its neighbours, as far as float32 can tell them apart.
    bend, rise = np.abs(np.diff(x, 2)), x[2:] - x[:-2]
    rough = GRID[1:-1][~(bend <= 0.6 * rise + 1e-7 * np.abs(x[1:-1]) + 1 / _LARGEST)]
    low, high = sound = _between(rough)
    if min(-low, high) >= _LEAST_REACH:
        inside = (low < GRID) & (high > GRID)
        known = np.isfinite(x) if np.all(np.diff(x[np.isfinite(x)]) >= 0) else inside
        x = np.interp(GRID, GRID[known], x[known])
        return Table(GRID, x, np.append(np.diff(x) * PER_UNIT, 0), sound)

    # Roughness is the marginal's own, until it may be that of 1 - Φ.
    falls = GRID[1:][~(np.diff(x) >= -1e-12 * np.abs(x[1:]))]
    low, high = sound = _between(np.append(falls, rough[np.abs(rough) > _RESOLVED]))
    inside = (low < GRID) & (high > GRID)
    if not inside.any():
        return Table(GRID, x, x, (0, 0))

    def misfit(z: NDArray, x: NDArray, off: NDArray) -> NDArray:
        rounding = 1e-12 * np.abs(x).max(axis=1)
        return (off - rounding) * np.ptp(z, axis=1) > _TOLERANCE * np.ptp(x, axis=1)

    z, x, off = _refined(quantile, GRID[inside], x[inside], misfit)
    slope = np.where(off > 0.1 * np.diff(x), 0, np.diff(x) / np.diff(z))  # A jump stays a jump.
    return Table(z, x, np.append(slope, 0), sound)


def _from_cdf(marginal: Any) -> Table:
    def normal(x: NDArray) -> NDArray:
        return np.nan_to_num(normal_of(marginal, x), nan=-REACH)

    def misfit(x: NDArray, z: NDArray, off: NDArray) -> NDArray:
        noise = 1e-15 / upper_tail(np.clip(np.abs(z).min(axis=1), 0, _RESOLVED))
        divisible = np.ptp(x, axis=1) > 1e-14 * np.abs(x).max(axis=1) + 1 / _LARGEST
        return divisible & (off > _TOLERANCE + noise)

    x, z = [0.0], [normal(np.zeros(1))[0]]
    for side in (-1, 1):  # Outward, until the cdf is 0 or 1, or stops making sense.
        last = z[0]
        for point in side * 2.0 ** np.arange(127):
            if side * last >= REACH or side * ((found := normal(np.array([point]))[0]) - last) < 0:
                break
            x, z, last = [*x, point], [*z, found], found
    order = np.argsort(x)
    knots, normals, off = _refined(normal, np.array(x)[order], np.array(z)[order], misfit)
    falls = normals[1:][np.diff(normals) < -1e-3]
    exact = method(marginal, "sf", "ccdf") is not None and not _lacks(marginal, "_sf")
    low, high = _between(np.append(falls, [normals[0], normals[-1], REACH if exact else _RESOLVED]))
    normals = np.maximum.accumulate(normals)
    # A cell that has stayed out of line ends at an atom.
    atom, wide = off > 0.1 * np.diff(normals), np.diff(normals) > 0
    start = np.where(atom & (off > 10 * _TOLERANCE), knots[1:], knots[:-1])
    slope = (knots[1:] - start)[wide] / np.diff(normals)[wide]
    parts = ((normals[:-1][wide], normals[-1]), (start[wide], knots[-1]), (slope, 0))
    z_knots, x_knots, slopes = (np.append(*part) for part in parts)
    return Table(z_knots, x_knots, slopes, (low, high) if normals[0] < 0 < normals[-1] else (0, 0))


def _refined(
    function: Function, a: NDArray, b: NDArray, misfit: Callable[..., NDArray]
) -> tuple[NDArray, NDArray, NDArray]:
    """Knots `(a, function(a))`, so close that lines fit. Also how far off each cell's line is."""
    off, due = np.zeros(len(a) - 1), np.arange(len(a) - 1)
    for n_left in reversed(range(_ROUNDS)):
        ends, values = (np.stack([y[due], y[due + 1]], axis=1) for y in (a, b))
        probes, line = (y[:, :1] + _PROBES * np.diff(y, axis=1) for y in (ends, values))
        found = function(probes.ravel()).reshape(probes.shape)
        off[due] = np.abs(found - line).max(axis=1)
        split = misfit(ends, values, off[due])
        if not (n_left and split.any()) or len(a) + 2 * split.sum() > _MOST_KNOTS:
            break
        place = np.repeat(due[split] + 1, 2)
        a, b = np.insert(a, place, probes[split].ravel()), np.insert(b, place, found[split].ravel())
        off = np.insert(off, place, 0)
        due = ((due[split] + 2 * np.arange(split.sum()))[:, None] + np.arange(3)).ravel()
    return a, b, off


def _between(trouble: NDArray) -> tuple[float, float]:
    """The range of z around 0 that has none."""
    return trouble[trouble <= 0].max(initial=-REACH), trouble[trouble >= 0].min(initial=REACH)
