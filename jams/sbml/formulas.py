"""Formulas as trees over the entries of a state. Constants are computed at once, in float64."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

TIME = "time"  # Among what a formula reads, beside the positions in x.

# Constant factors beyond this are joined before float32 sees them. Others keep their order, so
# that 15 / 3 is exactly 5.
_MODERATE = 1e6


class Node:
    """An operation on `parts`, or a leaf: "entry" of x, "time", or "given" for a traced number.

    A "product" has the `value` (a, b, n). It is a / b times its first n parts, over the others.
    """

    def __init__(self, name: str, parts: Sequence["Formula"] = (), value: Any = None) -> None:
        self.name, self.parts, self.value = name, tuple(parts), value
        own = {"entry": [value], "time": [TIME]}.get(name, [])
        self.reads: frozenset[int | str] = frozenset(own).union(*map(reads, parts))


Formula: TypeAlias = float | Node

COMPARISONS = {name: getattr(operator, name) for name in ("eq", "ne", "ge", "gt", "le", "lt")}
_LOGIC = {"and": operator.and_, "or": operator.or_, "xor": operator.xor}
CONDITIONS = {*COMPARISONS, *_LOGIC, "not"}
# NumPy and JAX both have these, under these names.
FUNCTIONS = set(
    """abs arccos arccosh arcsin arcsinh arctan arctanh ceil cos cosh exp floor fmod log sin sinh
    tan tanh trunc""".split()  # noqa: SIM905
)


def reads(formula: Formula) -> frozenset[int | str]:
    return formula.reads if isinstance(formula, Node) else frozenset()


def name_of(formula: Formula) -> str:
    return formula.name if isinstance(formula, Node) else "number"


def applied(name: str, *parts: Formula) -> Formula:
    node = Node(name, parts)
    if any(isinstance(x, Node) for x in parts):
        return node
    with np.errstate(all="ignore"):
        return float(Values(np, None, None)(node))


def total(terms: Iterable[Formula]) -> Formula:
    flat = [x for term in terms for x in _parts_if("sum", term)]
    return flat[0] if len(flat) == 1 else applied("sum", *flat)


def product(above: Iterable[Formula], below: Iterable[Formula] = ()) -> Formula:
    numbers, factors = [1.0, 1.0], (list[Formula](), list[Formula]())
    for side, part in itertools.chain(((0, x) for x in above), ((1, x) for x in below)):
        if not isinstance(part, Node):
            numbers[side] *= part
        elif part.name == "product":
            a, b, n = part.value
            numbers[side], numbers[1 - side] = numbers[side] * a, numbers[1 - side] * b
            factors[side].extend(part.parts[:n])
            factors[1 - side].extend(part.parts[n:])
        else:
            factors[side].append(part)
    a, b = numbers
    if not any(factors) or not all(1 / _MODERATE < abs(x) < _MODERATE for x in numbers):
        with np.errstate(all="ignore"):
            a, b = float(np.divide(a, b)), 1.0
    if not any(factors):
        return a
    if (a, *map(len, factors)) == (b, 1, 0):
        return factors[0][0]
    return Node("product", [*factors[0], *factors[1]], (a, b, len(factors[0])))


def negated(formula: Formula) -> Formula:
    return product([-1.0, formula])


def difference(first: Formula, second: Formula) -> Formula:
    return total([first, negated(second)])


def is_negated(formula: Formula) -> bool:
    if isinstance(formula, Node):
        return formula.name == "product" and formula.value[0] * formula.value[1] < 0
    return formula < 0


def _parts_if(name: str, formula: Formula) -> Sequence[Formula]:
    return formula.parts if isinstance(formula, Node) and formula.name == name else [formula]


class Values:
    """Of formulas at one state, with NumPy or JAX for `xp`. A shared part is computed once."""

    def __init__(self, xp: Any, x: Any, time: Any) -> None:
        self._xp, self._x, self._time = xp, x, time
        self._known: dict[Node, Any] = {}

    def __call__(self, formula: Formula) -> Any:
        """As a float."""
        return self._xp.asarray(self._value(formula), float)

    def truth(self, formula: Formula) -> Any:
        value = self._xp.asarray(self._value(formula))
        return value if value.dtype == bool else value != 0

    def _value(self, formula: Formula) -> Any:
        if not isinstance(formula, Node):
            return formula
        if formula not in self._known:
            self._known[formula] = self._computed(formula)
        return self._known[formula]

    def _computed(self, node: Node) -> Any:
        xp, name, parts = self._xp, node.name, node.parts
        if name == "entry":
            return xp.asarray(self._x[..., node.value], float)
        if name in ("time", "given"):
            return self._time if name == "time" else node.value
        if name in _LOGIC:
            return functools.reduce(_LOGIC[name], map(self.truth, parts), xp.asarray(name == "and"))
        if name == "not":
            return ~self.truth(parts[0])
        if name == "piecewise":  # Pairs of a value and its condition, and then any other's value.
            found = self(parts[-1] if len(parts) % 2 else math.nan)
            for value, condition in reversed([*zip(parts[::2], parts[1::2], strict=False)]):
                found = xp.where(self.truth(condition), self(value), found)
            return found
        if name == "power" and not isinstance(n := parts[1], Node) and n in range(-16, 17):
            return self(parts[0]) ** int(n)
        return self._of_numbers(node, [*map(self, parts)])

    def _of_numbers(self, node: Node, x: list[Any]) -> Any:
        xp, name = self._xp, node.name
        if name in COMPARISONS:
            return COMPARISONS[name](*x)
        if name in FUNCTIONS:
            return getattr(xp, name)(*x)
        if name == "product":
            a, b, n = node.value
            above, below = ([number] * (number != 1) + y for number, y in ((a, x[:n]), (b, x[n:])))
            found = functools.reduce(operator.mul, above or [1.0])
            return found / functools.reduce(operator.mul, below) if below else found
        if name == "factorial":
            special = jax.scipy.special if xp is jnp else scipy.special
            return xp.round(special.gamma(x[0] + 1))
        join: Callable[..., Any] = getattr(xp, {"sum": "add", "power": "power"}.get(name, name))
        return functools.reduce(join, x or [0.0])  # Also "maximum" and "minimum".
