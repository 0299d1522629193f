"""Reaction networks as SBML files: a writer for short descriptions, and some networks with answers.

python -m experiments.networks FOLDER
"""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import libsbml


def document(
    species: Mapping[str, float],
    reactions: Sequence[str],
    parameters: Mapping[str, float] | None = None,
    level: tuple[int, int] = (3, 2),
) -> Any:
    """A reaction is such as "A + 2 B -> C; k * A * B * (B - 1)". With <->, it is reversible."""
    found = libsbml.SBMLDocument(*level)
    model = found.createModel()
    part(model.createCompartment(), Id="cell", Size=1.0, Constant=True)
    for name, amount in species.items():
        flags = {"HasOnlySubstanceUnits": True, "BoundaryCondition": False, "Constant": False}
        part(model.createSpecies(), Id=name, Compartment="cell", InitialAmount=amount, **flags)
    for name, value in (parameters or {}).items():
        part(model.createParameter(), Id=name, Value=value, Constant=True)
    for i, text in enumerate(reactions, 1):
        sides, law = text.split(";")
        reaction = part(model.createReaction(), Id=f"r{i}", Reversible="<->" in sides, Fast=False)
        makers = (reaction.createReactant, reaction.createProduct)
        for make, side in zip(makers, sides.replace("<", "").split("->"), strict=True):
            for *number, name in filter(None, map(str.split, side.split("+"))):
                part(
                    make(),
                    Species=name,
                    Stoichiometry=float(number[0] if number else 1),
                    Constant=True,
                )
        for name in species.keys() & set(law.translate(_SPACED).split()) - set(sides.split()):
            part(reaction.createModifier(), Species=name)
        part(reaction.createKineticLaw(), Math=law)
    return found


_SPACED = str.maketrans("+-*/^(),<>", " " * 10)


def part(element: Any, **attributes: Any) -> Any:
    """Set them, with `Math` given as text. libsbml ignores one that a level does not have."""
    for name, value in attributes.items():
        getattr(element, f"set{name}")(libsbml.parseL3Formula(value) if name == "Math" else value)
    return element


def written(found: Any, file: Path) -> Path:
    file.write_text(libsbml.writeSBMLToString(found), encoding="utf-8")
    return file


class Case(NamedTuple):
    species: dict[str, float]
    reactions: list[str]
    target: str
    time: float
    p: float


# The first two are from Kuwahara and Mura (2008), then Roh et al. (2011) and Daigle et al. (2011).
# Each p is from the master equation.
CASES = {
    "production": Case({"S": 40}, ["-> S; 1", "S -> ; 0.025 * S"], "S >= 80", 100, 2.985961e-7),
    "futile_cycle": Case(
        {"S1": 1, "S2": 50, "S3": 0, "S4": 1, "S5": 50, "S6": 0},
        [
            "S1 + S2 <-> S3; S1 * S2 - S3",
            "S3 -> S1 + S5; 0.1 * S3",
            "S4 + S5 <-> S6; S4 * S5 - S6",
            "S6 -> S4 + S2; 0.1 * S6",
        ],
        "S5 <= 25",
        100,
        1.738153e-7,
    ),
    "isomerization": Case(
        {"A": 100, "B": 0}, ["A <-> B; 0.12 * A - B"], "B >= 30", 10, 1.191148e-5
    ),
    "yeast": Case(
        {"R": 50, "L": 2, "RL": 0, "G": 50, "Ga": 0, "Gbg": 0, "Gd": 0},
        [
            "-> R; 0.0038",
            "R -> ; 4e-4 * R",
            "L + R -> RL + L; 0.042 * L * R",
            "RL -> R; 0.01 * RL",
            "RL + G -> Ga + Gbg; 0.011 * RL * G",
            "Ga -> Gd; 0.1 * Ga",
            "Gd + Gbg -> G; 1050 * Gd * Gbg",
            "-> RL; 3.21",
        ],
        "Gbg >= 50",
        20,
        1.67e-6,
    ),
}


if __name__ == "__main__":
    for name, case in CASES.items():
        written(document(case.species, case.reactions), Path(sys.argv[1], f"{name}.xml"))
