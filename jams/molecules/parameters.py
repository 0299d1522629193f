"""What the converters of OpenMM's forces share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jams.common.extras import require
from jams.molecules.bonded import Term

COULOMB = 138.93545764438198  # In kJ/mol nm / e².


class Listed(NamedTuple):
    term: Term
    links: list[np.ndarray]  # Each has a pair of atoms for every term.
    periodic: bool


def listed(term: Term, force: Any, atoms: np.ndarray) -> Listed:
    """`atoms` has a row for each bond, angle, torsion or pair of torsions."""
    columns = {2: [[0, 1]], 3: [[1, 0], [1, 2]]}.get(atoms.shape[1])
    columns = columns or [[i, i + 1] for i in range(atoms.shape[1]) if i % 4 < 3]
    return Listed(term, [atoms[:, pair] for pair in columns], is_periodic(force))


def plain(value: Any) -> Any:
    """In nm, ps, dalton, kJ/mol, radians and elementary charges."""
    if not hasattr(value, "value_in_unit_system"):
        return value
    return value.value_in_unit_system(require("openmm.unit", "openmm").md_unit_system)


def table_of(parameters: Callable[[int], Any], n: int, width: int) -> np.ndarray:
    """A row for each of `n` items. A custom force gives some of its numbers in a tuple."""
    rows = [np.hstack([[], *map(plain, parameters(i))]) for i in range(n)]
    return np.array(rows, float).reshape(n, width)


def is_periodic(force: Any) -> bool:
    return bool(force.usesPeriodicBoundaryConditions())


def limits_of(force: Any, box: np.ndarray) -> dict[str, np.ndarray]:
    """The box, the cutoff and the switch of a force between all pairs, where they apply."""
    limits = {"box": box} if is_periodic(force) else {}
    if force.getNonbondedMethod() != force.NoCutoff:
        limits["cutoff"] = np.asarray(plain(force.getCutoffDistance()))
        if getattr(force, "getUseSwitchingFunction", bool)():
            limits["switch"] = np.asarray(plain(force.getSwitchingDistance()))
    return limits


def pairs_but(excluded: np.ndarray, n_atoms: int) -> np.ndarray:
    (i, j), counted = excluded.T.astype(int), ~np.eye(n_atoms, dtype=bool)
    counted[i, j] = counted[j, i] = False
    return counted
