"""A rough count of the arithmetic in one step. It sets the length of blocks, and no result."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from jams.engine.chain import Chain, Point
from jams.engine.noise import Words

_FREE = {"broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze", "transpose"}
_TRIPS_IF_UNKNOWN = 8


def operations_per_step(chain: Chain) -> float:
    def step(point: Point, word: jax.Array) -> Any:
        point = chain.move(point, chain.draw(Words(word, word), word.astype(jnp.int32)))
        return point, chain.level(point), chain.place(point)

    return _operations(jax.make_jaxpr(step)(chain.point_like, jnp.uint32(0)).jaxpr)


def _operations(jaxpr: core.Jaxpr) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        name, parameters = equation.primitive.name, equation.params
        size = max((math.prod(_shape(v)) for v in equation.outvars), default=0)
        if inner := list(core.jaxprs_in_params(parameters)):
            trips = parameters.get("length", _TRIPS_IF_UNKNOWN if name == "while" else 1)
            total += trips * sum(map(_operations, inner))
        elif name == "dot_general":
            summed = parameters["dimension_numbers"][0][0]
            total += 2 * size * math.prod(_shape(equation.invars[0])[i] for i in summed)
        elif name not in _FREE:
            total += size
    return total


def _shape(variable: Any) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())
