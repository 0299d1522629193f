"""A model's reactions as kinds of jump. A reversible one is two."""

import collections
from collections.abc import Iterator
from typing import Any, NamedTuple

from jams.sbml.formulas import TIME, Formula, Node, is_negated, negated, product, reads, total
from jams.sbml.symbols import Symbols, stoichiometry_of, whole


class Jump(NamedTuple):
    name: str
    rate: Formula
    change: dict[int, int]  # By position in x.


def jumps_of(symbols: Symbols) -> Iterator[Jump]:
    for reaction in symbols.model.getListOfReactions():
        name, law = reaction.getId(), symbols.law(reaction)
        if TIME in reads(law):
            raise ValueError(
                f"The rate of {name} depends on the time, which is not covered. For a step in "
                "time, let an event set a parameter. Otherwise use gillespie with a bound."
            )
        taken = _counts(symbols, name, reaction.getListOfReactants())
        change = _counts(symbols, name, reaction.getListOfProducts())
        change.subtract(taken)
        forward = {i: n for i, n in change.items() if n}
        if reaction.getReversible() and (both := _both_ways(name, law, taken)):
            yield Jump(name, both[0], forward)
            yield Jump(f"{name} backward", both[1], {i: -n for i, n in forward.items()})
        else:
            yield Jump(name, law, forward)


def _counts(symbols: Symbols, name: str, references: Any) -> collections.Counter[int]:
    counts = collections.Counter[int]()
    for reference in (x for x in references if x.getSpecies() in symbols.counted):
        species, value = reference.getSpecies(), _stoichiometry(symbols, reference)
        factor = (
            symbols.species[species].getConversionFactor() or symbols.model.getConversionFactor()
        )
        value = product([value, symbols.now(factor)]) if factor else value
        counts[symbols.positions[species]] += int(
            whole(f"The stoichiometry of {species} in {name}", value)
        )
    return counts


def _stoichiometry(symbols: Symbols, reference: Any) -> Formula:
    if reference.isSetStoichiometryMath():
        return symbols.formula(reference.getStoichiometryMath().getMath())
    return symbols.now(reference.getId()) if reference.isSetId() else stoichiometry_of(reference)


def _both_ways(name: str, law: Formula, taken: dict[int, int]) -> tuple[Formula, Formula] | None:
    """The two rates, if the law is a difference, or a difference times other factors."""
    above, below = _factors(law)
    differences = [x for x in above if _is_difference(x) and not _counts_pairs(x, above, taken)]
    if len(differences) > 1 or _hides_a_difference(law):
        raise ValueError(
            f"The reaction {name} is reversible, and its law is not one forward rate minus one "
            "backward rate. Write it as two irreversible reactions."
        )
    if not differences:
        return None
    terms: Any = differences[0].parts  # type: ignore[union-attr]
    others = [x for x in above if x is not differences[0]]
    gains = total(x for x in terms if not is_negated(x))
    losses = total(negated(x) for x in terms if is_negated(x))
    first, second = (product([*others, x], below) for x in (gains, losses))
    return (negated(second), negated(first)) if is_negated(law) else (first, second)


def _factors(law: Formula) -> tuple[list[Formula], list[Formula]]:
    if not isinstance(law, Node) or law.name != "product":
        return [law], []
    a, b, n = law.value
    return [a, *law.parts[:n]], [b, *law.parts[n:]]


def _is_difference(formula: Formula) -> bool:
    if not isinstance(formula, Node) or formula.name != "sum" or not formula.reads:
        return False
    return len({*map(is_negated, formula.parts)}) == 2


def _counts_pairs(difference: Any, factors: list[Formula], taken: dict[int, int]) -> bool:
    """Whether it is the A - 1 of A (A - 1), for a reaction that takes two of A or more."""
    is_repeated = any(x is not difference and reads(x) == difference.reads for x in factors)
    of_reactant = any(taken.get(i, 0) > 1 for i in difference.reads)
    return (
        is_repeated and of_reactant and not any(reads(x) for x in difference.parts if is_negated(x))
    )


def _hides_a_difference(law: Formula) -> bool:
    pieces = [x for x in _factors(law)[0] if isinstance(x, Node) and x.name == "piecewise"]
    values = (value for x in pieces for value in x.parts[::2])
    return any(any(map(_is_difference, _factors(x)[0])) or _hides_a_difference(x) for x in values)
