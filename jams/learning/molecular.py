"""The default features of a state with atoms."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from numpy.typing import NDArray

from jams.dynamics.thermal import innermost
from jams.learning.network import Features
from jams.molecules.bonded import Angles, Bonds
from jams.molecules.langevin import LangevinMiddle
from jams.policy import POLICY
from jams.problem import ExternalProblem, Problem, State, a_start
from jams.remote.features import (
    MoleculeFeatures,
    SiteFeatures,
    has_atoms,
    molecule_features,
    moved_to,
)

_HYDROGEN = 4.5  # In daltons. Repartitioned masses stay below this.
_BLOCK = 64  # Atoms.
_TUNED = POLICY.shooting

Tables = MoleculeFeatures | SiteFeatures


def default_features(problem: Problem) -> Features | None:
    """Those of the molecule that the level looks at, if it has a shape, or else of a site."""
    step, is_external = innermost(problem.step), isinstance(problem, ExternalProblem)
    if not (is_external or isinstance(step, LangevinMiddle)):
        return None
    x0: Any = problem.x0
    start = a_start(problem) if is_external else x0(jax.random.key(0)) if callable(x0) else x0
    if not has_atoms(start):
        return None
    if is_external:
        bonding = getattr(step, "bonding", None)
        edges = getattr(step, "edges", getattr(start, "box", None))
        if hasattr(start, "pbc"):
            edges = np.array(start.cell) * start.pbc[:, None]
    else:
        bonding, edges = _bonding(step), step.field.box if step.field.is_periodic else None
    site = _of_site(problem, start, edges)
    return as_features((bonding and _of_molecule(site.atoms, *bonding)) or site, is_external)


def as_features(tables: Tables, is_external: bool) -> Features:
    if not is_external:
        return Partial(_in_jax, tables)
    if isinstance(tables, MoleculeFeatures):
        return functools.partial(molecule_features, np, *tables)
    return functools.partial(tables.__call__, np)


def tables_of(features: Any) -> Tables | None:
    """None unless the features are from `as_features`."""
    function = getattr(features, "func", None)
    if function is molecule_features:
        return MoleculeFeatures(*features.args[1:])
    found = features.args[0] if function is _in_jax else getattr(function, "__self__", None)
    return found if isinstance(found, Tables) else None


def _in_jax(tables: Tables, x: State) -> Any:
    return tables(jnp, x)


def _of_site(problem: Problem, start: State, edges: NDArray | None) -> SiteFeatures:
    """Its atoms are those whose moves change the level most."""
    x, edges = np.array(start.positions, float), np.zeros((3, 3)) if edges is None else edges
    inverse = np.linalg.pinv(edges)

    def spacing(atom: int) -> float:
        d = np.delete(x, atom, axis=0) - x[atom]
        r = np.sort(np.linalg.norm(d - np.round(d @ inverse) @ edges, axis=1))
        return float(r[: _TUNED.site_neighbours].mean()) if len(r) else 1.0

    level: Any = problem.level

    def change(moved: Any, shift: Any) -> Any:
        return 1.0 * level(moved_to(start, x + moved[:, None] * shift)) - level(start)

    size, numbers = _TUNED.site_shift * spacing(0), np.arange(len(x))
    shifts, effect = size * np.eye(3)[:, None], np.zeros(len(x))
    if isinstance(problem, ExternalProblem):  # Most blocks of a large system have no effect.
        noise = size * np.random.default_rng(0).normal(size=x.shape)
        blocks = [i for i in numbers[::_BLOCK] if change(numbers // _BLOCK == i // _BLOCK, noise)]
        for atom in (atom for i in blocks for atom in numbers[i : i + _BLOCK]):
            effect[atom] = np.linalg.norm([change(numbers == atom, shift) for shift in shifts])
    else:
        changes = jax.lax.map(lambda i: [change(numbers == i, shift) for shift in shifts], numbers)
        effect = np.linalg.norm(np.array(changes, float), axis=0)
    effect = np.nan_to_num(effect)
    most = np.argsort(-effect, kind="stable")[: _TUNED.site_atoms]
    chosen = np.sort(most[effect[most] >= _TUNED.site_share * effect.max()]).astype(np.int32)
    return SiteFeatures(
        chosen, np.array([*map(spacing, chosen.tolist())]), edges, inverse, problem.level
    )


def _of_molecule(
    site: NDArray, masses: NDArray, pairs: Any, far_pairs: Any
) -> MoleculeFeatures | None:
    """They see its heavy atoms, and each hydrogen that is alone on its atom. Those of a methyl
    group change places, and would only make the same shape look like three.

    `far_pairs` are the ends of angles. A spring or a constraint between those is no bond.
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


def _bonding(step: LangevinMiddle) -> tuple[NDArray, list[Any], list[Any]]:
    field, over_mass = step.field, np.ravel(step.over_mass)
    links = np.column_stack([field.links.first, field.links.second])
    of_terms = np.split(links, np.cumsum([*map(sum, field.counts)]))
    pairs = [np.column_stack([x.links.first, x.links.second]) for x in step.clusters]
    far_pairs = []
    for term, own in zip(field.terms, of_terms, strict=False):
        pairs += [own] * isinstance(term, Bonds)
        if isinstance(term, Angles):
            far_pairs += own[:, 1].reshape(2, -1).T.tolist()
    masses = np.divide(1, over_mass, out=np.zeros_like(over_mass), where=over_mass > 0)
    return masses, [pair for own in pairs for pair in own.tolist()], far_pairs


def _molecule_of(atom: int, bonded: list[set[int]]) -> set[int]:
    found, newest = {atom}, {atom}
    while newest := {j for i in newest for j in bonded[i]} - found:
        found |= newest
    return found
