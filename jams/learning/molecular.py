"""The default features of a state with atoms."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jams.learning.forms import forms_for
from jams.learning.network import Features
from jams.policy import POLICY
from jams.problem import Problem, State
from jams.remote.features import (
    MoleculeFeatures,
    SiteFeatures,
    moved_to,
)

_HYDROGEN = 4.5  # In daltons. Repartitioned masses stay below this.
_TUNED = POLICY.shooting


def default_features(problem: Problem) -> Features | None:
    """The features of the molecule on which the level depends, or else those of a site."""
    forms = forms_for(problem)
    if (atoms := forms.atoms_of(problem)) is None:
        return None
    start, bonding, edges = atoms
    site = _of_site(problem, start, edges)
    return forms.as_features((bonding and _of_molecule(site.atoms, *bonding)) or site)


def _of_site(problem: Problem, start: State, edges: NDArray | None) -> SiteFeatures:
    """The features of a site. Its atoms are those whose displacements change the level most."""
    x, edges = np.array(start.positions, float), np.zeros((3, 3)) if edges is None else edges
    inverse = np.linalg.pinv(edges)

    def spacing(atom: int) -> float:
        d = np.delete(x, atom, axis=0) - x[atom]
        r = np.sort(np.linalg.norm(d - np.round(d @ inverse) @ edges, axis=1))
        return float(r[: _TUNED.site_neighbours].mean()) if len(r) else 1.0

    level: Any = problem.level

    def change(moved: Any, shift: Any) -> Any:
        return 1.0 * level(moved_to(start, x + moved[:, None] * shift)) - level(start)

    size = _TUNED.site_shift * spacing(0)
    effect = np.nan_to_num(forms_for(problem).effects(change, len(x), size))
    most = np.argsort(-effect, kind="stable")[: _TUNED.site_atoms]
    chosen = np.sort(most[effect[most] >= _TUNED.site_share * effect.max()]).astype(np.int32)
    return SiteFeatures(
        chosen, np.array([*map(spacing, chosen.tolist())]), edges, inverse, problem.level
    )


def _of_molecule(
    site: NDArray, masses: NDArray, pairs: Any, far_pairs: Any
) -> MoleculeFeatures | None:
    """The features of a molecule: its heavy atoms, and each hydrogen that is alone on its atom.

    The hydrogens of a methyl group exchange places, and would make one shape look like three.
    `far_pairs` are the ends of angles. A spring or a constraint between those is not a bond.
    """
    heavy, bonded = (masses > _HYDROGEN) | (masses == 0), [set[int]() for _ in masses]
    far = {frozenset(pair) for pair in far_pairs}
    for i, j in (pair for pair in pairs if len({*pair}) == 2 and frozenset(pair) not in far):
        bonded[i].add(j)
        bonded[j].add(i)
    molecule = _molecule_of(int(site[0]), bonded)
    if not {*site.tolist()} <= molecule or heavy[[*molecule]].sum() > _TUNED.largest_molecule:
        return None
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


def _molecule_of(atom: int, bonded: list[set[int]]) -> set[int]:
    found, newest = {atom}, {atom}
    while newest := {j for i in newest for j in bonded[i]} - found:
        found |= newest
    return found
