"""The default features of a molecule."""

import itertools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jams.dynamics.thermal import innermost
from jams.molecules.bonded import Bonds
from jams.molecules.langevin import LangevinMiddle
from jams.problem import State
from jams.remote import levels

_HYDROGEN = 4.5  # In daltons. Repartitioned masses stay below this.


class MoleculeFeatures(eqx.Module):
    """See `jams.remote.levels.molecule_features`."""

    atoms: Int[np.ndarray, " atoms"]
    frame: Int[np.ndarray, " 3"]
    torsions: Int[np.ndarray, "torsions 4"]

    def __call__(self, x: State) -> Float[Array, " features"]:
        x = x._replace(positions=jnp.asarray(x.positions), velocities=jnp.asarray(x.velocities))
        return levels.molecule_features(jnp, self.atoms, self.frame, self.torsions, x)


def features_of(step: Any) -> MoleculeFeatures | None:
    """Of the largest molecule, if the step is from `from_openmm` and that has a shape.

    They see its heavy atoms, and each hydrogen that is alone on its atom. Those of a methyl group
    change places, and would only make the same shape look like three.
    """
    if not isinstance(step := innermost(step), LangevinMiddle):
        return None
    heavy, bonded = np.ravel(step.over_mass) < 1 / _HYDROGEN, _neighbours(step)
    molecule = max(_molecules(bonded), key=lambda atoms: heavy[atoms].sum())
    alone = [own[0] for i in molecule if len(own := [j for j in bonded[i] if not heavy[j]]) == 1]
    atoms = sorted({i for i in molecule if heavy[i]} | set(alone))
    links = [[atoms.index(j) for j in sorted(bonded[i]) if j in atoms] for i in atoms]
    torsions = [
        (a, b, c, d)
        for b, c in ((b, c) for b, own in enumerate(links) for c in own if b < c)
        for a, d in itertools.product(links[b], links[c])
        if len({a, b, c, d}) == 4
    ]
    middle = min(
        range(len(atoms)), key=lambda i: (-len(links[i]), abs(2 * i - len(atoms))), default=0
    )
    if len(atoms) < 3 or len(links[middle]) < 2:
        return None
    arms = sorted(links[middle], key=lambda i: -len(links[i]))[:2]
    tables = (atoms, [middle, *arms], np.reshape(torsions, (-1, 4)))
    return MoleculeFeatures(*(np.array(table, np.int32) for table in tables))


def _neighbours(step: LangevinMiddle) -> list[set[int]]:
    field = step.field
    ends = np.cumsum([0, *map(sum, field.counts)])
    pairs = [(x.links.first, x.links.second) for x in step.clusters] + [
        (field.links.first[start:end], field.links.second[start:end])
        for term, start, end in zip(field.terms, ends, ends[1:], strict=False)
        if isinstance(term, Bonds)
    ]
    bonded: list[set[int]] = [set() for _ in range(field.links.n_atoms)]
    for i, j in itertools.chain(*(zip(*map(np.asarray, pair), strict=True) for pair in pairs)):
        if i != j:
            bonded[i].add(int(j))
            bonded[j].add(int(i))
    return bonded


def _molecules(bonded: list[set[int]]) -> list[list[int]]:
    found, left = [], set(range(len(bonded)))
    while left:
        atoms = [min(left)]
        left.remove(atoms[0])
        for i in atoms:
            atoms += sorted(bonded[i] & left)
            left -= bonded[i]
        found.append(atoms)
    return found
