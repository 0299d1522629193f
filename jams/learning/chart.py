"""A chart of the states explored so far: a few slow coordinates, and a grid of cells on them.

The coordinates are the directions in which the states spread furthest, relative to the distance
that they move between two observations. Fast and conserved quantities thus drop out, whatever their
units.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jams.policy import POLICY

_TUNED = POLICY.exploring


class Chart(NamedTuple):
    centre: NDArray
    axes: NDArray  # `[features, axes]`
    slowness: float  # Of the slowest axis.

    def __call__(self, features: NDArray) -> NDArray:
        return (features - self.centre) @ self.axes


def charted(rng: np.random.Generator, before: NDArray, after: NDArray) -> Chart:
    """Make a chart from the features of some states, at two successive observations."""
    before, after = before.astype(np.float64), after.astype(np.float64)
    centre, spread = after.mean(axis=0), np.hypot(after.std(axis=0), (after - before).std(axis=0))
    varies = spread > 1e-6 * np.abs(centre)
    basis = np.divide(1, spread, out=np.zeros_like(spread), where=varies)
    if len(basis) > 2 * _TUNED.n_components:
        sample = (after[rng.integers(len(after), size=_TUNED.n_samples)] - centre) * basis
        components = np.linalg.svd(sample, full_matrices=False)[2][: _TUNED.n_components]
        basis = basis[:, None] * components.T
    else:
        basis = np.diag(basis)
    places, moves = (after - centre) @ basis, (after - before) @ basis
    variance, moved = places.T @ places / len(places), moves.T @ moves / len(moves)
    sizes, directions = np.linalg.eigh(moved + 1e-4 * variance + 1e-9 * np.eye(len(moved)))
    whitening = directions / np.sqrt(sizes)
    slowness, directions = np.linalg.eigh(whitening.T @ variance @ whitening)
    n_axes = int(np.clip(np.sum(slowness > _TUNED.least_slowness), 1, _TUNED.n_axes))
    return Chart(centre, basis @ whitening @ directions[:, -n_axes:], float(slowness[-1]))


def cells(places: NDArray, width: float) -> NDArray[np.intp]:
    """The number of each place's cell in a grid. Occupied cells count from 0."""
    code = np.zeros(len(places), np.int64)
    for column in np.floor(places / width).clip(-(2**14), 2**14 - 1).astype(np.int64).T:
        code = code * 2**15 + column
    return np.unique(code, return_inverse=True)[1]


def hashed_cells(places: NDArray, width: float) -> NDArray[np.uint16]:
    """Faster than `cells`, but it occasionally gives two cells the same number."""
    corner = np.floor(places / width).astype(np.int64)
    return (corner @ np.array([1, 181, 21_011, 52_433][: places.shape[1]])).astype(np.uint16)


def width_for(places: NDArray, n_cells: int) -> float:
    """The width at which the places fill about so many cells, or as many as they can."""
    width = max(float(np.ptp(places, axis=0).max()), 1e-6)
    for _ in range(40):
        if cells(places, width / 1.25).max() >= n_cells:
            break
        width /= 1.25
    return width
