"""Networks from SBML files, against their exact laws."""

import json

import jax
import numpy as np
import pytest
from scipy import stats

import jams
from experiments import misleading, networks
from experiments.networks import document, part
from jams.cli import main
from tests.helpers import KEY, assert_mean
from tests.pages import ROOT, run_page

pytestmark = pytest.mark.quickly_compiled
N = 20_000
BURST = str(ROOT / "docs/burst.xml")


@pytest.fixture
def read(tmp_path):
    return lambda found, **given: jams.from_sbml(networks.written(found, tmp_path / "a.xml"), given)


def add_event(found, trigger, *, early=True, priority=None, persistent=True, **assignments):
    event = part(found.getModel().createEvent(), UseValuesFromTriggerTime=early)
    part(event.createTrigger(), Math=trigger, InitialValue=False, Persistent=persistent)
    if priority is not None:
        part(event.createPriority(), Math=priority)
    for name, formula in assignments.items():
        part(event.createEventAssignment(), Variable=name, Math=formula)
        if (parameter := found.getModel().getParameter(name)) is not None:
            parameter.setConstant(False)
    return found


def immigration(**options):
    return document({"X": 0}, ["-> X; k", "X -> ; 0.5 * X"], {"k": 4.0}, **options)


def chance(problem, n_runs=200):
    return jams.run(KEY, problem, n_rep=100, n_runs=n_runs).p


def test_paths_have_the_law_of_the_master_equation(read):
    times = np.array([0, 0.5, 2, 2, 9])
    counts = read(immigration()).simulate(KEY, times, n_paths=N)["X"]
    mean = 8 * -np.expm1(-times / 2)
    assert counts.shape == (N, 5) and counts.dtype == np.int64
    assert_mean(counts, mean, power=0.02)
    assert_mean((counts - mean) ** 2, mean, power=0.06)
    assert_mean(counts[:, 1] == 0, np.exp(-mean[1]), power=0.09)


def test_a_path_does_not_depend_on_the_number_of_others(read):
    few, many = (read(immigration()).simulate(KEY, [3.0], n_paths=n)["X"] for n in (5, N))
    np.testing.assert_array_equal(few, many[:5])


def test_a_slow_reaction_after_a_fast_one_keeps_its_rate(read):
    """Its share of the total rate is below the spacing of float32."""
    found = document({"X": 0, "Y": 0}, ["X -> X; 2e7", "-> Y; 1"])
    counts = read(found).simulate(KEY, [0.01], n_paths=2048)["Y"]
    assert stats.poisson.ppf(1e-5, 20.48) < counts.sum() < stats.poisson.isf(1e-5, 20.48)


@pytest.mark.parametrize("level", [(2, 4), (3, 1), (3, 2)])
def test_all_the_ways_to_write_one_network_give_the_same_paths(read, level):
    """It has 5 in a cell of size 2, a source that is never used up, and the rates 4 and X / 2."""
    found = document(
        {"X": 0, "Source": 7, "Twice": 0},
        ["Source -> X; Source * rate / 7", "X -> ; cell * decay(k, X)"],
        {"k": 99.0, "rate": 0.0, "half": 2.5},
        level,
    )
    model = found.getModel()
    model.getCompartment("cell").setSize(2.0)
    model.getSpecies("Source").setBoundaryCondition(True)
    model.getSpecies("X").setHasOnlySubstanceUnits(False)
    model.getParameter("rate").setConstant(False)
    law = model.getReaction("r2").getKineticLaw()
    part(law.createParameter() if level[0] == 2 else law.createLocalParameter(), Id="k", Value=0.5)
    part(model.createFunctionDefinition(), Id="decay", Math="lambda(X, k, X * k)")
    part(model.createInitialAssignment(), Symbol="X", Math="half")
    part(model.createAssignmentRule(), Variable="rate", Math="sqrt(16) * log(10) * cos(0)")
    part(model.createAssignmentRule(), Variable="Twice", Math="2 * X * cell")
    plain = read(immigration(), X=5).simulate(KEY, [0, 3], n_paths=N)["X"]
    counts = read(found).simulate(KEY, [0, 3], n_paths=N)
    np.testing.assert_array_equal(counts["X"], plain)
    np.testing.assert_array_equal(counts["Twice"], 2 * plain)
    assert np.all(counts["Source"] == 7) and np.all(counts["rate"] == 4)
    other = read(found, **{"r2.k": 3, "half": 4}).problem("X >= 20", time=1)
    np.testing.assert_allclose(other.step.rates(other.x0[0]), [4, 24])


def test_concentrations_in_a_tiny_cell_do_not_overflow_float32(read):
    found = document(
        {"A": 0, "B": 1, "C": 1}, ["B + C -> A + B + C; cell * k * B * C * B"], {"k": 1e-30}
    )
    found.getModel().getCompartment("cell").setSize(1e-15)
    for name in "BC":
        found.getModel().getSpecies(name).setHasOnlySubstanceUnits(False)
    assert_mean(
        chance(read(found).problem("A >= 8", time=2), 800), stats.poisson.sf(7, 2), power=0.15
    )


@pytest.mark.parametrize(
    ("reaction", "rates"),
    [
        ("A <-> B; 2 * A - 3 * B", [20, 12]),
        ("A <-> B; cell * (-3 * B + 2 * A)", [20, 12]),
        ("A <-> B; -(3 * B - 2 * A) / (1 + A - B)", [20 / 7, 12 / 7]),
        ("2 A <-> B; A * (A - 1) / 2 - 3 * B", [45, 12]),
        ("2 A <-> B; A * (A - 1)", [90]),
        ("A <-> ; 2 * (A - 3)", [20, 6]),
        ("A -> B; 2 * A - 3 * B", [8]),
    ],
)
def test_a_reversible_law_is_two_reactions(read, reaction, rates):
    problem = read(document({"A": 10, "B": 4}, [reaction])).problem("A <= 0", time=1)
    np.testing.assert_allclose(problem.step.rates(problem.x0[0]), rates, rtol=1e-6)
    np.testing.assert_array_equal(problem.step.changes[1:], -problem.step.changes[: len(rates) - 1])


def test_events_at_set_times_in_paths_and_in_a_problem(read):
    """The rate is 1, and 3 from the time 1 on. Every 2 units of time, the count is reset."""
    found = document({"X": 0}, ["-> X; k"], {"k": 1.0, "last": 0.0})
    network = read(
        add_event(add_event(found, "time > 1", k="3"), "2 <= time - last", X="0", last="time")
    )
    counts = network.simulate(KEY, [1, 1.5, 2, 3, 4.5], n_paths=N)
    assert_mean(counts["X"], np.array([1, 2.5, 0, 3, 1.5]), power=0.03)
    assert counts["k"][0].tolist() == [1, 3, 3, 3, 3] and not counts["X"][:, 2].any()
    truth = 1 - stats.poisson.cdf(11, 4) * stats.poisson.cdf(11, 3)
    assert_mean(chance(network.problem("X >= 12", time=3), 1000), truth, power=0.15)
    with pytest.raises(ValueError, match="events that read the time"):
        jams.estimate_time(KEY, network.problem("X >= 12", in_a="X <= 0"))


def test_an_event_that_a_jump_triggers_counts_in_a_mean_time(read):
    """Each third X is turned into a Y, so the fifth Y takes 15 arrivals at rate 2."""
    found = add_event(
        document({"X": 0, "Y": 0}, ["-> X; 2", "Y -> ; 0"]), "X >= 3", X="0", Y="Y + 1"
    )
    found = jams.transition_time(
        KEY, read(found).problem("Y >= 5", in_a="X + Y <= 0"), n_rep=8, n_runs=8, n_exits=4
    )
    assert found.time.mean == pytest.approx(7.5, rel=1e-4)


def still(**parameters):
    return document({"X": 0}, ["-> X; 0"], parameters)


@pytest.mark.parametrize(
    ("second", "expected"),
    [({}, 1), ({"early": False}, 6), ({"persistent": False}, 5), ({"priority": "3"}, 5)],
)
def test_simultaneous_events(read, second, expected):
    found = add_event(still(a=0.0, done=0.0), "time >= 1", priority="2", a="5")
    add_event(found, "time >= 1 && a < 1", **{"priority": "1"} | second, a="a + 1")
    add_event(found, "a > 0", priority="0", done="1")
    counts = read(found).simulate(KEY, [0.5, 1])
    assert counts["a"].tolist() == [[0, expected]] and counts["done"].tolist() == [[0, 1]]


def test_equal_priorities_are_settled_by_lot_and_events_may_fire_at_the_start(read):
    found = add_event(add_event(still(), "true", priority="1", X="1"), "true", priority="1", X="2")
    assert_mean(read(found).simulate(KEY, [0], n_paths=N)["X"], 1.5, power=0.02)
    starts = jax.vmap(read(found).problem("X > 5", time=1).x0)(jax.random.split(KEY, N))
    assert_mean(starts[0], 1.5, power=0.02)


@pytest.mark.parametrize(
    ("found", "status"),
    [
        (document({"X": 3}, ["-> X; 4.5 - X"]), "INVALID_RATE"),
        (document({"X": 3}, ["2 X -> ; X * X"]), "INVALID_COUNT"),
        (add_event(immigration(), "X >= 3", X="X / 2"), "INVALID_COUNT"),
        (add_event(add_event(immigration(), "X == 1", X="2"), "X == 2", X="1"), "ENDLESS_EVENTS"),
    ],
)
@pytest.mark.unoptimized
def test_a_failure_names_its_cause(read, found, status):
    network = read(found)
    with pytest.raises(ValueError, match=f"failed as {status}"):
        network.simulate(KEY, [50.0], n_paths=4)
    result = jams.run(KEY, network.problem("X >= 99", time=50), n_rep=4, n_runs=2)
    assert {*result.status.tolist()} == {jams.Status[status]}


@pytest.mark.parametrize(
    ("target", "nearer", "further"),
    [
        ("A <= 2", (5, 0), (6, 0)),
        ("!(B < 9)", (0, 5), (0, 4)),
        ("B == 7", (0, 6), (0, 9)),
        ("A >= 50 && B >= 8", (12, 8), (12, 6)),
        ("A >= 50 || B >= 8", (12, 7), (30, 4)),
        ("20 < A + B < 30", (12, 6), (12, 5)),
    ],
)
def test_the_level_rises_toward_the_target(read, target, nearer, further):
    problem = read(document({"A": 10, "B": 4}, ["A -> B; A"])).problem(target, time=1)
    assert problem.level((np.array(nearer), 0.0)) > problem.level((np.array(further), 0.0))


def test_the_page():
    page, truth = run_page("docs/reactions.md"), misleading.birth_and_death(65)[1]
    for answer in (page["answer"], page["by_hand"]):
        assert abs(answer.p / truth - 1) < 4 * answer.relative_error < 0.2 and not answer.warnings
    assert_mean(page["counts"]["S"][:, -1], 40, power=0.01)
    assert page["found"].elasticity.mean["made"] > 10


def test_a_derivative_by_a_parameter(read):
    def problem(given):
        return read(document({"X": 0}, ["-> X; k^2"], {"k": 9.0}), **given).problem(
            "X >= 12", time=2
        )

    found = jams.sensitivity(KEY, problem, {"k": 1.5}, n_rep=100, n_runs=500).gradient
    truth = stats.poisson.pmf(11, 4.5) * 6
    assert abs(found.mean["k"] - truth) < 4.5 * found.std_error["k"] < 0.15 * truth
    with pytest.raises(TypeError, match="initial amount of X is a whole number"):
        jams.sensitivity(KEY, problem, {"X": 1.0}, n_rep=2, n_runs=2)


@pytest.mark.long
@pytest.mark.parametrize("name", networks.CASES)
def test_the_published_networks_from_the_command_line(name, tmp_path, capsys):
    case = networks.CASES[name]
    file = networks.written(document(case.species, case.reactions), tmp_path / "model.xml")
    assert (
        main(["estimate", str(file), "--target", case.target, "--time", str(case.time), "--json"])
        == 0
    )
    found = json.loads(capsys.readouterr().out)
    assert abs(found["p"] / case.p - 1) < 4 * found["relative_error"] < 0.25


@pytest.mark.long
def test_a_mean_time_with_a_parameter_from_the_command_line(capsys):
    question = ["--target", "S >= 45", "--in-a", "S <= 20", "--made", "0.5", "--set", "S=20"]
    assert main(["estimate-time", BURST, *question, "--json"]) == 0
    found, law = json.loads(capsys.readouterr().out), stats.poisson(20)
    truth = sum(law.cdf(n) / (0.5 * law.pmf(n)) for n in range(20, 45))
    assert abs(found["time"] / truth - 1) < 4 * found["relative_error"] < 0.5
