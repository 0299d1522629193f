"""OpenMM, ASE and programs with files, as external simulators."""

import sys

import jax
import numpy as np
import openmm
import pytest
from ase import Atoms, units
from ase.calculators.calculator import Calculator
from ase.md import Langevin, VelocityVerlet

import jams
from tests.plain_models import drift_p, ruin

pytestmark = pytest.mark.long

KEY = jax.random.key(0)


def particle(integrator):
    """In a constant force, whose strength is a parameter of the context."""
    system, force = openmm.System(), openmm.CustomExternalForce("pull * x")
    system.addParticle(1.0)
    force.addGlobalParameter("pull", 0.0)
    force.addParticle(0)
    system.addForce(force)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    context.setPositions([[1.0, 0, 0]])
    context.setParameter("pull", 1.0)
    return context


def along_x(step, x0, top):
    def x(state):
        return state.positions[0, 0]

    return jams.external_problem(step, x0, x, lambda s: x(s) < 0.1, lambda s: x(s) > top)


def test_openmm_gives_the_drift_models_value():
    integrator = openmm.BrownianIntegrator(1 / 8 / 0.008314462618, 1.0, 0.1)
    integrator.setRandomNumberSeed(7)  # Every worker must get another.
    problem = along_x(*jams.external.from_openmm(particle(integrator)), 1.2)
    found = jams.summarize(jams.run(KEY, problem, n_rep=64, k=16, n_runs=30))
    # These runs are not repeatable, so the bounds are 7 standard errors wide.
    assert 0.7 < found.mean / drift_p(1.2) < 1.35


def test_openmm_without_noise_is_refused():
    problem = along_x(*jams.external.from_openmm(particle(openmm.VerletIntegrator(0.1))), 1.9)
    with pytest.raises(ValueError, match="deterministic"):
        jams.run(KEY, problem, n_rep=40)


class Slope(Calculator):
    implemented_properties = ("energy", "forces")

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms, properties, system_changes)
        self.results = {"energy": 0.15 * atoms.positions[0, 0], "forces": np.array([[-0.15, 0, 0]])}


def test_ase_agrees_with_direct_simulation():
    atoms = Atoms("H", [[0.5, 0, 0]], calculator=Slope())
    heat = dict(temperature_K=600, friction=0.1 / units.fs, fixcm=False)
    dynamics = Langevin(atoms, 8 * units.fs, rng=np.random.default_rng(0), **heat)
    problem = along_x(*jams.external.from_ase(dynamics), 0.9)
    split = jams.run(KEY, problem, n_rep=40, k=10, n_runs=30)

    hits = np.zeros(1500)
    for i in range(len(hits)):
        atoms.positions, atoms.arrays["momenta"] = [[0.5, 0, 0]], np.zeros((1, 3))
        while 0.1 <= atoms.positions[0, 0] <= 0.9:
            dynamics.step()
        hits[i] = atoms.positions[0, 0] > 0.9
    found = jams.summarize(split)
    error = np.hypot(found.std_error, hits.std() / len(hits) ** 0.5)
    assert abs(found.mean - hits.mean()) < 4 * error < 0.5 * hits.mean()
    with pytest.raises(TypeError, match="have no noise"):
        jams.external.from_ase(VelocityVerlet(atoms, units.fs))


def coins(tmp_path, script, *arguments):
    start, scratch = tmp_path / "a start; $(echo)", tmp_path / "scratch"
    start.mkdir(), scratch.mkdir()
    (start / "n").write_text("1")
    (start / "play").write_text(f"#!/bin/sh\nread n < n\n{script}\n")
    (start / "play").chmod(0o755)
    step, x0 = jams.external.from_command(["./play", *arguments], start, scratch=scratch)

    def n(folder):
        return int((folder / "n").read_text())

    return jams.external_problem(step, x0, n, lambda f: n(f) == 0, lambda f: n(f) == 4)


@pytest.mark.skipif(sys.platform == "win32", reason="the program is a shell script")
def test_a_program_with_files(tmp_path):
    script = '[ "$2" = "a b; > c" ] || exit 3\necho $((n + 2 * ($1 % 10 < 3) - 1)) > n'
    problem = coins(tmp_path, script, "{seed}", "a b; > c")
    found = jams.summarize(jams.run(KEY, problem, n_rep=40, n_runs=12))
    assert abs(found.mean - ruin(4)) < 4 * found.std_error < 0.8 * ruin(4)
    assert not list((tmp_path / "scratch").iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="the program is a shell script")
@pytest.mark.parametrize(
    ("script", "words"),
    [("echo $((n - 1)) > n", "take a new seed"), ("echo no input; exit 3", "status 3: 'no input'")],
)
def test_a_program_that_ignores_its_seed_or_fails(tmp_path, script, words):
    with pytest.raises((ValueError, RuntimeError), match=words):
        jams.run(KEY, coins(tmp_path, script), n_rep=40)
    with pytest.raises(TypeError, match="command must be a list"):
        jams.external.from_command("./play {seed}", tmp_path)
