"""A rough count of the arithmetic in a function. It affects array sizes, but never a result."""

import math
from typing import Any

from jax.extend import core

from jams.compiler.fusion import SAFE

_FREE = {"broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze", "transpose"}
_DEAR = {"cos", "erf_inv", "exp", "gather", "log", "log1p", "logistic", "pow", "sin", "tanh"}
_HASH, _ROUNDS, _FUNCTION, _TRIPS_IF_UNKNOWN = 100, 117, 25, 8


def operations(jaxpr: core.Jaxpr) -> float:
    return sum(map(_operations_in, jaxpr.eqns))


def _operations_in(equation: core.JaxprEqn) -> float:
    name, parameters = equation.primitive.name, equation.params
    size = max((math.prod(shape_of(v)) for v in equation.outvars), default=0)
    if inner := list(core.jaxprs_in_params(parameters)):
        trips = parameters.get("length", _TRIPS_IF_UNKNOWN if name == "while" else 1)
        return trips * sum(map(operations, inner))
    if name == "dot_general":
        summed = parameters["dimension_numbers"][0][0]
        return size * math.prod(shape_of(equation.invars[0])[i] for i in summed)
    if name in ("random_bits", "random_split", "random_fold_in"):
        return size * _HASH
    if name == "jams_variates":
        return size * (_ROUNDS + _FUNCTION)
    if name == "jams_hash":
        return size * _ROUNDS
    if name.startswith("scatter"):  # It costs what a copy of the array does.
        return size + _FUNCTION * math.prod(shape_of(equation.invars[2]))
    return 0 if name in _FREE else size * (_FUNCTION if name in _DEAR or name not in SAFE else 1)


def shape_of(variable: Any) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())
