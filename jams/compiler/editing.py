"""Replacing operations in a traced function, and which ones may be replaced.

A faster form stands in for an operation only if a test covers that primitive with those
parameters. A parameter that a later JAX adds is unknown here, so the operation stays as it is.
"""

from collections.abc import Callable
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
