"""Products of integers that do not overflow if they are then converted to floats or compared.

The fifth power of 74 does not fit in int32, so a Hill rate of counts would be wrong and look
plausible. Each product of signed integers is therefore also computed in floats, as its *twin*,
through the operations listed here. If the twin shows that the integer has overflowed, it is used
instead. Unsigned integers still wrap around, because hashes rely on that.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jams.compiler.edits import Reader, apply_equation, is_as_written, opened
from jams.compiler.traces import equations

_PRODUCTS = {"mul", "integer_pow", "square", "reduce_prod", "cumprod"}
_FOLLOWED = _PRODUCTS | {"abs", "add", "max", "min", "neg", "sub", "cumsum", "reduce_sum", "sign"}
_FOLLOWED |= {"reduce_max", "reduce_min", "broadcast_in_dim", "concatenate", "reshape", "rev"}
_FOLLOWED |= {"slice", "squeeze", "stack", "transpose", "unstack"}
_COMPARISONS = {"lt", "le", "gt", "ge"}
UNWRAPPED = "unwrapped"  # The name of the call that chooses between an integer and its twin.

Pair = tuple[Any, Any]  # A value, and its twin or None.


def without_wrapping(jaxpr: core.Jaxpr) -> Callable[..., list[Any]] | None:
    """A change for `edits.at_every_depth`."""
    if not _has_products(jaxpr) or not _reaches_a_use(jaxpr, [False] * len(jaxpr.invars))[0]:
        return None
    return lambda *inputs: [x for x, _ in _evaluated(jaxpr, [(x, None) for x in inputs])]


def _evaluated(jaxpr: core.Jaxpr, inputs: Sequence[Pair]) -> list[Pair]:
    read, twins = Reader(jaxpr, [x for x, _ in inputs]), dict[int, Any]()
    twins |= zip(map(id, [*jaxpr.constvars, *jaxpr.invars]), (x for _, x in inputs), strict=True)
    for equation in jaxpr.eqns:
        operands, given = read(equation.invars), [twins.get(id(v)) for v in equation.invars]
        role = _role(equation, [x is not None for x in given])
        if role == "call":
            inner = equation.params["jaxpr"]
            constants = [(x, None) for x in getattr(inner, "consts", ())]
            pairs = _evaluated(opened(inner), [*constants, *zip(operands, given, strict=True)])
            values, found = [x for x, _ in pairs], [x for _, x in pairs]
        else:
            values, found = apply_equation(jaxpr, equation, operands), []
            floats = functools.partial(_as_floats, operands, given)
            if role == "followed":
                found = _followed(equation, operands, floats())
            elif role == "use":
                values = [_used(equation, values[0], floats())]
        read.note(equation.outvars, values)
        twins |= zip(map(id, equation.outvars), found, strict=False)
    return [*zip(read(jaxpr.outvars), (twins.get(id(v)) for v in jaxpr.outvars), strict=True)]


def _reaches_a_use(jaxpr: core.Jaxpr, given: list[bool]) -> tuple[bool, list[bool]]:
    """Also returns which outputs have a twin."""
    twinned, used = {id(v) for v, has in zip(jaxpr.invars, given, strict=True) if has}, False
    for equation in jaxpr.eqns:
        flags = [id(v) in twinned for v in equation.invars]
        role = _role(equation, flags)
        outputs = [role == "followed"] * len(equation.outvars)
        if role == "call":
            inside, outputs = _reaches_a_use(opened(equation.params["jaxpr"]), flags)
            used |= inside
        used |= role == "use"
        twinned |= {id(v) for v, has in zip(equation.outvars, outputs, strict=True) if has}
    return used, [id(v) in twinned for v in jaxpr.outvars]


def _role(equation: core.JaxprEqn, twinned: list[bool]) -> str | None:
    name = equation.primitive.name
    if name == "jit" and not is_as_written(equation):
        wanted = any(twinned) or _has_products(opened(equation.params["jaxpr"]))
        return "call" if wanted else None
    if not any(twinned):
        return "followed" if _is_product(equation) else None
    if name in _FOLLOWED or name in ("div", "select_n"):
        return "followed"
    if name == "convert_element_type":
        kind = np.dtype(equation.params["new_dtype"]).kind
        return {"f": "use", "i": "followed"}.get(kind)
    # A comparison with 0 is mostly JAX's own, for an index or the sign of a quotient.
    with_zero = any(isinstance(v, core.Literal) and not np.any(v.val) for v in equation.invars)
    return "use" if name in _COMPARISONS and not with_zero else None


def _followed(equation: core.JaxprEqn, operands: list[Any], floats: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name == "convert_element_type":
        return floats
    if name == "select_n":
        return [lax.select_n(operands[0], *floats[1:])]
    found: Any = equation.primitive.bind(*floats, **equation.params)
    found = jnp.trunc(found) if name == "div" else found
    return found if equation.primitive.multiple_results else [found]


def _used(equation: core.JaxprEqn, exact: Any, floats: list[Any]) -> Any:
    """Below half of the integers' range, the twin's rounding cannot hide that one has wrapped."""
    safe = float(np.iinfo(equation.invars[0].aval.dtype).max // 2)  # type: ignore[attr-defined]
    fits = functools.reduce(jnp.logical_and, (abs(x) < safe for x in floats))
    if equation.primitive.name == "convert_element_type":
        return unwrapped(fits, exact, floats[0].astype(exact.dtype))
    return unwrapped(fits, exact, equation.primitive.bind(*floats))


@jax.jit
def unwrapped(fits: Any, exact: Any, of_twins: Any) -> Any:
    return jnp.where(fits, exact, of_twins)


def _as_floats(operands: list[Any], twins: list[Any]) -> list[Any]:
    return [
        jnp.asarray(x if twin is None else twin).astype(float)
        for x, twin in zip(operands, twins, strict=True)
    ]


def _has_products(jaxpr: core.Jaxpr) -> bool:
    return any(map(_is_product, equations(jaxpr)))


def _is_product(equation: core.JaxprEqn) -> bool:
    if equation.primitive.name not in _PRODUCTS or equation.params.get("out_dtype") is not None:
        return False
    return jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.signedinteger)  # type: ignore[attr-defined]
