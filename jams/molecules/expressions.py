"""OpenMM's expressions, read by a parser of their own. No part of one is ever run as Python.

Whatever depends only on parameters is computed once, in float64. The rest becomes a list of
operations for JAX.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jams.molecules.geometry import dot, nearest_image

_TOKEN = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[-+*/^(),]|[^-+*/^(),\s]+")
_PRECEDENCE = {"+": 0, "-": 0, "*": 1, "/": 1, "^": 3}
_NEGATION = 2  # So -x^2 is -(x^2).
_LARGEST_WHOLE_POWER = 64


def _special(xp: Any) -> Any:
    import scipy.special  # Imported here, since it would slow `import jams`.

    return scipy.special if xp is np else jax.lax


def _periodic_distance(xp: Any, box: Any, *ends: Any) -> Any:
    """Its slope is 0 where the two points coincide, as they do at the centre of a restraint."""
    parts = xp.broadcast_arrays(*(ends[i] - ends[i + 3] for i in range(3)))
    d = nearest_image(xp.stack(parts), box)
    square = dot(d, d)
    return xp.where(square > 0, xp.sqrt(xp.where(square > 0, square, 1)), 0)


def _named(name: str) -> Callable[..., Any]:
    return lambda xp, *x: getattr(xp, name)(*x)


# By name and number of arguments. Each takes NumPy or JAX first.
_AS_IN_NUMPY = "sqrt exp log sin cos tan asin acos atan sinh cosh tanh abs floor ceil square"
_FUNCTIONS: dict[tuple[str, int], Callable[..., Any]] = {
    **{(name, 1): _named(name) for name in _AS_IN_NUMPY.split()},
    ("+", 2): _named("add"),
    ("-", 2): _named("subtract"),
    ("*", 2): _named("multiply"),
    ("/", 2): _named("divide"),
    ("^", 2): _named("power"),
    ("-", 1): _named("negative"),
    ("min", 2): _named("minimum"),
    ("max", 2): _named("maximum"),
    ("atan2", 2): _named("atan2"),
    ("recip", 1): _named("reciprocal"),
    ("cube", 1): lambda xp, x: x**3,
    ("sec", 1): lambda xp, x: 1 / xp.cos(x),
    ("csc", 1): lambda xp, x: 1 / xp.sin(x),
    ("cot", 1): lambda xp, x: 1 / xp.tan(x),
    ("erf", 1): lambda xp, x: _special(xp).erf(x),
    ("erfc", 1): lambda xp, x: _special(xp).erfc(x),
    ("step", 1): lambda xp, x: (x >= 0).astype(x.dtype),
    ("delta", 1): lambda xp, x: (x == 0).astype(x.dtype),
    ("select", 3): lambda xp, x, y, z: xp.where(x != 0, y, z),
    ("periodicdistance", 7): _periodic_distance,
}


class _Operation(NamedTuple):
    """Its name is that of a function, or "variable", "constant" or "whole power"."""

    name: str
    inputs: tuple[int, ...] = ()  # Earlier operations.
    number: int = 0  # Of the variable or the constant, or the power.


class Formula(eqx.Module):
    """A function of some variables. The last operation gives its value."""

    constants: tuple[Any, ...]
    operations: tuple[_Operation, ...] = eqx.field(static=True)

    def __call__(self, *variables: Array) -> Array:
        values: list[Array] = []
        for name, inputs, number in self.operations:
            if not inputs:
                values.append((variables if name == "variable" else self.constants)[number])
            elif name == "whole power":
                values.append(values[inputs[0]] ** number)
            else:
                values.append(_FUNCTIONS[name, len(inputs)](jnp, *(values[i] for i in inputs)))
        return jnp.broadcast_arrays(values[-1], *variables)[0]

    def with_slope(
        self, variables: Sequence[Array], rates: Mapping[int, Any]
    ) -> tuple[Array, Array]:
        """The value, and its rate of change if the given variables change at the given rates.

        As in OpenMM, that is computed in forward mode, so a branch that is not selected may be NaN.
        """

        def of_some(some: dict[int, Array]) -> Array:
            return self(*(some.get(i, x) for i, x in enumerate(variables)))

        moving = {i: variables[i] for i in rates}
        return jax.jvp(of_some, [moving], [{i: jnp.full_like(moving[i], rates[i]) for i in rates}])


def formula(
    text: str,
    variables: Sequence[str],
    known: Mapping[str, Any],
    tables: Mapping[str, np.ndarray] | None = None,
    box: np.ndarray | None = None,
) -> Formula:
    """`known` are parameters, and `tables` are discrete functions, with an axis for each argument.

    Raises:
        ValueError: If the text has anything else.
    """
    reader = _Reader(text, variables, known, tables or {}, box)
    try:
        with np.errstate(all="ignore"):
            last = reader.placed(reader.part(0))
    except RecursionError:
        reader.refuse("it is nested too deeply")
    operations = [*reader.operations]
    return Formula(tuple(reader.constants), (*operations, operations[last]))


_Value = np.ndarray | int  # A known value, or the number of an operation.


class _Reader:
    """The text's first part is its value. Each further one defines a name for those before it."""

    def __init__(
        self, text: str, variables: Sequence[str], known: Any, tables: Any, box: Any
    ) -> None:
        self._text, self._variables, self._known = text, list(variables), known
        self._tables, self._box = tables, box
        first, *others = text.split(";")
        self._parts = [("", "", first), *(x.partition("=") for x in others if x.strip())]
        self._values: dict[int, _Value] = {}
        self.operations: dict[_Operation, int] = {}
        self.constants: list[np.ndarray] = []

    def refuse(self, reason: str) -> NoReturn:
        raise ValueError(f"jams cannot convert the expression {self._text[:300]!r}: {reason}.")

    def part(self, index: int) -> _Value:
        if index not in self._values:
            tokens = ["", *reversed(_TOKEN.findall(self._parts[index][2]))]
            self._values[index] = self._terms(tokens, index, 0)
            self._expect(tokens, "")
        return self._values[index]

    def placed(self, value: _Value) -> int:
        if isinstance(value, int):
            return value
        self.constants.append(value)
        return self._added(_Operation("constant", (), len(self.constants) - 1))

    def _terms(self, tokens: list[str], index: int, least: int) -> _Value:
        """Up to the first operator of a lower precedence. `tokens` are taken from the end."""
        value = self._operand(tokens, index)
        while (precedence := _PRECEDENCE.get(tokens[-1], -1)) >= least:
            name = tokens.pop()
            value = self._applied(
                name, value, self._terms(tokens, index, precedence + (name != "^"))
            )
        return value

    def _operand(self, tokens: list[str], index: int) -> _Value:
        if (token := tokens.pop()) == "-":
            return self._applied("-", self._terms(tokens, index, _NEGATION))
        if token == "(":
            value = self._terms(tokens, index, 0)
            self._expect(tokens, ")")
            return value
        if token in ("", ")", ",", *_PRECEDENCE):
            self.refuse(f"a value is missing before {token or 'the end'}")
        if re.match(r"\.?\d", token):
            return np.array(float(token))
        if tokens[-1] != "(":
            return self._named(token, index)
        arguments: list[_Value] = []
        while tokens[-1] == ("," if arguments else "("):
            tokens.pop()
            arguments.append(self._terms(tokens, index, 0))
        self._expect(tokens, ")")
        if token in self._tables:
            return self._looked_up(token, arguments)
        box = [self._box] * (token == "periodicdistance" and self._box is not None)
        return self._applied(token, *box, *arguments)

    def _expect(self, tokens: list[str], wanted: str) -> None:
        if (token := tokens.pop()) != wanted:
            self.refuse(f"it has {token or 'its end'} in place of {wanted or 'an operator'}")

    def _named(self, name: str, index: int) -> _Value:
        for later in range(index + 1, len(self._parts)):
            if self._parts[later][0].strip() == name:
                return self.part(later)
        if name in self._variables:
            return self._added(_Operation("variable", (), self._variables.index(name)))
        if name not in self._known:
            self.refuse(f"{name} is no parameter, and is not among {', '.join(self._variables)}")
        return np.asarray(self._known[name], float)

    def _looked_up(self, name: str, arguments: list[_Value]) -> _Value:
        table = self._tables[name]
        if table.ndim != len(arguments) or any(isinstance(x, int) for x in arguments):
            self.refuse(f"the table {name} must be read at {table.ndim} parameters")
        pairs = zip(arguments, table.shape, strict=True)
        return np.asarray(
            table[tuple(np.floor(x + 0.5).clip(0, n - 1).astype(int) for x, n in pairs)]
        )

    def _applied(self, name: str, *arguments: _Value) -> _Value:
        if (name, len(arguments)) not in _FUNCTIONS:
            self.refuse(f"there is no function {name} of so many arguments")
        if not any(isinstance(x, int) for x in arguments):
            return np.asarray(_FUNCTIONS[name, len(arguments)](np, *arguments), float)
        if name == "^" and isinstance(power := arguments[1], np.ndarray) and not power.ndim:
            if power == 0.5:
                return self._applied("sqrt", arguments[0])
            if abs(power) <= _LARGEST_WHOLE_POWER and power == int(power):
                return self._added(
                    _Operation("whole power", (self.placed(arguments[0]),), int(power))
                )
        return self._added(_Operation(name, tuple(map(self.placed, arguments))))

    def _added(self, operation: _Operation) -> int:
        return self.operations.setdefault(operation, len(self.operations))
