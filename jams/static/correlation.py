"""The correlation of the normals behind the inputs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_ROUNDING = 1e-6  # In an entry.


def as_correlation(correlation: Any, size: int, names: Sequence[Any] | None) -> NDArray:
    """In the order of the inputs. A table with labels is read by them."""
    correlation = correlation.to_pandas() if hasattr(correlation, "to_pandas") else correlation
    if hasattr(correlation, "columns") and hasattr(correlation, "index"):
        rows, columns = list(correlation.index), list(correlation.columns)
        matrix = _by_label(_as_matrix(correlation, size), rows, columns, names)
    elif isinstance(correlation, Mapping):
        matrix = _from_pairs(correlation, list(range(size) if names is None else names))
    else:
        matrix = _as_matrix(correlation, size)
    if not (np.allclose(matrix, matrix.T, atol=_ROUNDING) and np.allclose(matrix.diagonal(), 1)):
        raise ValueError(
            "correlation must be symmetric, with ones on its diagonal. Scales go into marginals."
        )
    return matrix


def root_of(matrix: NDArray) -> NDArray:
    """The Cholesky factor, or the symmetric square root if some inputs determine others."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
    if values[0] < -_ROUNDING * len(matrix) ** 0.5:
        raise ValueError(
            f"correlation must be positive definite or semidefinite, but it has the eigenvalue "
            f"{values[0]:.2g}: no inputs are so correlated. Check its entries, and give all their "
            "digits."
        )
    root = (vectors * np.sqrt(np.where(values > 1e-14 * values[-1], values, 0))) @ vectors.T
    return root / np.linalg.norm(root, axis=1, keepdims=True)


def _as_matrix(correlation: Any, size: int) -> NDArray:
    try:
        matrix = np.array(correlation, np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"correlation must be a matrix of numbers; got {correlation!r}.") from error
    if matrix.shape != (size, size):
        raise ValueError(f"correlation must have shape {(size, size)}; got {matrix.shape}.")
    return matrix


def _by_label(matrix: NDArray, rows: list[Any], columns: list[Any], names: Any) -> NDArray:
    """An axis that is labelled 0, 1, ... has no labels of its own, and takes the other's."""
    plain = list(range(len(rows)))
    rows, columns = (columns if rows == plain else rows), (rows if columns == plain else columns)
    if names is None or (rows == plain and set(names) != set(plain)):
        names = plain if set(rows) == set(plain) else rows
    if not len(set(names)) == len(rows) or not set(names) == set(rows) == set(columns):
        raise ValueError(
            f"correlation must have the labels {list(names)} on both axes, in any order; got "
            f"{rows} and {columns}. To have it read by position, pass its values."
        )
    return matrix[np.ix_(*([axis.index(name) for name in names] for axis in (rows, columns)))]


def _from_pairs(pairs: Mapping[Any, Any], names: list[Any]) -> NDArray:
    """`{(a, b): 0.8}`, or `{a: {b: 0.8}}`. A pair that is left out is not correlated."""
    entries = [
        entry
        for key, value in pairs.items()
        for entry in (
            [((key, other), x) for other, x in value.items()]
            if isinstance(value, Mapping)
            else [(key, value)]
        )
    ]
    matrix = np.full((len(names), len(names)), np.nan)
    for pair, value in entries:
        known = isinstance(pair, tuple) and len(pair) == 2 and all(name in names for name in pair)
        if not known or not np.isfinite(_as_matrix([[value]], 1)):
            raise ValueError(
                f"correlation must give numbers for pairs of the inputs {names}; "
                f"got {value!r} for {pair!r}."
            )
        matrix[names.index(pair[0]), names.index(pair[1])] = value
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    return np.where(np.isnan(matrix), np.eye(len(names)), matrix)
