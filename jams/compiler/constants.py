"""Taking the numbers out of traced functions, so that one compiled program serves them all.

A model at another temperature traces to the same operations with other literals. `lifted` turns
those literals, and the arrays that the model closes over, into arguments. Compiled code is then
found by the form of the model alone, and no number in it can be stale.
"""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jams.compiler.edits import apply_equation, is_of_jax, opened, scan_counts
from jams.compiler.traces import AS_WRITTEN, Program, Traced, for_each_program, frozen, interned

Value = TypeVar("Value")
Spot = Hashable  # The position of a number in a jaxpr.

# The operations whose inner jaxprs are searched for numbers, with the parameters that hold those
# jaxprs and all their other known parameters. Any other operation keeps its numbers, and is
# compiled again when they change.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
}
_CONTROL = {
    "cond": {"branches"},
    "while": {"cond_jaxpr", "cond_nconsts", "body_jaxpr", "body_nconsts"},
    "scan": {"jaxpr", "length", "reverse", "unroll", "num_consts", "num_carry", "ft_in", "ft_out"},
}
_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}
_PLAIN_POWERS = (-1, -0.5, 0.5, 2, 3)  # XLA turns these powers into products and roots.


class Count(int):
    """An integer on the host that compiled code takes as an argument."""


def lifted(tree: Value) -> Value:
    """The tree with each `Traced` and each `Count` in the form that compiled code takes."""

    def one(node: Any) -> Any:
        if isinstance(node, Traced) and node.program.may_lift:
            program, numbers = _lifted(node.program) or (node.program, [])
            return Traced([*numbers, *node.arrays], program)
        return np.asarray(node, np.int32) if isinstance(node, Count) else node

    return jax.tree.map(one, tree, is_leaf=lambda node: isinstance(node, Traced))


def reusable(function: Callable[..., Value], **options: Any) -> Callable[..., Value]:
    """`equinox.filter_jit`, whose code serves all arguments of one form."""
    jitted = eqx.filter_jit(function, **options)
    return functools.wraps(function)(lambda *arguments: jitted(*lifted(arguments)))


def remembered(function: Callable[..., Value]) -> Callable[..., Value]:
    """Cache a function whose value depends on the form of its arguments, and on no number."""
    slot: Any = functools.lru_cache(256)(lambda _: [])

    @functools.wraps(function)
    def call(*arguments: Any) -> Value:
        leaves, structure = jax.tree.flatten(arguments := lifted(arguments))
        forms = tuple((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
        if not (found := slot((structure, forms, jnp.result_type(float)))):
            found.append(function(*arguments))
        return found[0]

    return call


@for_each_program
def _lifted(program: Program) -> tuple[Program, list[Any]] | None:
    """The new program takes a table of scalars for each dtype, the arrays, and the old inputs."""
    jaxpr, held = program.jaxpr, list(zip(program.jaxpr.constvars, program.constants, strict=True))
    found = dict(_numbers(jaxpr)) | {v: x for v, x in held if x is not None}
    if not found or any(isinstance(x, jax.core.Tracer) for x in found.values()):
        return None
    arrays = {spot: x for spot, x in found.items() if not isinstance(x, np.generic)}
    tables: dict[Any, list[Spot]] = {}
    for spot in (spot for spot in found if spot not in arrays):
        tables.setdefault(found[spot].dtype, []).append(spot)
    numbers = [np.array([found[spot] for spot in spots]) for spots in tables.values()]
    numbers += arrays.values()
    large = [v for v, x in held if x is None]

    def call(numbers: list[Any], constants: list[Any], *inputs: Any) -> list[Any]:
        known = dict(zip([*arrays, *large], [*numbers[len(tables) :], *constants], strict=True))
        for table, spots in zip(numbers, tables.values(), strict=False):
            known |= {s: lax.index_in_dim(table, i, keepdims=False) for i, s in enumerate(spots)}
        return _evaluated(jaxpr, known, *inputs)

    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in numbers], [v.aval for v in large]
    traced = jax.make_jaxpr(call)(*shapes, *(v.aval for v in jaxpr.invars))
    if traced.consts:
        return None
    return interned(Program(traced.jaxpr, [], program.shapes, may_lift=False)), numbers


def _numbers(closed: Any, *, counting: bool = False) -> Iterator[tuple[Spot, Any]]:
    """The numbers that become arguments.

    A `counting` loop keeps its bounds, which XLA makes use of.
    """
    jaxpr = opened(closed)
    yield from zip(jaxpr.constvars, map(frozen, getattr(closed, "consts", ())), strict=False)
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        for i, atom in enumerate(equation.invars):
            if isinstance(atom, core.Literal) and _may_change(name, i, x := _value(atom), counting):
                yield (id(equation), i), x
        for parameter, inner in _entered(equation):
            yield from _numbers(inner, counting=counting or parameter == "cond_jaxpr")
    for i, atom in enumerate(jaxpr.outvars):
        if isinstance(atom, core.Literal) and _may_change("", i, x := _value(atom), counting):
            yield (id(jaxpr), i), x


def _may_change(primitive: str, place: int, x: Any, counting: bool) -> bool:
    if np.ndim(x):
        return True
    if jnp.issubdtype(x.dtype, jnp.integer):  # A threshold. Other integers are mostly indices.
        return primitive in _COMPARISONS and x != 0 and not counting
    fills = primitive in ("pad", "broadcast_in_dim") and x == 0
    is_plain_power = (primitive, place) == ("pow", 1) and x in _PLAIN_POWERS
    return jnp.issubdtype(x.dtype, jnp.floating) and not fills and not is_plain_power


def _value(literal: core.Literal) -> Any:
    like: Any = literal.aval
    if not isinstance(like.dtype, np.dtype) or (np.ndim(literal.val) and like.dtype.kind != "f"):
        return np.False_  # This number stays in the program.
    with np.errstate(over="ignore"):
        return np.asarray(literal.val).astype(like.dtype)[()]


def _entered(equation: core.JaxprEqn) -> list[tuple[str, Any]]:
    """Whether to lift the numbers inside it.

    Those in JAX's own functions never change, so they stay.
    """
    name, parameters = equation.primitive.name, equation.params
    if _CALLS.get(name) in parameters:
        return [] if is_of_jax(equation) else [(name, parameters[_CALLS[name]])]
    known = _CONTROL.get(name, set()) | {"linear", "_split_transpose"}
    if name not in _CONTROL or any(v is not None for k, v in parameters.items() if k not in known):
        return []
    inner = parameters.get("branches", ())
    return [*(("branch", x) for x in inner), *(x for x in parameters.items() if "jaxpr" in x[0])]


def _evaluated(closed: Any, numbers: dict[Spot, Any], *inputs: Any) -> list[Any]:
    jaxpr = opened(closed)
    known = {v: numbers[v] for v in jaxpr.constvars} | dict(zip(jaxpr.invars, inputs, strict=True))

    def read(owner: Any, atoms: Sequence[Any]) -> list[Any]:
        return [
            numbers.get((id(owner), i), x.val) if isinstance(x, core.Literal) else known[x]
            for i, x in enumerate(atoms)
        ]

    for equation in jaxpr.eqns:
        operands = read(equation, equation.invars)
        if any(any(_numbers(inner)) for _, inner in _entered(equation)):
            values = _with_numbers_inside(equation, numbers, operands)
        else:
            values = apply_equation(jaxpr, equation, operands)
        known.update(zip(equation.outvars, values, strict=True))
    return read(jaxpr, jaxpr.outvars)


def _with_numbers_inside(equation: core.JaxprEqn, numbers: Any, operands: list[Any]) -> list[Any]:
    name, p = equation.primitive.name, equation.params

    def function(inner: Any, *first: Any) -> Callable[..., list[Any]]:
        return functools.partial(_evaluated, inner, numbers, *first)

    if name == "cond":
        return lax.switch(operands[0], [*map(function, p["branches"])], *operands[1:])
    if name == "while":
        n, m = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
        going = function(p["cond_jaxpr"], *operands[:n])
        body = function(p["body_jaxpr"], *operands[n:m])
        return lax.while_loop(lambda x: going(*x)[0], lambda x: body(*x), operands[m:])
    if name == "scan":
        return _scanned(equation, function(p["jaxpr"]), operands)
    call: Any = function(p[_CALLS[name]])
    if p.get("name") == AS_WRITTEN:
        call.__name__ = AS_WRITTEN
        call = jax.jit(call)
    return call(*operands)


def _scanned(equation: core.JaxprEqn, body: Callable[..., Any], operands: list[Any]) -> list[Any]:
    p, (n_fixed, n_carried) = equation.params, scan_counts(equation)
    end = n_fixed + n_carried
    fixed, start = operands[:n_fixed], operands[n_fixed:end]

    def trip(carry: list[Any], items: list[Any]) -> tuple[list[Any], list[Any]]:
        values = body(*fixed, *carry, *items)
        return values[:n_carried], values[n_carried:]

    carry, stacked = lax.scan(trip, start, operands[end:], p["length"], p["reverse"], p["unroll"])
    return [*carry, *stacked]
