"""Reads an OpenMM `System`. Only the forces and options that are listed here are accepted."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from jams.common.extras import require
from jams.molecules import custom_conversion
from jams.molecules.bonded import Angles, Bonds, Torsions
from jams.molecules.field import Field
from jams.molecules.links import Links
from jams.molecules.nonbonded import Exceptions, Mesh, Pairs
from jams.molecules.parameters import (
    COULOMB,
    Listed,
    is_periodic,
    limits_of,
    listed,
    pairs_but,
    plain,
    table_of,
)

_IN_OPENMM = "Use jams.external.from_openmm, with which OpenMM itself takes the steps."
# Long-range corrections. In a box of fixed size they are constants.
_CORRECTIONS = ("setUseDispersionCorrection", "setUseLongRangeCorrection")
_MOST_ATOMS = 8000  # Their pairs take a few GB.


class Molecule(NamedTuple):
    field: Field
    masses: np.ndarray
    constraints: list[tuple[int, int, float]]
    stays: bool  # Whether the motion of its centre of mass is removed.
    context: Any  # OpenMM's own, to check against.


def converted(system: Any) -> Molecule:
    openmm = require("openmm", "openmm")
    if not isinstance(system, openmm.System):
        raise TypeError(
            "system must be an openmm.System, as ForceField.createSystem gives; "
            f"got {type(system).__name__}."
        )
    n, system = system.getNumParticles(), openmm.XmlSerializer.clone(system)
    forces = [force for force in system.getForces() if not _is_remover(force)]
    _refuse_the_unknown(system, forces)
    for force, setter in itertools.product(forces, _CORRECTIONS):
        if hasattr(force, setter):
            getattr(force, setter)(False)
    platform = openmm.Platform.getPlatformByName("Reference")
    try:
        context = openmm.Context(system, openmm.VerletIntegrator(1e-3), platform)
    except openmm.OpenMMException as error:
        raise ValueError(f"OpenMM refuses system: {error}") from error
    box = np.array([plain(edge) for edge in system.getDefaultPeriodicBoxVectors()])
    try:
        parts = [part for f in forces for part in _CONVERTERS[type(f).__name__](f, context, box)]
    except ValueError as error:
        raise ValueError(f"{error} {_IN_OPENMM}") from None
    bonded = [part for part in parts if isinstance(part, Listed) and len(part.links[0])]
    pairs = [pair for part in bonded for links in part.links for pair in links]
    periodic = [part.periodic for part in bonded for links in part.links for _ in links]
    field = Field(
        Links(pairs, n, periodic),
        tuple(part.term for part in bonded),
        tuple(part for part in parts if not isinstance(part, Listed)),
        box,
        tuple(tuple(map(len, part.links)) for part in bonded),
    )
    masses = np.array([plain(system.getParticleMass(i)) for i in range(n)])
    table = table_of(system.getConstraintParameters, system.getNumConstraints(), 3)
    constraints = [(int(i), int(j), r) for i, j, r in table if masses[int(i)] or masses[int(j)]]
    return Molecule(field, masses, constraints, any(map(_is_remover, system.getForces())), context)


def _is_remover(force: Any) -> bool:
    return type(force).__name__ == "CMMotionRemover"


def _refuse_the_unknown(system: Any, forces: list[Any]) -> None:
    n = system.getNumParticles()
    if unknown := sorted({type(force).__name__ for force in forces} - set(_CONVERTERS)):
        raise ValueError(
            f"system has a {' and a '.join(unknown)}, which jams cannot convert. It takes "
            f"{', '.join(_CONVERTERS)} and CMMotionRemover. {_IN_OPENMM}"
        )
    if any(map(system.isVirtualSite, range(n))):
        raise ValueError(f"system has virtual sites, which jams cannot convert. {_IN_OPENMM}")
    if not 0 < n <= _MOST_ATOMS:
        raise ValueError(
            f"system has {n:,} atoms. jams computes every pair, and takes from 1 to "
            f"{_MOST_ATOMS:,} atoms. {_IN_OPENMM}"
        )


def _columns(table: np.ndarray) -> list[np.ndarray]:
    return list(table.T[..., None])


def _bonds(force: Any, context: Any, box: np.ndarray) -> Iterator[Any]:
    table = table_of(force.getBondParameters, force.getNumBonds(), 4)
    yield listed(Bonds(*_columns(table[:, 2:])), force, table[:, :2])


def _angles(force: Any, context: Any, box: np.ndarray) -> Iterator[Any]:
    table = table_of(force.getAngleParameters, force.getNumAngles(), 5)
    yield listed(Angles(*_columns(table[:, 3:])), force, table[:, :3])


def _periodic_torsions(force: Any, context: Any, box: np.ndarray) -> Iterator[Any]:
    table = table_of(force.getTorsionParameters, force.getNumTorsions(), 7)
    order, (phase, k), rows = table[:, 4].astype(int), table[:, 5:].T, np.arange(len(table))
    series = np.zeros((len(table), order.max(initial=0) + 1), complex)
    series[rows, order] = k * np.exp(1j * phase)
    series[:, 0] += k
    yield _torsions(force, table[:, :4], series)


def _ryckaert_bellemans(force: Any, context: Any, box: np.ndarray) -> Iterator[Any]:
    """Its powers of cos(φ - π) are a Fourier series too."""
    table = table_of(force.getTorsionParameters, force.getNumTorsions(), 10)
    powers = [np.pad(chebyshev.poly2cheb([0] * n + [(-1) ** n]), (0, 5 - n)) for n in range(6)]
    yield _torsions(force, table[:, :4], table[:, 4:] @ np.array(powers, complex))


def _torsions(force: Any, atoms: np.ndarray, series: np.ndarray) -> Listed:
    """Combine all terms on the same dihedral into one."""
    atoms, which = np.unique(atoms, axis=0, return_inverse=True)
    joined = np.zeros((len(atoms), series.shape[1]), complex)
    np.add.at(joined, which.ravel(), series)
    term = Torsions(joined.real.T[..., None], joined.imag.T[..., None])
    return listed(term, force, atoms)


def _nonbonded(force: Any, context: Any, box: np.ndarray) -> Iterator[Any]:
    names = ("NoCutoff", "CutoffNonPeriodic", "CutoffPeriodic", "PME", "Ewald", "LJPME")
    method = {getattr(force, name): name for name in names}.get(force.getNonbondedMethod())
    if method not in names[:4]:
        raise ValueError(
            f"system has a NonbondedForce with {method}, which jams cannot convert. "
            f"Take one of {', '.join(names[:4])}."
        )
    if force.getNumParticleParameterOffsets() or force.getNumExceptionParameterOffsets():
        raise ValueError(
            "system has a NonbondedForce with parameter offsets, which jams cannot convert. "
            "Add them to the parameters themselves."
        )
    charge, sigma, epsilon = table_of(force.getParticleParameters, force.getNumParticles(), 3).T
    charge, table = (
        charge * math.sqrt(COULOMB),
        table_of(force.getExceptionParameters, force.getNumExceptions(), 5),
    )
    (i, j), counted = table[:, :2].T.astype(int), pairs_but(table[:, :2], len(charge))
    options = limits_of(force, box)
    if method == "PME":
        alpha, *shape = map(plain, force.getPMEParametersInContext(context))
        options["alpha"] = alpha
        yield Mesh(charge, box, alpha, tuple(shape))
    elif method != "NoCutoff":
        options["dielectric"] = force.getReactionFieldDielectric()
    arrays = {name: np.asarray(value) for name, value in options.items()}
    yield Pairs(charge, sigma / 2, np.sqrt(epsilon), counted, **arrays)

    kept = (table[:, 2] != 0) | (table[:, 4] != 0) | (method == "PME")
    on_mesh = (charge[i] * charge[j])[kept, None] if method == "PME" else None
    charges, sigmas, epsilons = _columns(table[kept, 2:])
    term = Exceptions(COULOMB * charges, sigmas, epsilons, on_mesh, arrays.get("alpha"))
    periodic = is_periodic(force) and force.getExceptionsUsePeriodicBoundaryConditions()
    yield Listed(term, [table[kept, :2]], periodic)


_CONVERTERS = {
    "HarmonicBondForce": _bonds,
    "HarmonicAngleForce": _angles,
    "PeriodicTorsionForce": _periodic_torsions,
    "RBTorsionForce": _ryckaert_bellemans,
    "NonbondedForce": _nonbonded,
    **custom_conversion.CONVERTERS,
}
