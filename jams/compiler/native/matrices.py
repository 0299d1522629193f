"""Products of small matrices, and the factorizations behind `solve` and `inv`."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from jams.compiler.native.arrays import (
    Array,
    Table,
    Values,
    built,
    each,
    in_memory,
    loaded,
    rearranged,
)
from jams.compiler.native.code import Unsupported
from jams.compiler.native.elementwise import add, multiply
from jams.compiler.native.exponentials import sqrt
from jams.compiler.native.flow import for_each
from jams.compiler.native.memory import Scratch
from jams.compiler.native.values import BOOL, I32, Value, constant, fma, minimum, select

_WRITTEN_OUT = 64  # A product with more terms than this loops over the rows of its larger factor.
_SUMS_AT_ONCE = 4  # Each term of a sum waits for the one before, so a CPU needs several sums.


def dot_general(
    a: Array, b: Array, *, dimension_numbers: Any, precision: Any, preferred_element_type: Any
) -> Array:
    """It is computed in full precision, which meets any that was asked for."""
    (summed, batch), factors = dimension_numbers, (a, b)
    if precision is not None and not isinstance(precision, tuple):
        raise Unsupported(f"it multiplies matrices with {precision}")
    if 0 in (*a.shape, *b.shape):
        raise Unsupported("it multiplies empty matrices")
    free = [
        [axis for axis in range(len(x.shape)) if axis not in (*summed[i], *batch[i])]
        for i, x in enumerate(factors)
    ]
    shape = [
        factors[i].shape[axis] for i, axes in [(0, batch[0]), *enumerate(free)] for axis in axes
    ]
    a, b = (_grouped(x, batch[i], free[i], summed[i]) for i, x in enumerate(factors))
    members = map(operator.itemgetter, range(a.shape[0]))
    parts = [_product(rearranged(a, i), rearranged(b, i), preferred_element_type) for i in members]
    whole = parts[0] if len(parts) == 1 else np.stack([*map(loaded, parts)])
    return rearranged(whole, lambda x: x.reshape(shape))


def lu(matrix: Array) -> list[Values]:
    """With partial pivoting, as in LAPACK. Also returns the pivots and the permutation."""
    a = _square(matrix).copy()
    order, pivots = built((len(a),), lambda i: constant(i[0], I32)), []
    for k in range(len(a)):
        pivot, best = constant(k, I32), abs(a[k, k])
        for i in range(k + 1, len(a)):
            wins = abs(a[i, k]) > best
            pivot, best = select(wins, i, pivot), select(wins, abs(a[i, k]), best)
        pivots.append(pivot)
        for i in range(k + 1, len(a)):
            for rows in (a, order):
                rows[[k, i]] = each(select, pivot == i, rows[[i, k]], rows[[k, i]])
        inverse = select(a[k, k] == 0, 1, 1 / a[k, k])
        for i in range(k + 1, len(a)):
            a[i, k] *= inverse
            a[i, k + 1 :] = each(fma, -a[i, k], a[k, k + 1 :], a[i, k + 1 :])
    return [a, built((len(a),), lambda i: pivots[i[0]]), order]


def cholesky(matrix: Array) -> Values:
    """The factor is all NaN unless the matrix is positive definite.

    The upper triangle is unchanged.
    """
    a, valid = _square(matrix).copy(), constant(True, BOOL)
    for j in range(len(a)):
        for i in range(j, len(a)):
            rest = _less(a[i, j], a[i, :j], a[j, :j])
            valid = valid & (rest > 0) if i == j else valid
            a[i, j] = sqrt(rest) if i == j else rest / a[j, j]
    return each(lambda x: select(valid, x, np.nan), a)


def triangular_solve(
    matrix: Array,
    given: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Values:
    a, found = _square(matrix), loaded(given).copy()
    x = found.reshape(len(a), -1) if found.ndim == 1 else found if left_side else found.T
    if transpose_a == left_side:
        a, lower = a.T, not lower
    if not lower:
        a, x = a[::-1, ::-1], x[::-1]
    for i, j in np.ndindex(x.shape):
        rest = _less(x[i, j], a[i, :i], x[:i, j])
        x[i, j] = rest if unit_diagonal else rest / a[i, i]
    return found


def _grouped(x: Array, *groups: Sequence[int]) -> Array:
    """With one axis for each group of axes."""
    shape = [math.prod(x.shape[axis] for axis in group) for group in groups]
    order = [axis for group in groups for axis in group]
    return rearranged(x, lambda x: x.transpose(order).reshape(shape))


def _product(a: Array, b: Array, dtype: Any) -> Array:
    """Each row of `a` times each row of `b`."""
    (n, length), m = a.shape, b.shape[0]
    if n < m:
        return rearranged(_product(b, a, dtype), np.transpose)
    b = loaded(b)
    if n == 1 or n * m * length <= _WRITTEN_OUT:
        return _dots(loaded(a), b, dtype)
    (whole, (stride, _)), n_rows = in_memory(a), min(n, math.ceil(_SUMS_AT_ONCE / m))
    with for_each(math.ceil(n / n_rows)) as trip:
        first = minimum(trip * n_rows, n - n_rows)  # The last iteration may repeat some rows.
        rows = Table(whole.buffer.after(first * stride), whole.places[:n_rows])
        sums = _dots(rows, b, dtype)
        found = Scratch(sums[0, 0].dtype, n * m)
        for j, total in enumerate(sums.flat):
            found[first * m + j] = total
    return Table.of(found, (n, m))


def _dots(a: Array, b: Values, dtype: Any) -> Values:
    """The sums advance together, a term at a time."""
    sums = None
    for k, y in enumerate(b.T):
        x = loaded(rearranged(a, operator.itemgetter((slice(None), [k]))))
        convert = operator.methodcaller("astype", _dtype_of_product(x[0, 0], y[0], dtype))
        terms = each(convert, x), each(convert, y)
        sums = each(multiply, *terms) if sums is None else each(_with_term, *terms, sums)
    return sums


def _with_term(x: Value, y: Value, total: Value) -> Value:
    return fma(x, y, total) if total.dtype.kind == "f" else add(total, multiply(x, y))


def _dtype_of_product(x: Value, y: Value, wanted: Any) -> np.dtype:
    if x.dtype != y.dtype and wanted is None:
        raise Unsupported("it multiplies matrices of different dtypes")
    dtype = x.dtype if wanted is None else np.dtype(wanted)
    if dtype.itemsize < max(x.dtype.itemsize, y.dtype.itemsize):
        raise Unsupported("it multiplies matrices into a narrower dtype")
    return dtype


def _less(total: Value, a: Values, b: Values) -> Value:
    for x, y in zip(a, b, strict=True):
        total = fma(-x, y, total)
    return total


def _square(matrix: Array) -> Values:
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise Unsupported(f"it factorizes an array of shape {matrix.shape}")
    return loaded(matrix)
