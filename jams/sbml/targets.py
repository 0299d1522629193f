"""A set of states, given as a formula, and the level that leads toward it."""

from typing import Any

from jams.sbml import formulas
from jams.sbml.documents import libsbml
from jams.sbml.formulas import CONDITIONS, TIME, Formula, Node, Values, applied, difference
from jams.sbml.symbols import Symbols

_LONGEST = 2000  # Characters.


def condition_of(name: str, text: Any, symbols: Symbols) -> Node:
    """`name` is that of the argument. A species stands for its number of molecules."""
    example = f'such as "{symbols.counted[0]} >= 10"'
    if not isinstance(text, str):
        raise TypeError(f"{name} must be a formula as text, {example}; got {text!r}.")
    if len(text) > _LONGEST:
        raise ValueError(f"{name} must have at most {_LONGEST:,} characters; got {len(text):,}.")
    library = libsbml()
    tree = library.parseL3FormulaWithModel(text, symbols.model) if text.isascii() else None
    if tree is None or not tree.isWellFormedASTNode():
        reason = " ".join(library.getLastParseL3Error().split()) if text.isascii() else ""
        raise ValueError(
            f"{name} is not a formula of SBML: {reason or repr(text)}. Compare with ==, !=, <, <=, "
            "> or >=, and join conditions with && and ||."
        )
    try:
        found = symbols.formula(tree, symbols.amount)
    except ValueError as error:
        raise ValueError(f"{name} cannot be read. {error}") from None
    if TIME in formulas.reads(found):
        raise ValueError(f"{name} may not depend on the time. Give a deadline as time.")
    if not (isinstance(found, Node) and found.reads and found.name in CONDITIONS):
        raise ValueError(f"{name} must be a condition on what changes, {example}; got {text!r}.")
    return found


def level_of(condition: Formula, at_start: Values, sign: float = 1.0) -> Formula:
    """How far a condition is from failing or, with a `sign` of -1, from holding."""
    name = formulas.name_of(condition)
    parts: Any = getattr(condition, "parts", ())
    if name == "not":
        return level_of(parts[0], at_start, -sign)
    if name in ("and", "or"):
        levels = [_scaled(level_of(x, at_start, sign), at_start) for x in parts]
        if (name == "or") == (sign > 0):
            return applied("maximum", *levels)
        return formulas.total(applied("minimum", x, 0.0) for x in levels)
    if name in ("eq", "ne"):
        return formulas.product(
            [sign if name == "ne" else -sign, applied("abs", difference(*parts))]
        )
    if name in formulas.COMPARISONS:
        return formulas.product([sign if name in ("ge", "gt") else -sign, difference(*parts)])
    return formulas.product([sign, difference(condition, 0.5)])


def _scaled(level: Formula, at_start: Values) -> Formula:
    """So that each of several conditions starts about equally far away."""
    distance = abs(at_start(level))
    return formulas.product([level], [Node("given", value=distance + (distance == 0))])
