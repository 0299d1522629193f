"""Reading a file with libsbml, and refusing what has no meaning here."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jams.common.extras import require
from jams.store.folder import PathLike

MOST_BYTES, MOST_REACTIONS, MOST_SPECIES, MOST_EVENTS = 10**7, 500, 500, 50


def libsbml() -> Any:
    return require("libsbml", "sbml")


def read_document(path: PathLike) -> Any:
    """Its model lives only as long as it does."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the path of an SBML file; got {path!r}.")
    library, file = libsbml(), Path(path)
    if file.stat().st_size > MOST_BYTES:
        raise ValueError(
            f"{file} is larger than {MOST_BYTES // 10**6} MB, the most that jams reads."
        )
    try:
        document = library.readSBMLFromString(file.read_text(encoding="utf-8-sig"))
    except UnicodeDecodeError as error:
        raise ValueError(
            f"{file} is not text in UTF-8, as SBML must be. Save it as UTF-8."
        ) from error
    _refuse_errors(file, document)
    if (model := document.getModel()) is None:
        raise ValueError(f"{file} holds no model.")
    for reason in _not_covered(document, model):
        raise ValueError(f"{file} {reason}")
    for category in ("UNITS_CONSISTENCY", "MODELING_PRACTICE", "SBO_CONSISTENCY"):
        document.setConsistencyChecks(getattr(library, f"LIBSBML_CAT_{category}"), False)
    document.checkConsistency()
    _refuse_errors(file, document)
    return document


def _refuse_errors(file: Path, document: Any) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            message = " ".join(error.getMessage().split())
            raise ValueError(f"{file}, line {error.getLine()}: {message}")


def _not_covered(document: Any, model: Any) -> Iterator[str]:
    if document.getLevel() < 2:
        yield "is in SBML Level 1. Convert it to Level 2 or 3."
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        name = plugin.getPackageName()
        if document.getLevel() > 2 and plugin.getRequired() and name != "l3v2extendedmath":
            yield f"requires the package {name}, and jams reads only SBML's core. Do without it."
    sizes = {
        "reactions": (model.getNumReactions(), MOST_REACTIONS),
        "species": (model.getNumSpecies(), MOST_SPECIES),
        "events": (model.getNumEvents(), MOST_EVENTS),
    }
    for what, (n, most) in sizes.items():
        if n > most:
            yield f"has {n:,} {what}, and the most that jams takes is {most}."
    for rule in model.getListOfRules():
        if rule.isRate():
            yield (
                f"has a rate rule for {rule.getVariable()}, but nothing changes continuously in a "
                "jump process. Write it as reactions."
            )
        if rule.isAlgebraic():
            yield "has an algebraic rule, which jams does not solve. Make it an assignment rule."
    if model.getNumConstraints():
        yield "has a constraint, which jams does not check. Remove it, or make it the target."
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            yield f"marks the reaction {reaction.getId()} as fast. Give it a large rate instead."
        if not (reaction.isSetKineticLaw() and reaction.getKineticLaw().isSetMath()):
            yield f"has no kinetic law for the reaction {reaction.getId()}. Give it one."
    for event in model.getListOfEvents():
        delay = event.getDelay().getMath() if event.isSetDelay() else None
        if delay is not None and not (delay.isNumber() and delay.getValue() == 0):
            yield (
                f"has a delay in the event {event.getId()}, so its future depends on more than "
                "its state. Remove the delay."
            )
    yield from _of_units(model)


def _of_units(model: Any) -> Iterator[str]:
    """Plain moles are SBML's default, and so carry no information.

    Nanomoles show that amounts are not counts.
    """
    library = libsbml()
    default = model.getSubstanceUnits() if model.getLevel() > 2 else "substance"
    for species in model.getListOfSpecies():
        definition = model.getUnitDefinition(name := species.getSubstanceUnits() or default)
        for unit in definition.getListOfUnits() if definition else ():
            if unit.getMultiplier() * 10.0 ** unit.getScale() != 1:
                yield (
                    f"measures {species.getId()} in {name}, a multiple of the "
                    f"{library.UnitKind_toString(unit.getKind())}, and jams counts molecules. "
                    "Convert its amounts and rates to the unit item."
                )
