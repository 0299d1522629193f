"""What is refused in a file or in a question, and how that is said."""

from pathlib import Path

import libsbml
import pytest

import jams
from experiments import networks
from experiments.networks import document, part
from jams.cli import main
from tests.helpers import KEY
from tests.sbml.test_networks import BURST, add_event, immigration


def changed(change, **options):
    change((found := immigration(**options)).getModel())
    return found


def variable(model):
    return part(model.createParameter(), Id="v", Value=1.0, Constant=False).getId()


def in_nanomoles(model):
    unit = part(model.createUnitDefinition(), Id="nmol").createUnit()
    part(unit, Kind=libsbml.UNIT_KIND_MOLE, Scale=-9, Multiplier=1.0, Exponent=1.0)
    model.setSubstanceUnits("nmol")


def delayed():
    found = add_event(immigration(), "X > 3", X="0")
    part(found.getModel().getEvent(0).createDelay(), Math="2")
    return found


def with_package():
    found = immigration(level=(3, 1))
    found.enablePackage(libsbml.CompExtension.getXmlnsL3V1V1(), "comp", True)
    found.setPackageRequired("comp", True)
    return found


def doubling(model):
    part(model.createFunctionDefinition(), Id="f0", Math="lambda(x, sin(x))")
    for i in range(1, 30):
        part(model.createFunctionDefinition(), Id=f"f{i}", Math=f"lambda(x, f{i - 1}(f{i - 1}(x)))")
    part(model.getReaction(1).getKineticLaw(), Math="f29(X)")


FILES = {
    "rate rule for v": changed(lambda m: part(m.createRateRule(), Variable=variable(m), Math="1")),
    "algebraic rule": changed(lambda m: part(m.createAlgebraicRule(), Math=f"{variable(m)} - X")),
    "a constraint": changed(lambda m: part(m.createConstraint(), Math="X < 9")),
    "r1 as fast": changed(lambda m: m.getReaction(0).setFast(True), level=(3, 1)),
    "no kinetic law for the reaction r2": changed(lambda m: m.getReaction(1).unsetKineticLaw()),
    "gives k no value": changed(lambda m: m.getParameter("k").unsetValue()),
    "measures X in nmol": changed(in_nanomoles),
    "more than 100,000 operations": changed(doubling),
    "delay in the event": delayed(),
    "requires the package comp": with_package(),
    "function delay is not covered": document({"X": 1}, ["X -> ; delay(X, 1)"]),
    "initial amount of X is 2.5": document({"X": 2.5}, ["X -> ; X"]),
    "initial amount of X must be from 0": document({"X": 1e12}, ["X -> ; X"]),
    "stoichiometry of X in r1 is 0.5": document({"X": 2}, ["0.5 X -> ; X"]),
    "rate of r1 depends on the time": document({"X": 2}, ["X -> ; X * time"]),
    "r1 is reversible, and its law is not": document({"X": 2}, ["X <-> ; (X - 1) * (9 - X)"]),
    "as two irreversible": document({"X": 2}, ["X <-> ; piecewise(X - 3, X < 9, 0)"]),
    "reads the time in a way": add_event(immigration(), "sin(time) > 0.5", X="0"),
    "501 species": document({f"X{i}": 0 for i in range(501)}, ["-> X0; 1"]),
    "nothing to simulate": document({"X": 1}, []),
    r"line \d+: .*'missing'": document({"X": 1}, ["X -> ; missing * X"]),
}


@pytest.mark.parametrize("message", FILES)
def test_a_model(message, tmp_path):
    with pytest.raises(ValueError, match=f"model.xml.*{message}"):
        jams.from_sbml(networks.written(FILES[message], tmp_path / "model.xml"))


def test_files_as_editors_save_them(tmp_path):
    text, file = Path(BURST).read_text(encoding="utf-8"), tmp_path / "mödel.xml"
    file.write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    assert jams.from_sbml(file).names == ("S",)
    for data, message in (
        (text.encode("utf-16"), "Save it as UTF-8"),
        (text.replace("</listOfSpecies>", "").encode(), r"line \d+: .*(mismatch|tag)"),
        (b"", r"line \d+"),
        (b" " * 10**7 + b" ", "larger than 10 MB"),
    ):
        file.write_bytes(data)
        with pytest.raises(ValueError, match=message):
            jams.from_sbml(file)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda x: x.problem("S >= 80"), "Pass time for a deadline, or in_a"),
        (lambda x: x.problem("S >= 80", time=0), "time must be positive"),
        (lambda x: x.problem("S + 1", time=1), 'must be a condition.*"S >= 10"'),
        (lambda x: x.problem("made > 0", time=1), "must be a condition on what changes"),
        (lambda x: x.problem("T > 1", time=1), "nothing named T. Its species are S"),
        (lambda x: x.problem("S > 1 and S < 5", time=1), "not a formula of SBML.*&&"),
        (lambda x: x.problem("S ≥ 1", time=1), "not a formula of SBML"),
        (lambda x: x.problem("S > time", time=1), "may not depend on the time"),
        (lambda x: x.problem("open(S) > 1", time=1), "open is not a function"),
        (lambda x: x.problem("__import__('os').getcwd()", time=1), "not a formula of SBML"),
        (lambda x: x.problem("S > 1", in_a=lambda s: s), "in_a must be a formula as text"),
        (lambda x: x.simulate(KEY, [2, 1]), "times must be a list of numbers that increase"),
        (lambda x: x.simulate(KEY, [1], n_paths=0), "n_paths must be at least 1"),
        (lambda x: jams.from_sbml(BURST, {"mode": 1}), "'mode'.*It has made, decay"),
        (lambda x: jams.from_sbml(BURST, {"made": "1"}), r"parameters\['made'\] must be one real"),
    ],
)
def test_a_question(ask, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ask(jams.from_sbml(BURST))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("estimate", "needs a question"),
        ("estimate-time --target S>60 --time 5", "needs --target and --in-a"),
        ("estimate --target S>60 --time soon", "--time must be a number"),
        ("estimate --target S>60 --time 5 --made much", "--made must be a number"),
    ],
)
def test_a_command(command, message, capsys):
    name, *flags = command.split()
    assert main([name, BURST, *flags, "--no-cache"]) == 2 and message in capsys.readouterr().err
