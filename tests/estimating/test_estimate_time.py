"""`jams.estimate_time`, and the levels that it learns."""

import dataclasses
import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from openmm import LangevinMiddleIntegrator, app
from scipy.spatial.transform import Rotation

import jams
from experiments import misleading
from jams.cli import main
from jams.dynamics import thermal
from jams.learning.molecular import default_features
from jams.learning.traced_forms import tables_of
from notebooks import dipeptide
from tests.helpers import KEY, tune
from tests.molecules.test_molecules import SETTINGS, in_water
from tests.pages import ROOT, run_page

pytestmark = pytest.mark.quickly_compiled


def assert_right(answer, truth, of_truth=0.0):
    assert answer.relative_error <= 0.125 and not answer.warnings
    assert abs(answer.time / truth - 1) < 4 * math.hypot(answer.relative_error, of_truth)


def test_a_double_well_with_little_friction_and_its_saved_level(tmp_path):
    page = run_page("docs/times.md")
    answer, well = page["answer"], page["well"]
    assert_right(answer, 3.79e6, 0.034)
    answer.learned.save(tmp_path / "well.level")
    loaded = jams.load_level(tmp_path / "well.level", well).problem
    for problem in (answer.problem, loaded):  # At rest it is in A, and at speed on its way.
        assert problem.in_a((-1.0, 0.0)) and not problem.in_a((-1.0, 1.2))

    sets = (lambda s: s[0] < -0.9, lambda s: s[0] > 0.9)
    twin = jams.external_problem(lambda rng, s: s, (-1.0, 0.0), lambda s: s[0], *sets)
    plain = jams.load_level(tmp_path / "well.level", twin).problem
    assert plain.level((-0.5, 1.0)) == pytest.approx(float(loaded.level((-0.5, 1.0))), abs=1e-3)
    assert plain.in_a((-1.0, 0.0)) and not plain.in_a((-1.0, 1.2))
    with pytest.raises(ValueError, match="another state"):
        jams.load_level(tmp_path / "well.level", dataclasses.replace(twin, x0=1.0))


@pytest.mark.long
def test_its_paths_cross():
    answer = run_page("docs/times.md")["answer"]
    paths = answer.paths.paths
    whole = paths.in_b[0] & (paths.length[0] < paths.states[0].shape[-1])
    assert whole.sum() == len(answer.paths) == 100 and np.all(paths.states[0][0, whole, -1] > 0.9)
    assert answer.plot().collections or answer.plot().lines


@pytest.mark.long
def test_among_many_coordinates_the_barrier_is_found_by_heating_and_shooting():
    problem, truth = misleading.light_well(n_others=5)
    answer = jams.estimate_time(KEY, problem)
    assert_right(answer, truth, 0.034)
    assert "heating" in str(answer)


@pytest.mark.long
def test_a_slow_step_in_jax_is_measured_and_gets_less_of_everything(monkeypatch):
    tune(monkeypatch, "costs", expensive_operations=0)
    tune(monkeypatch, "slow", seconds_per_step=0, free_seconds=0, with_learning=(0, 1))
    problem, truth = misleading.light_well()
    answer = jams.estimate_time(KEY, problem, target_error=0.2)
    assert abs(answer.time / truth - 1) < 4 * answer.relative_error < 1.2
    assert "heating" in str(answer) and answer.learned.n_steps < 3e6


@pytest.mark.long
def test_a_jump_process_from_the_command_line(tmp_path, capsys):
    model = tmp_path / "model.py"
    model.write_text(
        "import jams, jax.numpy as jnp\n"
        "step = jams.dynamics.gillespie(lambda x: jnp.array([1.0, 2.0 * (x > 0)]), [1, -1])\n"
        "sets = lambda s: s[0] == 0, lambda s: s[0] == 20\n"
        "problem = jams.Problem(step, (0, 0.0), lambda s: s[0], *sets)\n"
    )
    assert main(["estimate-time", str(model), "--json", "--figure", str(tmp_path / "a.png")]) == 0
    found = json.loads(capsys.readouterr().out)
    assert abs(found["time"] / (2**21 - 22) - 1) < 4 * found["relative_error"] < 0.5
    assert not found["warnings"] and (tmp_path / "a.png").exists()


@pytest.mark.long
def test_a_quick_transition_is_simulated_directly_and_still_has_its_paths():
    def step(key, x):
        return jnp.maximum(x + jnp.where(jax.random.uniform(key) < 1 / 3, 1, -1), 0)

    answer = jams.estimate_time(KEY, jams.Problem(step, 0, abs, lambda x: x == 0, lambda x: x == 8))
    assert_right(answer, 3 * (2**9 - 10))
    assert "direct simulation" in answer.account[-1] and answer.paths.paths.in_b.all()


@pytest.mark.long
def test_a_level_of_positions_fails_and_names_inertia():
    try:
        text = jams.transition_time(KEY, misleading.light_well()[0], n_rep=50, n_runs=40).warnings[
            0
        ]
    except ValueError as error:
        text = str(error)
    assert "cause is inertia" in text and "jams.estimate_time" in text


@pytest.fixture(scope="module")
def molecule():
    return dipeptide.problem(300.0)


def test_a_molecules_features_do_not_see_it_move_or_turn(molecule):
    features, x = default_features(molecule), jax.device_get(molecule.x0)
    turn = Rotation.from_rotvec([0.3, -1.0, 2.0]).as_matrix()
    moved = x._replace(positions=x.positions @ turn + 1.5, velocities=x.velocities @ turn - 0.7)
    np.testing.assert_allclose(features(moved), features(x), atol=0.02)
    mirrored = x._replace(positions=x.positions * [1, 1, -1])
    assert (
        len(tables_of(features).atoms) == 13 and abs(features(mirrored) - features(x)).max() > 0.1
    )


@pytest.mark.long
def test_a_molecule_that_is_turned_round_retraces_its_step(molecule):
    step, x = dataclasses.replace(thermal.innermost(molecule.step), friction=1e-9), molecule.x0

    @jax.jit
    def there_and_back(x):
        return step(KEY, thermal.turned(step, step(KEY, x)))

    np.testing.assert_allclose(there_and_back(x).positions, x.positions, atol=2e-6)


def test_a_molecules_level_of_version_2_serves_openmm(molecule):
    path, pdb = (
        ROOT / "tests/fixtures/dipeptide-v2.level",
        app.PDBFile(str(ROOT / "notebooks/dipeptide.pdb")),
    )
    system = app.ForceField("amber14-all.xml").createSystem(pdb.topology)
    simulation = app.Simulation(pdb.topology, system, LangevinMiddleIntegrator(300, 5, 0.001))
    simulation.context.setPositions(np.asarray(molecule.x0.positions, float))
    simulation.context.setVelocities(np.asarray(molecule.x0.velocities, float))
    step, x0 = jams.external.from_openmm(simulation, n_steps=20)
    twin = jams.external_problem(step, x0, lambda x: 0.0, lambda x: True, lambda x: False)
    plain, traced = (jams.load_level(path, x).problem for x in (twin, molecule))
    assert plain.level(x0) == pytest.approx(float(traced.level(molecule.x0)), abs=0.01)
    assert plain.in_a(x0) == traced.in_a(molecule.x0)


def test_what_is_refused():
    with pytest.raises(ValueError, match="dt must be positive"):
        jams.estimate_time(KEY, misleading.light_well()[0], dt=-1)
    with pytest.raises(TypeError, match="problem is static"):
        jams.estimate_time(KEY, jams.static_problem(KEY, jnp.sum, 1.0, 2))


@pytest.mark.long
def test_a_level_between_two_molecules_gets_the_features_of_a_site():
    step, x0 = jams.dynamics.from_openmm(*in_water(app.CutoffPeriodic), **SETTINGS)
    problem = jams.Problem(step, x0, lambda x: jams.coordinates.distance(x, (5, 22)), bool, bool)
    features = default_features(problem)
    shifted = x0._replace(positions=x0.positions.at[25:].add(step.field.box[1:2]))
    assert tables_of(features).atoms.tolist() == [5, 22] and features(x0).shape == (12,)
    np.testing.assert_allclose(jax.jit(features)(shifted), features(x0), rtol=2e-3, atol=2e-3)
