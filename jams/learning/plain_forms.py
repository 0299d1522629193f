"""`Forms` for an external problem, in NumPy."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jams.dynamics.thermal import innermost
from jams.learning.network import (
    Features,
)
from jams.problem import Problem, State, a_start
from jams.remote import levels
from jams.remote.features import (
    MoleculeFeatures,
    Tables,
    has_atoms,
    molecule_features,
)
from jams.remote.plain import numbers_in
from jams.store.arrays import numbered

_BLOCK = 64  # Atoms.


def narrowed_at(problem: Problem, threshold: float) -> Problem:
    level = problem.level.__self__  # type: ignore[attr-defined]
    return dataclasses.replace(
        problem,
        in_a=functools.partial(levels.narrowed, problem.in_a, level, threshold),
        in_b=functools.partial(levels.without, problem.in_b, problem.in_a),
    )


def threshold_in(in_a: Any) -> float:
    return float(in_a.args[2])


def as_features(tables: Tables) -> Features:
    if isinstance(tables, MoleculeFeatures):
        return functools.partial(molecule_features, np, *tables)
    return functools.partial(tables.__call__, np)


def tables_of(features: Any) -> Tables | None:
    function = getattr(features, "func", None)
    if function is molecule_features:
        return MoleculeFeatures(*features.args[1:])
    return found if isinstance(found := getattr(function, "__self__", None), Tables) else None


def atoms_of(problem: Problem) -> tuple[State, Any, NDArray | None] | None:
    step, start = innermost(problem.step), a_start(problem)
    if not has_atoms(start):
        return None
    edges = getattr(step, "edges", getattr(start, "box", None))
    if hasattr(start, "pbc"):
        edges = np.array(start.cell) * start.pbc[:, None]
    return start, getattr(step, "bonding", None), edges


def effects(change: Callable[[Any, Any], Any], n_atoms: int, size: float) -> NDArray:
    """Whole blocks of atoms are moved first, since in a large system most have no effect."""
    numbers, shifts, effect = np.arange(n_atoms), size * np.eye(3)[:, None], np.zeros(n_atoms)
    noise = size * np.random.default_rng(0).normal(size=(n_atoms, 3))
    blocks = [i for i in numbers[::_BLOCK] if change(numbers // _BLOCK == i // _BLOCK, noise)]
    for atom in (atom for i in blocks for atom in numbers[i : i + _BLOCK]):
        effect[atom] = np.linalg.norm([change(numbers == atom, shift) for shift in shifts])
    return effect


def restored(
    file: Path, header: Any, arrays: Any, problem: Problem, features: Any, network: Any
) -> tuple[Problem, None]:
    """The level in NumPy. `features` is then a plain function too."""
    if header["own_network"]:
        raise TypeError(
            "A level with your own network needs JAX, and so no external problem takes it."
        )
    layers, numbers = numbered(arrays, "network"), (arrays["centre"], arrays["spread"])
    half = len(layers) // 2
    level = levels.PlainLevel(
        features, layers[:half], layers[half:], *numbers, float(arrays["scale"])
    )
    start = a_start(problem)
    try:
        is_known = "molecule.0" in arrays and "states.0" in arrays
        fits = not is_known or np.shape(start.positions) == arrays["states.0"].shape[1:]
        fits &= numbers_in(start if features is None else features(start)).shape == numbers[0].shape
    except (AttributeError, IndexError):
        fits = False
    if not fits:
        raise ValueError(
            "problem has another state than the level was learned on. Pass a problem with the same "
            "state."
        )
    return dataclasses.replace(problem, level=level.__call__, z_max=header["z_max"]), None
