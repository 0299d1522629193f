"""Pairs of atoms: from positions to the vectors between them, and from pulls on those to forces."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jams.molecules.geometry import Vectors, nearest_image

# Up to this many atoms, replicas are computed side by side, and dense matrices are faster.
FEW_ATOMS = 128

# `keep(lambda: value)` gives the value. It may ask XLA to store it, and not compute it again.
Keep = Callable[[Callable[[], Any]], Any]


class Links(eqx.Module):
    """Its functions take and give arrays `[3, atoms or links, lanes]`."""

    first: Any
    second: Any
    periodic: Any  # Whether each link means the nearest image. None if none does.
    signs: Any  # With few atoms, a matrix with -1 and 1 in each link's column.
    n_atoms: int = eqx.field(static=True)

    def __init__(self, pairs: Any, n_atoms: int, periodic: Any = False) -> None:
        self.first, self.second = np.array(pairs, np.int32).reshape(-1, 2).T
        self.periodic = np.array(periodic)[None, :, None] if np.any(periodic) else None
        atoms, self.n_atoms = np.arange(n_atoms)[:, None], n_atoms
        few = n_atoms <= FEW_ATOMS
        self.signs = (atoms == self.second) - 1.0 * (atoms == self.first) if few else None

    def vectors(self, x: Vectors, box: Any = None) -> Vectors:
        first, second = (
            x.at[:, i].get(mode="promise_in_bounds") for i in (self.first, self.second)
        )
        d = second - first
        return d if self.periodic is None else jnp.where(self.periodic, nearest_image(d, box), d)

    def on_atoms(self, pulls: Vectors) -> Vectors:
        """Each pull is added to its link's second atom, and taken from its first."""
        if self.signs is None:
            total = jnp.zeros((3, self.n_atoms, pulls.shape[2]), pulls.dtype)
            return total.at[:, self.second].add(pulls).at[:, self.first].add(-pulls)
        signs = jnp.asarray(self.signs, pulls.dtype)
        return jnp.stack([jnp.dot(signs, part, precision="highest") for part in pulls])
