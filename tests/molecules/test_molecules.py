"""Molecules, held against OpenMM: energies, forces, single steps and temperatures."""

import copy
import functools
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import openmm
import pytest
from openmm import app, unit
from scipy.spatial.transform import Rotation

import jams
from jams import coordinates, dynamics
from jams.dynamics.repetition import duration_of
from jams.engine import Chain
from jams.molecules import bonded, conversion
from jams.molecules.langevin import BOLTZMANN
from tests.helpers import KEY, assert_mean
from tests.pages import ROOT

PDB = app.PDBFile(str(ROOT / "notebooks/dipeptide.pdb"))
SETTINGS = {"temperature": 300, "friction": 5, "dt": 0.002}
QUICKLY = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


@functools.cache
def field():
    return app.ForceField("amber14/protein.ff14SB.xml", "amber14/tip3p.xml")


def in_vacuum(**options):
    return field().createSystem(PDB.topology, **options), PDB.positions


@functools.cache
def solvated():
    modeller = app.Modeller(PDB.topology, PDB.positions)
    edges = np.array([[1.5, 0, 0], [0.3, 1.4, 0], [-0.2, 0.4, 1.4]])
    modeller.addSolvent(field(), boxVectors=[openmm.Vec3(*edge) for edge in edges])
    return modeller


def in_water(method, **options):
    options |= {"nonbondedMethod": method, "nonbondedCutoff": 0.65, "constraints": app.HBonds}
    return field().createSystem(solvated().topology, **options), solvated().positions


def with_oddities():
    """A Ryckaert-Bellemans torsion, one with a phase, and an atom that never moves."""
    system, positions = in_vacuum(removeCMMotion=False, nonbondedMethod=app.CutoffNonPeriodic)
    system.addForce(series := openmm.RBTorsionForce())
    series.addTorsion(4, 6, 8, 14, 9, 12, -13, -3, 26, -31)
    system.addForce(shifted := openmm.PeriodicTorsionForce())
    shifted.addTorsion(6, 8, 14, 16, 2, 0.7, 20)
    system.setParticleMass(8, 0)
    return system, positions


def context_of(system, positions, temperature):
    integrator = openmm.LangevinMiddleIntegrator(temperature, 5, 0.002)
    integrator.setConstraintTolerance(1e-8)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(positions)
    return context, integrator


@pytest.mark.parametrize(
    "make",
    [
        lambda: in_vacuum(constraints=app.AllBonds, hydrogenMass=1.5),
        with_oddities,
        lambda: in_water(app.PME),
        lambda: in_water(app.CutoffPeriodic, switchDistance=0.5),
    ],
)
def test_steps_without_noise_are_those_of_openmm(make):
    """Making the step has checked its energy and forces. This holds the integrator to OpenMM's."""
    system, positions = make()
    context, integrator = context_of(system, positions, 0)
    openmm.LocalEnergyMinimizer.minimize(context, maxIterations=5)
    positions = context.getState(getPositions=True).getPositions()
    step, x0 = dynamics.from_openmm(system, positions, **SETTINGS, n_steps=3)
    context.setPositions(np.float64(x0.positions))
    context.setVelocities(np.float64(x0.velocities))
    integrator.step(3)
    state = context.getState(getPositions=True, getVelocities=True)
    found = QUICKLY(jax.vmap(lambda z: step.apply(x0, z)))(jnp.zeros((2, 3, *x0.positions.shape)))
    np.testing.assert_allclose(found.positions[1], state.getPositions(True)._value, atol=5e-6)
    np.testing.assert_allclose(found.velocities[1], state.getVelocities(True)._value, atol=2e-3)


@pytest.mark.long
def test_the_temperature_and_the_constraints_hold():
    system, positions = in_vacuum(constraints=app.HBonds)
    quantities = (300 * unit.kelvin, 50 / unit.picosecond, 2 * unit.femtosecond)
    step, x0 = dynamics.from_openmm(
        system, positions, **dict(zip(SETTINGS, quantities, strict=True)), n_steps=150
    )
    x = jax.jit(jax.vmap(lambda key: step(key, x0)))(jax.random.split(KEY, 1024))
    masses = np.array([system.getParticleMass(i)._value for i in range(22)])
    kinetic = (masses[None, :, None] * x.velocities**2).sum(axis=(1, 2))
    # The centre of mass keeps what one step's noise gives it.
    n_free = 66 - system.getNumConstraints() - 3 * np.exp(-2 * 50 * 0.002)
    assert_mean(kinetic / n_free / BOLTZMANN, 300, power=0.03)
    i, j, length = system.getConstraintParameters(0)
    np.testing.assert_allclose(coordinates.distance(x, (i, j)), length._value, rtol=1e-5)


def test_a_step_can_be_differentiated_as_a_tilt_needs_and_swept():
    def end(temperature, z):
        step, x0 = dynamics.from_openmm(*in_vacuum(), temperature=temperature, friction=5, dt=1e-3)
        return coordinates.dihedral(step.apply(x0, z), (4, 6, 8, 14))

    both = jax.vmap(jax.value_and_grad(end, 1), (0, None))
    _, slopes = QUICKLY(both)(jnp.array([100.0, 400.0]), jnp.zeros((22, 3)))
    np.testing.assert_allclose(slopes[1], 2 * slopes[0], rtol=0.05, atol=1e-5)
    assert np.count_nonzero(abs(slopes[0]).sum(axis=1)) == 4


def test_the_model_of_the_manuals_command_knows_its_time_step():
    """Notebook 7 takes the same model to a time, and `test_cli.py` the command to a picture."""
    model = runpy.run_path(str(ROOT / "notebooks/dipeptide.py"))
    problem = model["problem"]()
    assert duration_of(problem.step) == 0.02 and problem.in_a(problem.x0)
    assert list(model["project"](problem.x0)) == ["φ", "ψ"]


def test_another_temperature_is_the_same_program():
    def program(temperature):
        step, x0 = dynamics.from_openmm(*in_vacuum(), **SETTINGS | {"temperature": temperature})
        return Chain(
            jams.Problem(step, x0, lambda x: 0, lambda x: False, lambda x: False), {}
        ).step.program

    assert program(300) is program(400)


def test_a_wrong_force_is_found_when_the_step_is_made(monkeypatch):
    stiffer = lambda length, stiffness: bonded.Bonds(length, 1.02 * stiffness)  # noqa: E731
    monkeypatch.setattr(conversion, "Bonds", stiffer)
    with pytest.raises(ValueError, match="does not reproduce system"):
        dynamics.from_openmm(*in_vacuum(), **SETTINGS)


def adding(force):
    system, positions = in_vacuum()
    system.addForce(copy.copy(force))
    return system, positions


@pytest.mark.parametrize(
    ("message", "make", "changes"),
    [
        ("has a CustomCVForce", lambda: adding(openmm.CustomCVForce("0")), {}),
        ("has a MonteCarloBarostat", lambda: adding(openmm.MonteCarloBarostat(1, 300)), {}),
        ("NonbondedForce with LJPME", lambda: in_water(app.LJPME), {}),
        ("must be an openmm.System", lambda: (PDB.topology, PDB.positions), {}),
        ("each of the system's 22 atoms", lambda: (in_vacuum()[0], PDB.positions[:3]), {}),
        ("dt must be in units of picosecond", in_vacuum, {"dt": 2 * unit.kelvin}),
        ("temperature must be positive", in_vacuum, {"temperature": -3}),
        ("n_steps must be at least 1", in_vacuum, {"n_steps": 0}),
    ],
)
def test_what_is_refused(message, make, changes):
    with pytest.raises((TypeError, ValueError), match=message):
        dynamics.from_openmm(*make(), **SETTINGS | changes)


def test_coordinates_are_openmms_across_a_periodic_boundary():
    x, rng = PDB.getPositions(True)._value, np.random.default_rng(0)
    box = solvated().topology.getPeriodicBoxVectors()
    scattered = x + rng.integers(-2, 3, (5, 22, 3)) @ np.array(box._value)
    for function, atoms in zip(
        coordinates.__all__, ([4, 6, 8], [4, 6, 8, 14], [4, 8]), strict=False
    ):
        system = openmm.System()
        for _ in x:
            system.addParticle(1)
        names = ",".join(f"p{i + 1}" for i in range(len(atoms)))
        system.addForce(force := openmm.CustomCompoundBondForce(len(atoms), f"{function}({names})"))
        force.addBond(atoms)
        exact = context_of(system, x, 0)[0].getState(getEnergy=True).getPotentialEnergy()._value
        found = QUICKLY(lambda y: getattr(coordinates, function)(y, [atoms] * 2, box))(scattered)  # noqa: B023
        np.testing.assert_allclose(found, np.full((5, 2), exact), rtol=1e-4)

    other = Rotation.from_rotvec([1, 2, 3]).apply(x * [1, 1, -1])
    distance = Rotation.align_vectors(x - x.mean(0), other - other.mean(0))[1] / 22**0.5
    found = QUICKLY(
        lambda y: (coordinates.rmsd(y, other, box=box), coordinates.rmsd(y, x, box=box))
    )(scattered)
    np.testing.assert_allclose(found, [[distance] * 5, [0] * 5], atol=1e-5)
    with pytest.raises(ValueError, match="atoms must be 2 numbers from 0 to 21"):
        jams.coordinates.distance(x, (0, 22))
