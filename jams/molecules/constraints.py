"""Distances that are held fixed: those of bonds to hydrogen, and of rigid water.

Constraints that share atoms form a small cluster, whose equations are solved together, as in
M-SHAKE (Kräutler, van Gunsteren and Hünenberger, 2001).
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jams.molecules.geometry import Vectors, dot
from jams.molecules.links import Keep, Links

# Each iteration divides the error by about the angle that a bond turns through in a step.
_ITERATIONS, _TOLERANCE = 8, 1e-4
_PADDED = 4  # Clusters up to this size are solved as one batch.


class Frame(NamedTuple):
    """The constraints at a step's start, along which all corrections act."""

    vectors: Array  # `[3, size, clusters, lanes]`
    inverse: Array  # `[size, size, clusters, lanes]`: from changes along them to multipliers.


class Clusters(eqx.Module):
    links: Links
    squares: Any  # Of the lengths, `[size, clusters, 1]`. They are 0 in the padding.
    coupling: Any  # How a pull on one constraint moves another, `[size, size, clusters, 1]`.

    def frame(self, keep: Keep, x: Vectors) -> Frame:
        d = keep(lambda: self._along(x))
        eye = np.eye(len(self.squares), dtype=x.dtype)[..., None, None]
        matrix = self.coupling * dot(d[:, :, None], d[:, None]) + eye * (self.squares == 0)[None]
        both = jnp.concatenate([matrix, jnp.broadcast_to(eye, matrix.shape)], axis=1)
        # Gauss-Jordan elimination. A positive definite matrix needs no pivoting.
        for i in range(len(eye)):
            both = keep(functools.partial(_eliminated, both, i, eye[:, i : i + 1]))
        return Frame(d, both[:, len(eye) :])

    def impulse(self, frame: Frame, velocities: Vectors) -> Vectors:
        """The impulse on each atom that stops all motion along the constraints."""
        rates = dot(frame.vectors, self._along(velocities))
        return self._on_atoms(frame, -_times(frame.inverse, rates))

    def correction(self, frame: Frame, shift: Vectors) -> Vectors:
        """Divided by each atom's mass, this restores all distances after the `shift`.

        It is NaN if that fails.
        """
        free = frame.vectors + self._along(shift)

        def misfit(multipliers: Array) -> Array:
            pulls = multipliers[None] * frame.vectors
            d = free + jnp.stack([_times(self.coupling, part) for part in pulls])
            return self.squares - dot(d, d)

        def improved(_: Array, multipliers: Array) -> Array:
            return multipliers + _times(frame.inverse, misfit(multipliers)) / 2

        found = lax.fori_loop(0, _ITERATIONS, improved, jnp.zeros_like(free[0]))
        met = (abs(misfit(found)) <= 2 * _TOLERANCE * self.squares) | (self.squares == 0)
        return self._on_atoms(frame, jnp.where(met, found, jnp.nan))

    def _along(self, x: Vectors) -> Array:
        return self.links.vectors(x).reshape(3, *self.squares.shape[:2], -1)

    def _on_atoms(self, frame: Frame, multipliers: Array) -> Vectors:
        pulls = multipliers[None] * frame.vectors
        return self.links.on_atoms(pulls.reshape(3, -1, pulls.shape[-1]))


def clusters_of(
    constraints: Sequence[tuple[int, int, float]], over_mass: np.ndarray
) -> tuple[Clusters, ...]:
    """A batch for each size of cluster."""
    root = list(range(len(over_mass)))

    def find(atom: int) -> int:
        while root[atom] != atom:
            root[atom] = root[root[atom]]
            atom = root[atom]
        return atom

    for i, j, _ in constraints:
        root[find(i)] = find(j)
    by_root: dict[int, list[Any]] = {}
    for constraint in constraints:
        by_root.setdefault(find(constraint[0]), []).append(constraint)
    batches: dict[int, list[Any]] = {}
    for cluster in by_root.values():
        batches.setdefault(max(len(cluster), _PADDED), []).append(cluster)
    return tuple(_batch(clusters, over_mass) for clusters in batches.values())


def _batch(clusters: list[Any], over_mass: np.ndarray) -> Clusters:
    size = max(map(len, clusters))
    table = np.array([[*c, *[(0, 0, 0.0)] * (size - len(c))] for c in clusters]).swapaxes(0, 1)
    pairs = table[..., :2].astype(int)
    coupling = sum(
        (-1) ** (i + j)
        * (pairs[:, None, :, i] == pairs[None, :, :, j])
        * over_mass[pairs[:, None, :, i]]
        for i in (0, 1)
        for j in (0, 1)
    )
    return Clusters(
        Links(pairs, len(over_mass)), table[..., 2:] ** 2, np.asarray(coupling)[..., None]
    )


def _eliminated(rows: Array, i: int, unit: np.ndarray) -> Array:
    """With column i turned into the `unit` vector."""
    return rows - (rows[:, i : i + 1] - unit) * (rows[i] / rows[i, i][None])[None]


def _times(matrix: Array, vector: Array) -> Array:
    terms = [matrix[:, i] * vector[i][None] for i in range(len(vector))]
    return sum(terms[1:], terms[0])
