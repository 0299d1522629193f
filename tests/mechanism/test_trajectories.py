"""Paths of atoms, written and read back."""

import ase.io
import mdtraj
import numpy as np
import openmm
import pytest
from ase import units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.md.langevin import Langevin
from openmm import app

import jams
from jams.backends.trails import stacked
from jams.mechanism.paths import ReactivePaths
from jams.mechanism.sampling import Source
from tests.helpers import KEY
from tests.molecules.test_molecules import PDB, SETTINGS, in_vacuum, in_water, solvated

# MDTraj leaves a PDB file that it has read open.
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")


def paths_of(step, x0, lengths=(3, 2)):
    rng, found = np.random.default_rng(0), []
    for n in lengths:
        found.append(
            stacked([step(rng, x0.copy() if hasattr(x0, "copy") else x0) for _ in range(n)])
        )
    problem = jams.external_problem(step, x0, abs, bool, bool)
    source = Source(problem, problem, step.duration, step.time_unit, 2, 2, {})
    return ReactivePaths(found, np.array(lengths), np.arange(2), source, KEY)


@pytest.fixture(scope="module")
def in_a_box():
    integrator = openmm.LangevinMiddleIntegrator(300, 1, 1e-4)
    system, positions = in_water(app.CutoffPeriodic)
    simulation = app.Simulation(solvated().topology, system, integrator)
    simulation.context.setPositions(positions)
    return paths_of(*jams.external.from_openmm(simulation))


@pytest.mark.parametrize("ending", ["dcd", "xtc"])
def test_openmms_frames_come_back_with_their_topology_and_box(in_a_box, ending, tmp_path):
    (tmp_path / "my paths.pdb").write_text("the user's own")
    file, topology = in_a_box.save(tmp_path / f"my paths.{ending}")
    found = mdtraj.load(file, top=topology)
    np.testing.assert_allclose(found.xyz, np.vstack([x.positions for x in in_a_box]), atol=1e-3)
    np.testing.assert_allclose(found.unitcell_vectors[-1], in_a_box[1].box[-1], atol=1e-4)
    assert [x.name for x in found.topology.residues][:4] == ["ACE", "ALA", "NME", "HOH"]
    assert (tmp_path / "my paths.pdb").read_text() == "the user's own"


def test_each_path_can_have_an_xyz_file_of_its_own(in_a_box, tmp_path):
    files = in_a_box.save(tmp_path / "new" / "path-{}.xyz")
    assert [x.name for x in files] == ["path-0.xyz", "path-1.xyz"]
    last = ase.io.read(files[1], ":")[-1]
    np.testing.assert_allclose(last.positions, 10 * in_a_box[1].positions[-1], atol=1e-6)
    np.testing.assert_allclose(last.cell[:], 10 * in_a_box[1].box[-1], atol=1e-6)
    assert last.info == {"path": 1, "frame": 1} and str(last.symbols[:2]) == "HC"


def test_ases_frames_keep_their_distances_in_a_slanted_cell(tmp_path):
    atoms = bulk("Cu").repeat(2)
    atoms.calc = EMT()
    dynamics = Langevin(atoms, 5 * units.fs, temperature_K=900, friction=1, fixcm=False)
    paths = paths_of(*jams.external.from_ase(dynamics))
    last, images = paths[1][-1], ase.io.read(*paths.save(tmp_path / "hop.xyz"), ":")
    np.testing.assert_allclose(images[-1].get_momenta(), last.get_momenta(), atol=1e-6)
    file, topology = paths.save(tmp_path / "hop.dcd")
    found = mdtraj.compute_distances(mdtraj.load(file, top=topology), [(0, 7), (1, 6)])[-1]
    exact = [last.get_distance(*pair, mic=True) for pair in [(0, 7), (1, 6)]]
    np.testing.assert_allclose(10 * found, exact, atol=1e-4)


@pytest.mark.long
def test_a_molecule_in_jax_from_its_answer_to_a_file(tmp_path):
    step, x0 = jams.dynamics.from_openmm(*in_vacuum(), **SETTINGS | {"dt": 0.001}, n_steps=10)

    def level(x):
        return jams.coordinates.distance(x, (1, 18))

    start = float(level(x0))
    sets = (lambda x: level(x) > start + 0.01, lambda x: level(x) < start - 0.03)
    answer = jams.estimate(KEY, jams.Problem(step, x0, lambda x: -level(x), *sets), 0.5)
    paths = answer.sample_paths(5, n_runs=2, n_rep=16)
    with pytest.raises(TypeError, match=r"topology must be such as pdb\.topology"):
        paths.save(tmp_path / "paths.xtc")
    with pytest.raises(ValueError, match=r"topology has \d+ atoms"):
        paths.save(tmp_path / "paths.xtc", solvated().topology)
    file, topology = paths.save(tmp_path / "paths.xtc", PDB.topology)
    found = mdtraj.load(file, top=topology)
    assert found.n_frames == (paths.durations + 1).sum() and found.unitcell_vectors is None
    assert level(found.xyz[-1]) < start - 0.029
