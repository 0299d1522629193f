"""Replacing operations in a traced function, and which ones may be replaced.

A faster form stands in for an operation only if a test covers that primitive with those
parameters. A parameter that a later JAX adds is unknown here, so the operation stays as it is.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend import core

from jams.compiler.tracing import AS_WRITTEN, Traced, equations

# It gives the function that stands in for an equation, or None to keep the equation.
Rule = Callable[[core.JaxprEqn], Callable[..., Any] | None]

# The operations that do no more with their jaxprs than to call them.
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
    "erf_inv": {},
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


def needed(part: Sequence[core.JaxprEqn], outputs: Sequence[Any]) -> list[core.JaxprEqn]:
    """A call keeps all that it is given alive, so what is not needed must be dropped here."""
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

    JAX's versions count them in different ways, so their shapes are asked.
    """
    inner = equation.params["jaxpr"]
    inner = inner if isinstance(inner, core.Jaxpr) else inner.jaxpr

    def n_whole(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outside, inside, strict=True))

    n_carried = n_whole(equation.outvars, inner.outvars)
    return n_whole(equation.invars, inner.invars) - n_carried, n_carried
