"""Replacing operations in a traced function, and which ones may be replaced.

A faster form stands in for an operation only if a test covers that primitive with those
parameters. A parameter that a later JAX adds is unknown here, so the operation stays as it is.
"""

import operator
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend import core

from jams.compiler.traces import AS_WRITTEN, Traced, equations

# It gives the function that stands in for an equation, or None to keep the equation.
Rule = Callable[[core.JaxprEqn], Callable[..., Any] | None]
# It gives a function of a jaxpr's constants and inputs that stands in for it, or None to keep it.
Change = Callable[[core.Jaxpr], Callable[..., list[Any]] | None]

_JAX = os.path.dirname(jax.__file__) + os.sep

# The operations that only call their inner jaxprs.
_CALLERS = {"checkpoint", "closed_call", "cond", "custom_jvp_call", "custom_vjp_call", "jit"}
_CALLERS |= {"remat2", "scan", "while", "xla_metadata_call"}

_ANY, _UNSET = None, (None,)
_PRECISIONS = (None, *((precision, precision) for precision in lax.Precision))
_MODES = lax.GatherScatterMode
_ONE_ENTRY = {
    "dimension_numbers": tuple(
        lax.ScatterDimensionNumbers((), axes, axes) for axes in ((0,), (0, 1), (0, 1, 2))
    ),
    "indices_are_sorted": _ANY,
    "unique_indices": _ANY,
    "mode": (_MODES.CLIP, _MODES.FILL_OR_DROP, _MODES.PROMISE_IN_BOUNDS),
    "update_consts": ((),),
    "out_sharding": _UNSET,
}
# For each primitive that has a faster form, the values of its parameters that the form covers.
_COVERED: dict[str, dict[str, tuple[Any, ...] | None]] = {
    "broadcast_in_dim": {"shape": _ANY, "broadcast_dimensions": _ANY, "sharding": _UNSET},
    "concatenate": {"dimension": _ANY},
    "cumsum": {"axis": (0,), "reverse": _ANY},
    "dot_general": {
        "dimension_numbers": _ANY,
        "precision": _PRECISIONS,
        "preferred_element_type": _ANY,
        "out_sharding": _UNSET,
    },
    "jams_variates": {"shape": _ANY, "form": _ANY, "mirrored": _ANY},
    "random_bits": {"bit_width": _ANY, "shape": _ANY, "num_streams": (1,), "out_sharding": _UNSET},
    "reshape": {"new_sizes": _ANY, "dimensions": _UNSET, "sharding": _UNSET},
    "scatter": _ONE_ENTRY | {"update_jaxpr": _UNSET},  # `x.at[i].apply(f)` keeps its f there.
    "scatter-add": _ONE_ENTRY | {"update_jaxpr": _ANY},
    "scatter-mul": _ONE_ENTRY | {"update_jaxpr": _ANY},
}


def covered(equation: core.JaxprEqn) -> str | None:
    """The primitive's name, if it has a faster form that covers all of these parameters."""
    if (known := _COVERED.get(equation.primitive.name)) is None:
        return None
    for name, value in equation.params.items():
        values = known.get(name, ())
        if values is not None and not any(type(value) is type(v) and value == v for v in values):
            return None
    return equation.primitive.name


def is_as_written(equation: core.JaxprEqn) -> bool:
    return equation.params.get("name") == AS_WRITTEN


def is_of_jax(equation: core.JaxprEqn) -> bool:
    """Whether it calls one of JAX's own jitted functions."""
    if equation.primitive.name != "jit":
        return False
    source = opened(equation.params["jaxpr"]).debug_info.func_src_info
    return (source or "").partition(" at ")[2].startswith(_JAX)


def opened(closed: Any) -> core.Jaxpr:
    """A closed jaxpr and an open one are two classes in some versions of JAX, and one in others."""
    return closed if isinstance(closed, core.Jaxpr) else closed.jaxpr


def applied(function: Traced, rule: Rule) -> Traced:
    """The function with the rule applied. If nothing is replaced, it is the same object."""
    jaxpr = function.program.jaxpr
    return (
        function.with_jaxpr(edited(jaxpr, rule)) if any(map(rule, equations(jaxpr))) else function
    )


def edited(value: Any, rule: Rule) -> Any:
    """A jaxpr, or a parameter that may hold some, with the rule applied at every depth."""
    if type(value) is tuple:
        return tuple(edited(item, rule) for item in value)
    if isinstance(value, core.Jaxpr):
        return value.replace(eqns=[_edited_equation(equation, rule) for equation in value.eqns])
    closed = isinstance(value, core.ClosedJaxpr)
    return value.replace(jaxpr=edited(value.jaxpr, rule)) if closed else value


def _edited_equation(equation: core.JaxprEqn, rule: Rule) -> core.JaxprEqn:
    if (function := rule(equation)) is not None:
        operands = (variable.aval for variable in equation.invars)
        (call,) = jax.make_jaxpr(jax.jit(function))(*operands).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)
    if equation.primitive.name not in _CALLERS or is_as_written(equation):
        return equation
    return equation.replace(params={key: edited(x, rule) for key, x in equation.params.items()})


def at_every_depth(value: Any, change: Change) -> Any:
    """A jaxpr, or a parameter that may hold some, with each level changed, the innermost first.

    What is not changed stays the same object.
    """
    if type(value) is tuple:
        items = tuple(at_every_depth(item, change) for item in value)
        return value if all(map(operator.is_, items, value)) else items
    if not isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return value
    jaxpr = old = opened(value)
    equations = [_with_changes_inside(equation, change) for equation in jaxpr.eqns]
    if not all(map(operator.is_, equations, jaxpr.eqns)):
        jaxpr = jaxpr.replace(eqns=equations)
    if (function := change(jaxpr)) is not None:
        jaxpr = _traced_like(jaxpr, function)
    return value if jaxpr is old else jaxpr if value is old else value.replace(jaxpr=jaxpr)


def _with_changes_inside(equation: core.JaxprEqn, change: Change) -> core.JaxprEqn:
    if equation.primitive.name not in _CALLERS:
        return equation
    new = {key: at_every_depth(x, change) for key, x in equation.params.items()}
    same = all(map(operator.is_, new.values(), equation.params.values()))
    return equation if same else equation.replace(params=new)


def _traced_like(jaxpr: core.Jaxpr, function: Callable[..., list[Any]]) -> core.Jaxpr:
    """It takes the inputs of `jaxpr`. Constants that the function brings stay within a call."""
    given = [*jaxpr.constvars, *jaxpr.invars]
    if (traced := jax.make_jaxpr(function)(*(v.aval for v in given))).consts:
        traced = jax.make_jaxpr(jax.jit(function))(*(v.aval for v in given))
    new = traced.jaxpr
    names = dict(zip(map(id, new.invars), given, strict=True))

    def renamed(atoms: Sequence[Any]) -> list[Any]:
        return [names.get(id(x), x) for x in atoms]

    equations = [e.replace(invars=renamed(e.invars)) for e in needed(new.eqns, new.outvars)]
    return jaxpr.replace(eqns=equations, outvars=renamed(new.outvars))


class Reader:
    """The values of a jaxpr's variables, while it is being evaluated."""

    def __init__(self, jaxpr: core.Jaxpr, inputs: Sequence[Any]) -> None:
        self._values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def __call__(self, atoms: Sequence[Any]) -> list[Any]:
        return [x.val if isinstance(x, core.Literal) else self._values[x] for x in atoms]

    def note(self, variables: Sequence[Any], values: Sequence[Any]) -> None:
        self._values.update(zip(variables, values, strict=True))


def apply_equation(jaxpr: core.Jaxpr, equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
    given: list[Any] = [core.Var(atom.aval) for atom in equation.invars]
    part = [equation.replace(invars=given)]
    return evaluate(jaxpr, part, equation.outvars, dict(zip(given, operands, strict=True)))


def needed(part: Sequence[core.JaxprEqn], outputs: Sequence[Any]) -> list[core.JaxprEqn]:
    """Drop the equations that the outputs do not need, since a call would keep them all alive."""
    variables, equations = variables_in(outputs), []
    for equation in reversed(part):
        if equation.effects or variables.keys() & equation.outvars:
            variables |= variables_in(equation.invars)
            equations.append(equation)
    return equations[::-1]


def evaluate(whole: core.Jaxpr, part: list[Any], outputs: Any, known: dict[Any, Any]) -> list[Any]:
    """The `outputs` of some of a jaxpr's equations, from the values of the `known` variables."""
    given = [
        v for v in variables_in(outputs, *(equation.invars for equation in part)) if v in known
    ]
    names = whole.debug_info.with_unknown_names()
    jaxpr = whole.replace(constvars=[], invars=given, outvars=outputs, eqns=part, debug_info=names)
    return jax.core.eval_jaxpr(jaxpr, [], *(known[v] for v in given))


def variables_in(*lists: Sequence[Any]) -> dict[Any, None]:
    return dict.fromkeys(v for atoms in lists for v in atoms if not isinstance(v, core.Literal))


def scan_counts(equation: core.JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands stay fixed, and how many it carries.

    Versions of JAX store those counts in different ways, so they are inferred from the shapes.
    """
    inner = opened(equation.params["jaxpr"])

    def n_whole(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outside, inside, strict=True))

    n_carried = n_whole(equation.outvars, inner.outvars)
    return n_whole(equation.invars, inner.invars) - n_carried, n_carried
