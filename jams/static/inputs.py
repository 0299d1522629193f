"""From standard normals to the user's variables.

A marginal is a table of its quantile at Φ(z), made in float64 and read by z. Φ itself is never
formed in float32, where it is 1 from z = 5.4 on.
"""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jams._arguments import as_count, blaming

_REACH, _PER_UNIT = 16, 512
_GRID = np.arange(-_REACH * _PER_UNIT, _REACH * _PER_UNIT + 1) / _PER_UNIT
_LEAST_REACH, _MARGIN, _LARGEST = 6.0, 0.6, 1e38


class Inputs(eqx.Module):
    """`normals -> variables`. A field that is None is not needed."""

    root: Any  # Of the correlation matrix.
    tables: Any  # A row for each distinct marginal.
    rows: Any  # The row of each variable.
    sound: Any  # For each variable, the range of z in which its table can be trusted.
    shape: tuple[int, ...] = eqx.field(static=True)
    names: tuple[Any, ...] | None = eqx.field(static=True)

    def __call__(self, normals: Float[Array, " size"]) -> Any:
        x = normals
        if self.root is not None:
            x = jnp.dot(jnp.asarray(self.root, x.dtype), x, precision="highest")
        if self.tables is not None:
            scaled = jnp.clip(x * _PER_UNIT, -_REACH * _PER_UNIT, _REACH * _PER_UNIT - 1)
            index = jnp.floor(scaled).astype(jnp.int32) + _REACH * _PER_UNIT
            low, high = (
                jnp.asarray(self.tables, x.dtype)[self.rows, i] for i in (index, index + 1)
            )
            x = low + (scaled - jnp.floor(scaled)) * (high - low)
        return (
            x.reshape(self.shape) if self.names is None else dict(zip(self.names, x, strict=True))
        )

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def check_range(self, normals: NDArray) -> None:
        """Refuse a problem whose samples come near the end of a table."""
        if self.tables is None:
            return
        z = normals if self.root is None else normals @ self.root.T
        beyond = (z < self.sound[:, 0] + _MARGIN) | (z > self.sound[:, 1] - _MARGIN)
        for row, i in np.argwhere(beyond)[:1]:
            raise ValueError(
                f"The way to the threshold takes {_label(self.names, i)} into a tail of about "
                f"{_upper_tail(abs(z[row, i])):.0e}, where its quantile loses its precision. Check "
                "that the threshold can be reached, and pass a distribution with an exact `isf`."
            )


def make_inputs(shape: Any, marginals: Any, correlation: Any) -> Inputs:
    names = tuple(marginals) if isinstance(marginals, Mapping) else None
    listed = list(marginals.values()) if names is not None else marginals
    if shape is not None:
        shape = tuple(
            as_count("shape", n) for n in (shape if isinstance(shape, Sequence) else [shape])
        )
    if isinstance(listed, Sequence):
        if not listed or shape not in (None, (len(listed),)):
            raise ValueError(
                f"marginals lists {len(listed)} inputs, and shape is {shape}. "
                "List every input, and leave shape out."
            )
        shape = (len(listed),)
    elif shape is None:
        raise TypeError(
            "Say what the inputs are: pass shape, such as (10,), or a list of marginals."
        )
    elif marginals is not None:
        listed = [marginals] * math.prod(shape)
    root = None if correlation is None else _root(correlation, math.prod(shape))
    if listed is None:
        return Inputs(root, None, None, None, shape, None)
    first: dict[int, int] = {}
    rows = np.array([first.setdefault(id(marginal), i) for i, marginal in enumerate(listed)])
    tables, sound = zip(*(_table(_label(names, i), listed[i]) for i in first.values()), strict=True)
    rows = np.unique(rows, return_inverse=True)[1].astype(np.int32)
    return Inputs(
        root, jnp.asarray(np.array(tables), float), rows, np.array(sound)[rows], shape, names
    )


def _label(names: tuple[Any, ...] | None, i: int) -> str:
    return f"marginals[{i if names is None else repr(names[i])}]"


def _root(correlation: Any, size: int) -> NDArray:
    try:
        matrix = np.array(correlation, np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"correlation must be a matrix of numbers; got {correlation!r}.") from error
    if matrix.shape != (size, size):
        raise ValueError(f"correlation must have shape {(size, size)}; got {matrix.shape}.")
    if not (np.allclose(matrix, matrix.T, atol=1e-6) and np.allclose(matrix.diagonal(), 1)):
        raise ValueError(
            "correlation must be symmetric, with ones on its diagonal. Scales go into marginals."
        )
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(
            "correlation must be positive definite. Check its entries; an input that the others "
            "determine can be computed inside score."
        ) from None


def _table(label: str, marginal: Any) -> tuple[NDArray, tuple[float, float]]:
    lower = _method(marginal, "ppf", "icdf", "quantile") or marginal
    if not callable(lower):
        raise TypeError(
            f"{label} must be a distribution such as scipy.stats.lognorm(0.2), or a quantile "
            f"function; got {marginal!r}."
        )
    upper = _method(marginal, "isf", "iccdf") or (lambda q: lower(np.minimum(1 - q, 1 - 2**-53)))
    centre, tail = len(_GRID) // 2, np.vectorize(_upper_tail)(np.abs(_GRID))
    with blaming(label, "probabilities"), warnings.catch_warnings(), jax.enable_x64(True):
        warnings.simplefilter("ignore")
        x = np.append(_quantiles(lower, tail[:centre]), _quantiles(upper, tail[centre:]))
        x = np.clip(np.where(np.isfinite(x), x, np.nan), -_LARGEST, _LARGEST)
        # Each value must lie well between its neighbours, as far as float32 can tell them apart.
        bend, rise = np.abs(np.diff(x, 2)), x[2:] - x[:-2]
        rough = _GRID[1:-1][~(bend <= 0.6 * rise + 1e-7 * np.abs(x[1:-1]) + 1 / _LARGEST)]
    low, high = rough[rough <= 0].max(initial=-_REACH), rough[rough >= 0].min(initial=_REACH)
    if min(-low, high) < _LEAST_REACH:
        raise ValueError(
            f"{label} must have a quantile that rises without jumps, and it does not near the "
            f"probability {_upper_tail(-min(low, high, key=abs)):.9g}. Check its parameters. "
            "For a discrete input, round a continuous one inside score."
        )
    inside = (low < _GRID) & (high > _GRID)
    known = np.isfinite(x) if np.all(np.diff(x[np.isfinite(x)]) >= 0) else inside
    return np.interp(_GRID, _GRID[known], x[known]), (low, high)


def _method(marginal: Any, *names: str) -> Callable[..., Any] | None:
    return next((getattr(marginal, name) for name in names if hasattr(marginal, name)), None)


def _quantiles(function: Callable[..., Any], probabilities: NDArray) -> NDArray:
    try:
        values = np.asarray(function(probabilities), np.float64)
    except (TypeError, ValueError):  # It may take one number at a time.
        values = np.array([function(float(p)) for p in probabilities], np.float64)
    if values.shape != probabilities.shape:
        raise ValueError("it must give one number for each. List the inputs one by one.")
    return values


def _upper_tail(z: float) -> float:
    return math.erfc(z / math.sqrt(2)) / 2
