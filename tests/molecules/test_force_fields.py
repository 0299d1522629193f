"""Implicit solvent, CMAP and custom forces, held against OpenMM far from any minimum."""

import functools

import jax
import numpy as np
import openmm
import pytest
from openmm import app

from jams import dynamics
from jams.molecules.conversion import converted
from jams.molecules.expressions import formula
from tests.helpers import long_cases
from tests.molecules.test_molecules import PDB, QUICKLY, SETTINGS, in_vacuum

X = PDB.getPositions(True)._value
BOX = [[2.0, 0, 0], [0.3, 2.1, 0], [-0.4, 0.5, 2.2]]


def of_files(*files, **options):
    return app.ForceField(*files).createSystem(PDB.topology, **options)


def charmm():
    """CHARMM36 has the dipeptide as one residue."""
    topology, atoms = app.Topology(), {}
    residue = topology.addResidue("ALAD", topology.addChain())
    for atom in PDB.topology.atoms():
        atoms[atom] = topology.addAtom(atom.name, atom.element, residue)
    for a, b in PDB.topology.bonds():
        topology.addBond(atoms[a], atoms[b])
    return app.ForceField("charmm36.xml").createSystem(topology, residueTemplates={residue: "ALAD"})


def alone(*forces):
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*BOX)
    for _ in X:
        system.addParticle(1)
    for force in forces:
        system.addForce(force)
    return system


def restraints():
    bond = openmm.CustomBondForce("k * max(0, r - top)^2 + select(step(-r), sqrt(-r), 0)")
    bond.addGlobalParameter("k", 500)
    bond.addPerBondParameter("top")
    bond.addBond(1, 18, [0.4])
    bond.addBond(4, 16, [2.0])
    angle = openmm.CustomAngleForce("30 * (cos(theta) + 0.2)^2 + theta")
    angle.addAngle(1, 8, 18)
    torsion = openmm.CustomTorsionForce(
        "9 * min(d, 2 * pi - d)^2; d = abs(theta - 1); pi = 3.14159"
    )
    torsion.addTorsion(4, 6, 8, 14)
    place = openmm.CustomExternalForce("100 * periodicdistance(x, y, z, x0, y0, z0)^2 + 3 * z")
    for name in ("x0", "y0", "z0"):
        place.addPerParticleParameter(name)
    place.addParticle(8, X[8])
    place.addParticle(8, X[3] + BOX[2])
    return alone(bond, angle, torsion, place, openmm.CustomBondForce("r"))


def pairs():
    force = openmm.CustomNonbondedForce("depth(kind1, kind2) * (w1 + w2) * exp(-4 * r)")
    force.addTabulatedFunction("depth", openmm.Discrete2DFunction(2, 2, [10, 30, 30, 70]))
    force.addPerParticleParameter("kind")
    force.addComputedValue("w", "1 + kind^2")
    for i in range(len(X)):
        force.addParticle([i % 2])
    force.addExclusion(0, 1)
    force.addInteractionGroup(range(12), range(8, 22))
    force.addInteractionGroup([0, 9], [1, 10, 11])
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(0.6)
    force.setUseSwitchingFunction(True)
    force.setSwitchingDistance(0.3)
    force.setUseLongRangeCorrection(True)
    return alone(force)


def maps():
    force, rng = openmm.CMAPTorsionForce(), np.random.default_rng(0)
    for size in (5, 6, 7):
        force.addMap(size, 10 * rng.normal(size=size**2))
    force.addTorsion(2, 4, 6, 8, 14, 6, 8, 14, 16)
    force.addTorsion(0, 0, 1, 4, 6, 11, 10, 8, 6)
    return alone(force)


CUT = {"nonbondedMethod": app.CutoffNonPeriodic, "nonbondedCutoff": 0.6 * openmm.unit.nanometer}
SYSTEMS = {
    "OBC": lambda: of_files("amber99sb.xml", "amber99_obc.xml"),
    "OBC with a cutoff": lambda: of_files("amber99sb.xml", "amber99_obc.xml", **CUT),
    "GBn2": lambda: of_files("amber14/protein.ff14SB.xml", "implicit/gbn2.xml"),
    "OBC2 with salt": lambda: of_files(
        "amber14/protein.ff14SB.xml",
        "implicit/obc2.xml",
        implicitSolventKappa=1.2 / openmm.unit.nanometer,
        **CUT,
    ),
    "ff19SB": lambda: of_files("amber19/protein.ff19SB.xml"),
    "CHARMM36": charmm,
    "restraints": restraints,
    "pairs": pairs,
    "maps": maps,
}


@pytest.mark.parametrize("name", long_cases(SYSTEMS, "OBC", "OBC2 with salt", "ff19SB", "CHARMM36"))
def test_energies_and_forces_are_those_of_openmm(name):
    molecule = converted(SYSTEMS[name]())
    places = X + np.random.default_rng(1).normal(size=(6, *X.shape)) * 0.02
    places[0] = X
    with jax.enable_x64():
        field = functools.partial(jax.tree.map(jax.numpy.asarray, molecule.field), lambda f: f())
        energies, forces = QUICKLY(field)(places.T)
    for place, energy, force in zip(places, energies, np.array(forces).T, strict=True):
        molecule.context.setPositions(place)
        state = molecule.context.getState(getEnergy=True, getForces=True)
        assert energy == pytest.approx(state.getPotentialEnergy()._value, rel=1e-6, abs=1e-4)
        np.testing.assert_allclose(force, state.getForces(True)._value, rtol=1e-5, atol=1e-2)


@pytest.mark.parametrize(
    "text",
    [
        "-r^2 + 2^-r * 3 - r^3^0.5 / 2 / r - -r - 1.5e-1 + .5 + r^-2 + r^0.5",
        "sec(r) + csc(r) + cot(r) + tan(r) + sinh(r) + cosh(r) + tanh(r) + erf(r) + 2 * erfc(r)",
        "asin(r) + 2 * acos(r) + atan(r) + atan2(r, -2) + log(r) + cube(r) + recip(r) + square(r)",
        "floor(9 * r) * r + ceil(r) + delta(r) + delta(0) + step(0) + select(0, 1, r) + erf(0.3)",
        "a * b; a = b + r; b = c * r; c = 2; unused = 5;",
        "7",
    ],
)
def test_an_expression_means_what_it_does_in_openmm(text):
    force = openmm.CustomBondForce(text)
    force.addBond(0, 1)
    context = converted(alone(force)).context
    context.setPositions(np.arange(len(X))[:, None] * [[0.37, 0, 0]])
    state = context.getState(getEnergy=True, getForces=True)
    found = QUICKLY(lambda r: formula(text, ["r"], {}).with_slope([r], {0: 1}))(0.37)
    exact = state.getPotentialEnergy()._value, state.getForces(True)._value[0, 0]
    np.testing.assert_allclose(found, exact, rtol=1e-5)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('true')",
        "r.real",
        "r ** 2",
        "sqrt(r",
        "r r",
        "",
        "a; b = 1; a = b",
        "table(r)",
        "min(r)",
        "(" * 5000 + "r" + ")" * 5000,
    ],
    ids=range(10),
)
def test_any_other_expression_is_refused(text):
    with pytest.raises(ValueError, match="cannot convert the expression"):
        formula(text, ["r"], {}, {"table": np.ones(3)})


def test_a_continuous_table_is_refused_with_the_way_out():
    system, positions = in_vacuum()
    system.addForce(force := openmm.CustomNonbondedForce("f(r)"))
    force.addTabulatedFunction("f", openmm.Continuous1DFunction([1, 2, 3], 0, 1))
    for _ in X:
        force.addParticle()
    with pytest.raises(ValueError, match=r"Continuous1DFunction.*jams\.external\.from_openmm"):
        dynamics.from_openmm(system, positions, **SETTINGS)
