"""What the adapters take along to a worker, and what they refuse by name."""

import functools
import itertools
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cloudpickle
import jax
import loky
import numpy as np
import openmm
import pytest
from ase import Atoms, units
from ase.calculators.calculator import FileIOCalculator
from ase.calculators.emt import EMT
from ase.calculators.mixing import SumCalculator
from ase.calculators.socketio import SocketIOCalculator
from ase.md import Langevin
from openmm import app

import jams
from jams import coordinates
from jams.compiler import platforms
from jams.external import from_ase, from_command, from_openmm
from jams.questions.time_units import timing_of
from jams.remote.executors import LocalWorkers
from jams.remote.fingerprints import fingerprint
from tests.helpers import KEY, assert_same, walk

RNG = np.random.default_rng(0)


def sent(value):
    return pickle.loads(cloudpickle.dumps(value))


def langevin(calculator, **options):
    atoms = Atoms("Cu", [[0.1, 0, 0]], calculator=calculator)
    return Langevin(atoms, 2 * units.fs, temperature_K=300, friction=0.1, fixcm=False, **options)


class ThroughFiles(FileIOCalculator):
    implemented_properties = ("energy", "forces")

    def read_results(self):
        force = float(Path(self.directory, "output").read_text())
        self.results = {"energy": 0.0, "forces": np.full((1, 3), force)}


@pytest.mark.parametrize("wrapped", [lambda x: x, lambda x: SumCalculator([EMT(), x])])
def test_each_copy_of_a_calculator_has_its_own_files(wrapped, tmp_path):
    (tmp_path / "input").write_text("1.5")
    calculator = ThroughFiles(command=f"cp input output; pwd >> {tmp_path}/log", directory=tmp_path)
    step, x0 = from_ase(langevin(wrapped(calculator)))
    for copy in [sent(step), sent(step)]:
        copy(RNG, x0.copy())
    assert len({*(tmp_path / "log").read_text().split(), str(tmp_path)}) == 3
    assert not (tmp_path / "output").exists()


def test_what_ase_would_lose_is_refused(tmp_path):
    with langevin(EMT(), logfile=str(tmp_path / "log"), trajectory=str(tmp_path / "t.traj")) as md:
        step, x0 = from_ase(md, n_steps=3)
        assert sent(step)(RNG, x0).positions[0, 0] != 0.1
        assert step.duration == pytest.approx(6 * units.fs)
        md.attach(lambda: md.set_temperature(temperature_K=900))
        with pytest.raises(ValueError, match="attached function"):
            from_ase(md)
    with pytest.raises(ValueError, match="SocketIOCalculator, whose files or connection"):
        from_ase(langevin(SocketIOCalculator.__new__(SocketIOCalculator)))


def simulation(integrator=None, platform="Reference", kind=app.Simulation, **properties):
    system, push = openmm.System(), openmm.CustomExternalForce("-1000 * x")
    system.addParticle(1.0)
    push.addParticle(0)
    push.setForceGroup(1)
    system.addForce(push)
    integrator = integrator or openmm.LangevinMiddleIntegrator(1e-6, 1, 0.001)
    found = kind(
        app.Topology(), system, integrator, openmm.Platform.getPlatformByName(platform), properties
    )
    found.context.setPositions([[0, 0, 0]])
    return found


def test_what_openmm_would_lose_is_refused():
    class Twice(openmm.VerletIntegrator):
        def step(self, n):
            super().step(2 * n)

    class Annealing(app.Simulation):
        def step(self, n):
            super().step(n)

    for found, name in (
        (simulation(Twice(0.1)), "Twice"),
        (simulation(kind=Annealing), "Annealing"),
    ):
        with pytest.raises(TypeError, match=f"subclass, {name}"):
            from_openmm(found)
    (found := simulation()).reporters.append(app.StateDataReporter(sys.stdout, 10))
    from_openmm(found)
    found.reporters.append(type("Thermostat", (), {})())
    with pytest.raises(ValueError, match="reporter, Thermostat"):
        from_openmm(found)


def test_a_force_that_the_integrator_leaves_out_stays_out():
    (integrator := openmm.LangevinMiddleIntegrator(1e-6, 1, 0.001)).setIntegrationForceGroups({0})
    step, x0 = from_openmm(simulation(integrator), n_steps=100)
    assert abs(sent(step)(RNG, x0).positions[0, 0]) < 0.01
    problem = jams.external_problem(step, x0, abs, abs, abs)
    assert timing_of(problem, None)[1:] == (pytest.approx(0.1), "ps")


def test_a_worker_chooses_its_threads_unless_the_user_has():
    cpu = openmm.Platform.getPlatformByName("CPU")
    usual = cpu.getPropertyDefaultValue("Threads")
    steps = [from_openmm(simulation(platform="CPU", **x)) for x in ({}, {"Threads": "7"})]
    try:
        cpu.setPropertyDefaultValue("Threads", "5")
        for (step, x0), wanted in zip(sent(steps), "57", strict=True):
            step(RNG, x0)
            assert cpu.getPropertyValue(step._context, "Threads") == wanted
    finally:
        cpu.setPropertyDefaultValue("Threads", usual)
    assert fingerprint(steps[0][0]) == fingerprint(steps[1][0])


def test_a_folder_keeps_its_links_and_times(tmp_path):
    start, shared = tmp_path / "start", tmp_path / "shared"
    for folder in (start, shared):
        folder.mkdir()
        (folder / "a").write_text(folder.name)
    os.utime(start / "a", ns=(5, 123_456_789_000))
    (start / "latest").symlink_to(start / "a")
    (start / "inputs").symlink_to(shared)
    step, x0 = from_command(["sh", "-c", "cat inputs/a >> latest; echo {seed} > inputs/a"], start)
    copy = sent(x0)
    assert os.stat(copy / "a").st_mtime_ns == 123_456_789_000
    copy = sent(step(RNG, copy))
    assert (copy / "a").read_text() == "startshared" and (copy / "latest").is_symlink()
    assert [(x / "a").read_text() for x in (start, shared)] == ["start", "shared"]
    seeds = [int((step(RNG, copy) / "inputs/a").read_text()) for _ in range(20)]
    assert 0 < min(seeds) < max(seeds) <= 900_000_000
    (shared / "up").symlink_to(tmp_path)
    with pytest.raises(ValueError, match="a link to a folder that holds it"):
        from_command(["true"], start)


@pytest.mark.parametrize("as_array", [np.asarray, jax.numpy.asarray])
@pytest.mark.parametrize("last", [(1.5, 1.5, 2.1213), (-1.5, 1.4, 0.7), (0, 0, 9)])
def test_the_nearest_image_in_a_slanted_box(as_array, last):
    box, x = np.array([(3, 0, 0), (1.2, 2.8, 0), last]), RNG.uniform(-4, 4, (300, 2, 3))
    shifts = np.array([*itertools.product(range(-14, 15), repeat=3)]) @ box
    exact = [np.linalg.norm(b - a + shifts, axis=1).min() for a, b in x]
    np.testing.assert_allclose(coordinates.distance(as_array(x), (0, 1), box), exact, atol=1e-5)


def test_coordinates_of_numpy_arrays_need_no_jax():
    script = """if True:
        import sys, numpy as np
        from jams.coordinates import angle, dihedral, rmsd
        x = np.random.default_rng(0).normal(size=(4, 3))
        assert rmsd(x, x + 1, box=[9, 9, 9]) < 1e-7 < angle(x, (0, 1, 2))
        assert dihedral(x, (0, 1, 2, 3)) and "jax" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.long
def test_a_worker_shares_the_gpu_and_outlives_a_large_model(monkeypatch):
    def grow():
        import time

        sys.model = np.ones(50_000_000)
        time.sleep(1.1)
        return os.getpid(), os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"]

    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    jams.external_problem(max, 0, abs, abs, abs)
    workers = LocalWorkers(1)
    try:
        first, second = (workers.submit(grow).result() for _ in range(2))
    finally:
        workers.close()
    assert first == second and first[1] == "false"


@pytest.mark.long
def test_workers_may_have_another_device_than_the_driver():
    def as_on_an_accelerator():
        platforms.current = lambda: platforms.ACCELERATOR

    problem = walk(step=lambda key, x: x + jax.random.randint(key, (), -3, 2) / 8)
    with loky.ProcessPoolExecutor(1, initializer=as_on_an_accelerator) as executor:
        there = jams.study(KEY, problem, n_rep=8, n_runs=20, executor=executor).result
    np.testing.assert_allclose(there.p, jams.run(KEY, problem, n_rep=8, n_runs=20).p, rtol=1e-5)


@pytest.mark.quickly_compiled
def test_run_gives_the_same_runs_and_records_on_every_backend():
    record = jams.Record(paths=30)
    sample = functools.partial(jams.run, KEY, walk(), n_rep=8, n_runs=20, record=record)
    here = sample()
    with ThreadPoolExecutor(2) as executor:
        assert_same(sample(executor=executor), here)
        with pytest.raises(TypeError, match="executor and n_workers cannot be used under jit"):
            jax.jit(lambda key: jams.run(key, walk(), n_rep=8, executor=executor))(KEY)
    assert_same(sample(n_workers=2), here)
