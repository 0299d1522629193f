"""Finds where a value may be discontinuous in a parameter, from a list of known operations.

The score gives the whole derivative only if the density is continuous in the parameters. A value
can jump only on a *surface*, which is the set of states at which some expression in the state and
the parameters is 0. A factor that vanishes on that surface removes the jump, as in the slope of
`relu(s) ** 2`. Any operation that has no rule here is assumed to jump.
"""

import functools
import math
import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

Marks = frozenset[Hashable]
NONE: Marks = frozenset()
ANY, NOT_NEGATIVE, POSITIVE = range(3)
_ONE = "1"  # The term of a sum that is a plain number.


class Value(NamedTuple):
    """What is known of each entry of an array."""

    terms: frozenset[tuple[Hashable, float]]  # It is this sum. Equal sums are equal values.
    marks: Marks = NONE
    width: float = 0  # How many different numbers from the state it holds.
    sign: int = ANY
    order: Mapping[Hashable, float] = {}  # Of its zero on each surface; negative at a pole.
    kinks: Marks = NONE  # Surfaces on which it changes from one formula to another.
    jumps: Marks = NONE
    peaks: bool = False  # Whether it touches ±1 on a surface, as a cosine does.

    @property
    def moves(self) -> bool:
        """A parameter alone is on one side of a comparison for all paths."""
        return bool(self.marks and self.width)

    @property
    def number(self) -> float | None:
        names = {name for name, _ in self.terms}
        return dict(self.terms).get(_ONE, 0.0) if names <= {_ONE} else None


def constant(array: Any) -> Value:
    if not (isinstance(array, np.ndarray | np.generic | int | float) or np.isscalar(array)):
        array = np.asarray(array) if jnp.issubdtype(array.dtype, jnp.number) else None
    if array is None or np.iscomplexobj(array) or not np.size(array):
        return unknown()
    least, most = float(np.min(array)), float(np.max(array))
    terms = frozenset({(_ONE, least)} if least else ()) if least == most else unknown().terms
    return Value(terms, sign=(least >= 0) + (least > 0))


def unknown(marks: Marks = NONE, width: float = 0) -> Value:
    return _with_own_zeros(Value(frozenset({(object(), 1.0)}), marks, width))


def blurred(*values: Value) -> Value:
    """The result of an unknown smooth function of these. Their jumps can no longer be cancelled."""
    both = _joined(object(), values)
    kinks, jumps = (frozenset([object()] if found else []) for found in (both.kinks, both.jumps))
    return _with_own_zeros(both._replace(kinks=kinks, jumps=jumps))


def broken(*values: Value) -> Value:
    """The result of an arbitrary function of these."""
    found = blurred(*values)
    return found._replace(jumps=frozenset([object()])) if found.moves else found


def outputs(equation: Any, operands: Sequence[Value]) -> list[Value]:
    name, shapes = equation.primitive.name, [v.aval.shape for v in equation.invars]
    sizes = [math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars]
    label = (name, repr(sorted(equation.params.items())))
    if name == "sort":  # The first keys come out continuous. All else follows their order.
        keys = operands[: equation.params["num_keys"]]
        rest = broken if any(key.moves for key in keys) else blurred
        return [kinked(blurred(keys[0])), *(rest(*operands) for _ in operands[1:])]
    if name in _MOVES | _REDUCTIONS and [*map(math.prod, shapes)] == [1]:
        return [operands[0]] * len(sizes)
    if name in _MOVES:
        return [_moved((label, i), operands, size) for i, size in enumerate(sizes)]
    if name == "dot_general" and operands[0].terms == operands[1].terms and sizes == [1]:
        return [_summed(_power(label, operands[0], 2), 1)]
    if name in _REDUCTIONS:
        found = _summed(operands[0], sizes[0])
        return [found if name == "reduce_sum" else kinked(found)]
    if name in _SMOOTH:
        return [blurred(*operands) for _ in sizes]
    known = _elementwise(equation, (label, tuple(x.terms for x in operands)), operands)
    return [broken(*operands) for _ in sizes] if known is None else [known]


def _names(text: str) -> set[str]:
    return set(text.split())


_REDUCTIONS = _names("reduce_max reduce_min reduce_sum")
# These only rearrange their operands' entries.
_MOVES = _names(
    """broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather pad reshape rev slice
    split squeeze stack tile transpose unstack"""
)
_SMOOTH = _names(
    """and bessel_i0e bessel_i1e cholesky complex conj conv_general_dilated cumlogsumexp cumprod
    cumsum custom_linear_solve digamma dot_general erf_inv fft igamma igammac imag iota is_finite
    lgamma log log2 lu lu_pivots_to_permutation not optimization_barrier or polygamma polynomial
    real reduce_and reduce_or reduce_prod reduce_window_sum regularized_incomplete_beta scatter
    scatter-add scatter-mul triangular_solve tridiagonal_solve xor zeta"""
)
_ZERO_AT_ZERO = _names("asinh atan atanh erf expm1 log1p sinh tanh")
_ALWAYS_POSITIVE = _names("cosh erfc exp exp2 logistic")
_BOUNDED = _names("atan erf erfc logistic tanh")
_OF_COMPLEX = _names("add add_any convert_element_type div exp integer_pow mul neg square sub")
_FOLDED = {name: getattr(operator, name) for name in _names("add eq ge gt le lt ne sub")}
_EXPONENTS = {"cbrt": 1 / 3, "rsqrt": -0.5, "sqrt": 0.5, "square": 2}


def _elementwise(equation: Any, label: Hashable, operands: Sequence[Value]) -> Value | None:
    name, (a, *others) = equation.primitive.name, operands or [unknown()]
    kinds = [getattr(v.aval, "dtype", bool) for v in (*equation.invars[-1:], *equation.outvars)]
    if any(jnp.issubdtype(kind, jnp.complexfloating) for kind in kinds):
        plain = name in _OF_COMPLEX or (name == "abs" and a.width >= 2)
        return blurred(*operands) if plain else None
    numbers = [x.number for x in operands]
    if name in _FOLDED and None not in numbers:
        return constant(float(_FOLDED[name](*numbers)))._replace(
            marks=_joined(label, operands).marks
        )
    if name == "select_n" and a.number in range(len(others)):
        return others[int(a.number or 0)]
    if name == "convert_element_type" and a.number is not None and a.number in (0, 1, 2):
        return a
    if not jnp.issubdtype(kinds[0], jnp.floating) and name != "select_n":
        found = _joined(label, operands)  # Whole numbers have no jumps but those that made them.
        same = len(operands) == 1 or name in _names("add and div eq max min mul ne or rem sub")
        return found if same else blurred(*operands)
    if name == "stop_gradient":
        return Value(_atom(label), NONE, a.width, a.sign)
    if name == "copy" or (
        name == "convert_element_type" and jnp.issubdtype(kinds[-1], jnp.floating)
    ):
        return a
    if name in _EXPONENTS or name == "integer_pow":
        return _power(label, a, _EXPONENTS.get(name) or equation.params["y"])
    if name in _ZERO_AT_ZERO | _ALWAYS_POSITIVE | {"cos", "sin", "tan"}:
        return _function(name, label, a)
    rule = _RULES.get(name)
    return None if rule is None else rule(label, a, *others)


def _atom(label: Hashable) -> frozenset[tuple[Hashable, float]]:
    return frozenset({(_name_of(label), 1.0)})


@functools.lru_cache(2**14)
def _name_of(label: Hashable) -> object:
    """A name that is the same for equal labels, and is quick to compare.

    A forgotten one cancels no jump.
    """
    return object()


def _joined(label: Hashable, values: Sequence[Value]) -> Value:
    marks, kinks, jumps = (
        NONE.union(*(getattr(x, field) for x in values)) for field in ("marks", "kinks", "jumps")
    )
    width = max((x.width for x in values), default=0)
    return Value(_atom(label), marks, width, kinks=kinks, jumps=jumps)


def _surface(value: Value) -> Hashable:
    """The same for all multiples of a sum."""
    unit = min(value.terms, key=lambda term: hash(term[0]), default=(0, 1.0))[1]
    return frozenset((name, f"{factor / unit:.6g}") for name, factor in value.terms)


def _with_own_zeros(value: Value) -> Value:
    if not value.moves or value.sign == POSITIVE:
        return value
    return value._replace(order={_surface(value): 1} | dict(value.order))


def kinked(value: Value) -> Value:
    return value._replace(kinks=frozenset([object()])) if value.moves else value


def _summed(value: Value, size: int) -> Value:
    """Two or more different squares are all 0 only on an edge, and no path crosses an edge."""
    found = blurred(value)._replace(sign=value.sign, width=min(size, value.width))
    touches = value.width < 2 * size and any(n > 0 for n in value.order.values())
    return found._replace(order={object(): 2} if touches else {}) if value.sign else found


def _moved(label: Hashable, operands: Sequence[Value], size: int) -> Value:
    found = _joined((label, *(x.terms for x in operands)), operands)
    joins = label[0][0] in ("concatenate", "stack")  # type: ignore[index]
    apart = {_surface(x): x.width for x in operands}
    places = [
        (_name_of((label, i, *(x.terms for x in operands[1:] if not joins))), x)
        for i, x in enumerate(operands)
    ]
    return found._replace(
        width=min(size, sum(apart.values()) if joins else found.width),
        sign=min(x.sign for x in operands),
        order={(tag, s): n for tag, x in places for s, n in x.order.items()},
        kinks=frozenset((tag, s) for tag, x in places for s in x.kinks),
        jumps=frozenset((tag, s) for tag, x in places for s in x.jumps),
        peaks=any(x.peaks for x in operands),
    )


def _mended(value: Value) -> Value:
    zeros = {surface for surface, n in value.order.items() if n > 0}
    return value._replace(jumps=value.jumps - zeros, kinks=value.kinks | value.jumps)


def _least_order(values: Sequence[Value]) -> dict[Hashable, float]:
    orders = [x.order for x in values if x.number != 0]
    least = {s: min(order.get(s, 0) for order in orders) for order in orders for s in order}
    return {surface: n for surface, n in least.items() if n}


def _scaled(a: Value, factor: float) -> Value:
    if factor == 0:
        return Value(frozenset(), a.marks, sign=NOT_NEGATIVE)
    terms = frozenset((name, factor * own) for name, own in a.terms)
    return a._replace(terms=terms, sign=a.sign if factor > 0 else ANY)


def _add(label: Hashable, a: Value, b: Value) -> Value:
    if a.number == 0 or b.number == 0:
        return (a if b.number == 0 else b)._replace(marks=a.marks | b.marks)
    first, second = dict(a.terms), dict(b.terms)
    sums = {name: first.get(name, 0) + second.get(name, 0) for name in first | second}
    found = _joined(label, (a, b))._replace(
        terms=frozenset(term for term in sums.items() if term[1]),
        sign=max(a.sign, b.sign) if a.sign and b.sign else ANY,
        order=_least_order((a, b)),
    )
    if (a.peaks and b.number is not None) or (b.peaks and a.number is not None):
        factor = max((abs(x) for name, x in found.terms if name != _ONE), default=0)
        if math.isclose(abs(sums.get(_ONE, 0)), factor):  # It touches 0, as 1 - cos does.
            return found._replace(order={_surface(found): 2})
    return found if found.sign else _with_own_zeros(found)


def _subtract(label: Hashable, a: Value, b: Value) -> Value:
    return _add(label, a, _scaled(b, -1))


def _multiply(label: Hashable, a: Value, b: Value) -> Value:
    for one, other in ((a, b), (b, a)):
        if one.number is not None and math.isfinite(one.number):
            return _scaled(other, one.number)._replace(marks=a.marks | b.marks)
    if a.terms == b.terms and not a.jumps:
        return _power(label, a, 2)
    order = {s: a.order.get(s, 0) + b.order.get(s, 0) for s in {**a.order, **b.order}}
    poles = {surface for x in (a, b) for surface, n in x.order.items() if n < 0}
    found = _joined(label, (a, b))._replace(sign=min(a.sign, b.sign), order=order)
    return _mended(found._replace(jumps=found.jumps | (found.kinks & poles)))


def _divide(label: Hashable, a: Value, b: Value) -> Value:
    return _multiply(label, a, _power((label, -1), b, -1))


def _power(label: Hashable, a: Value, exponent: float) -> Value:
    if a.number and a.number > 0 and math.isfinite(a.number):
        return constant(np.float64(a.number) ** exponent)._replace(marks=a.marks)
    if exponent == 1:
        return a
    whole, found = float(exponent).is_integer(), _joined(label, [a])
    kinks = a.kinks if whole else a.kinks | {s for s, n in a.order.items() if n >= 2}
    order = {surface: n * exponent for surface, n in a.order.items()}
    jumps = a.jumps | {surface for surface in kinks if order.get(surface, 0) < 0}
    sign = a.sign or (NOT_NEGATIVE if exponent % 2 == 0 or abs(exponent) == 0.5 else ANY)
    return found._replace(sign=sign, order=order, kinks=kinks, jumps=jumps, peaks=a.peaks)


def _raised(label: Hashable, a: Value, b: Value) -> Value:
    if b.number is not None:
        return _power(label, a, b.number)
    found = _joined(label, (a, b))._replace(sign=a.sign)
    rough = a.kinks | {surface for surface, n in a.order.items() if n >= 2}
    return found._replace(
        jumps=found.jumps | (rough & set(a.order)), order=dict.fromkeys(a.order, 0)
    )


def _function(name: str, label: Hashable, a: Value) -> Value:
    found = _joined(label, [a])
    poles = {surface for surface, n in a.order.items() if n <= -1}
    found = found._replace(jumps=found.jumps | poles) if name in _BOUNDED else found
    if name in _ALWAYS_POSITIVE:
        return found._replace(sign=POSITIVE)
    if name in _ZERO_AT_ZERO:
        return found._replace(sign=a.sign, order={s: n for s, n in a.order.items() if n >= 0})
    if name == "tan" and found.moves:
        return _with_own_zeros(found._replace(order={object(): -1}))
    return _with_own_zeros(found._replace(peaks=found.moves))


def _inverse_sine(label: Hashable, a: Value) -> Value:
    return kinked(blurred(a)) if a.peaks else blurred(a)


def _crossings(label: Hashable, a: Value, b: Value) -> Marks:
    """The surfaces on which a may pass b."""
    if any(x.number is not None and not math.isfinite(x.number) for x in (a, b)):
        return NONE
    difference = _subtract(label, a, b)
    return NONE if difference.sign == POSITIVE else difference.kinks | set(difference.order)


def _compare(label: Hashable, a: Value, b: Value) -> Value:
    found = _joined(label, (a, b))
    return found._replace(jumps=found.jumps | _crossings(label, a, b))


def _equal(label: Hashable, a: Value, b: Value) -> Value:
    """Two smooth values meet in single points, but one with kinks may stay at the other."""
    found = _joined(label, (a, b))
    finite = all(x.number is None or math.isfinite(x.number) for x in (a, b))
    return (
        found._replace(jumps=found.jumps | found.kinks) if finite and a.terms != b.terms else found
    )


def _sign(label: Hashable, a: Value) -> Value:
    return _compare(label, a, constant(0))


def _absolute(label: Hashable, a: Value) -> Value:
    found = _joined(label, [a])._replace(sign=NOT_NEGATIVE, order=a.order, peaks=a.peaks)
    return a if a.sign else found._replace(kinks=a.kinks | set(a.order))


def _extreme(pick: Callable[..., int], label: Hashable, a: Value, b: Value) -> Value:
    found = _joined(label, (a, b))._replace(sign=pick(a.sign, b.sign), order=_least_order((a, b)))
    found = found._replace(kinks=found.kinks | _crossings(label, a, b))
    return found if 0 in (a.number, b.number) else _with_own_zeros(found)


def _clamp(label: Hashable, low: Value, a: Value, high: Value) -> Value:
    return _extreme(min, label, _extreme(max, (label, 0), a, low), high)


def _select(label: Hashable, which: Value, *cases: Value) -> Value:
    """It is continuous where the cases meet, as when both are 0."""
    gaps = [_subtract(label, case, cases[0]) for case in cases[1:]]
    meeting = {s for s in which.jumps if all(x.number == 0 or x.order.get(s, 0) > 0 for x in gaps)}
    found = _joined(label, (which._replace(jumps=which.jumps - meeting), *cases))
    sign, kinks = min(x.sign for x in cases), found.kinks | which.jumps
    found = found._replace(sign=sign, order=_least_order(cases), kinks=kinks)
    only_one = sum(x.number != 0 for x in cases) == 1
    return _mended(found if only_one else _with_own_zeros(found))


_RULES: dict[str, Callable[..., Value]] = {
    "abs": _absolute,
    "add": _add,
    "add_any": _add,
    "clamp": _clamp,
    "div": _divide,
    "max": functools.partial(_extreme, max),
    "min": functools.partial(_extreme, min),
    "mul": _multiply,
    "neg": lambda label, a: _scaled(a, -1),
    "one_minus_square": lambda label, a: _subtract(label, constant(1), _power(label, a, 2)),
    "pow": _raised,
    "select_n": _select,
    "sign": _sign,
    "sub": _subtract,
    **dict.fromkeys(("acos", "acosh", "asin"), _inverse_sine),
    **dict.fromkeys(("eq", "ne"), _equal),
    **dict.fromkeys(("ge", "gt", "le", "lt"), _compare),
}
