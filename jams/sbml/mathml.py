"""From libsbml's tree of a formula to ours. No text is ever run."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

from jams.sbml.documents import libsbml
from jams.sbml.formulas import FUNCTIONS, Formula, Node, applied, negated, product, total

MOST_OPERATIONS = 100_000  # In a model, with its function definitions written out.

_ALIKE = FUNCTIONS - {"ceil", "fmod", "log", "trunc"} | {"piecewise", "factorial"}
_SAME = {f"FUNCTION_{name.upper()}": name for name in _ALIKE}
_SAME |= {"FUNCTION_CEILING": "ceil", "FUNCTION_LN": "log", "FUNCTION_REM": "fmod"}
_SAME |= {"FUNCTION_MAX": "maximum", "FUNCTION_MIN": "minimum"}
_SAME |= {"POWER": "power", "FUNCTION_POWER": "power"}
_SAME |= {f"LOGICAL_{x.upper()}": x for x in ("and", "or", "xor", "not")}
_RELATIONS = {"EQ": "eq", "NEQ": "ne", "GEQ": "ge", "GT": "gt", "LEQ": "le", "LT": "lt"}


def _chained(name: str, *parts: Formula) -> Formula:
    pairs = [applied(name, *pair) for pair in itertools.pairwise(parts)]
    return pairs[0] if len(pairs) == 1 else applied("and", *pairs)


_BUILDERS: dict[str, Callable[..., Formula]] = {
    **{kind: functools.partial(applied, name) for kind, name in _SAME.items()},
    **{f"RELATIONAL_{x}": functools.partial(_chained, name) for x, name in _RELATIONS.items()},
    "PLUS": lambda *terms: total(terms),
    "MINUS": lambda *terms: total([*terms[:-1], negated(terms[-1])]),
    "TIMES": lambda *factors: product(factors),
    "DIVIDE": lambda above, below: product([above], [below]),
    "FUNCTION_QUOTIENT": lambda above, below: applied("trunc", product([above], [below])),
    "FUNCTION_ROOT": lambda degree, x: applied("power", x, product([], [degree])),
    "FUNCTION_LOG": lambda base, x: product([applied("log", x)], [applied("log", base)]),
    "LOGICAL_IMPLIES": lambda a, b: applied("or", applied("not", a), b),
    "CONSTANT_E": lambda: math.e,
    "CONSTANT_PI": lambda: math.pi,
    "CONSTANT_TRUE": lambda: 1.0,
    "CONSTANT_FALSE": lambda: 0.0,
    "NAME_AVOGADRO": lambda: 6.02214179e23,  # The value that SBML prescribes.
}


class Translator:
    """Translates the formulas of one model, and inlines its function definitions."""

    def __init__(self, model: Any) -> None:
        self._model, self._library, self._n_operations = model, libsbml(), 0
        self._builders = {getattr(self._library, f"AST_{x}"): f for x, f in _BUILDERS.items()}

    def __call__(self, tree: Any, value_of: Callable[[str], Formula], time: Formula) -> Formula:
        library, kind = self._library, tree.getType()
        if tree.isNumber():
            return float(tree.getValue())
        if kind in (library.AST_NAME, library.AST_NAME_TIME):
            return value_of(tree.getName()) if kind == library.AST_NAME else time
        parts = [self(tree.getChild(i), value_of, time) for i in range(tree.getNumChildren())]
        if kind == library.AST_FUNCTION:
            found = self._called(tree.getName(), parts, time)
        elif kind in self._builders:
            found = self._builders[kind](*parts)
        else:
            name = "delay" if kind == library.AST_FUNCTION_DELAY else tree.getName()
            raise ValueError(f"The function {name} is not covered. Write the formula without it.")
        self._n_operations += 1 + len(found.parts if isinstance(found, Node) else ())
        if self._n_operations > MOST_OPERATIONS:
            raise ValueError(f"The formulas have more than {MOST_OPERATIONS:,} operations in all.")
        return found

    def _called(self, name: str, parts: list[Formula], time: Formula) -> Formula:
        function = self._model.getFunctionDefinition(name)
        if function is None or function.getBody() is None:
            raise ValueError(f"{name} is not a function of SBML or of the model.")
        if (n := function.getNumArguments()) != len(parts):
            raise ValueError(f"The function {name} takes {n} arguments; got {len(parts)}.")
        arguments = {function.getArgument(i).getName(): part for i, part in enumerate(parts)}
        return self(function.getBody(), arguments.__getitem__, time)
