"""All the forces of a molecule together."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jams.molecules.bonded import Term
from jams.molecules.geometry import Vectors
from jams.molecules.links import Keep, Links


class Field(eqx.Module):
    links: Links  # Those of all terms, one after another.
    terms: tuple[Term, ...]
    others: tuple[Any, ...]  # Each takes all positions, as `Pairs` does.
    box: Any
    counts: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # Of each term's sets of links.

    @property
    def is_periodic(self) -> bool:
        boxes = [getattr(other, "box", None) for other in self.others]
        return any(x is not None for x in (self.links.periodic, *boxes))

    def __call__(self, keep: Keep, x: Vectors) -> tuple[Float[Array, " lanes"], Vectors]:
        """The energy in kJ/mol and the forces, at positions `[3, atoms, lanes]` in nm."""
        found = [other(keep, x) for other in self.others]
        if self.terms:
            ends = np.cumsum([n for counts in self.counts for n in counts])[:-1]
            vectors = iter(jnp.split(keep(lambda: self.links.vectors(x, self.box)), ends, axis=1))
            parts = [
                term(keep, *(next(vectors) for _ in counts))
                for term, counts in zip(self.terms, self.counts, strict=True)
            ]
            slopes = keep(lambda: jnp.concatenate([s for _, own in parts for s in own], axis=1))
            found.append((jnp.concatenate([e for e, _ in parts]), self.links.on_atoms(slopes)))
        energy = sum((e.sum(axis=0) for e, _ in found), jnp.zeros_like(x[0, 0]))
        return energy, -sum((slope for _, slope in found), jnp.zeros_like(x))
