"""`vmap` with the lanes as the last axis of every array, the intermediate ones too.

Under `vmap`, a state `[x, y]` becomes an array `[lanes, 2]`, and loops over such arrays seldom
vectorize on a CPU. JAX moves the lanes to the front at most operations, so here each operation is
mapped by itself, and those that would hide the lanes from XLA have rules of their own.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array

from jams.compiler.cost import shape_of
from jams.compiler.edits import covered, evaluate, is_as_written
from jams.compiler.fusion import is_safe

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_ELEMENTWISE = {"add", "add_any", "sub", "mul", "div", "max", "min", "select_n", "lt", "gt"}
_UPDATES: dict[str | None, Callable[[Array, Array], Array]] = {
    "scatter": lambda old, new: new,
    "scatter-add": jnp.add,
    "scatter-mul": jnp.multiply,
}
# Updating a larger lattice by arithmetic made a step slower than XLA's scatter does.
_SMALL, _SHORT_SUM, _LATTICE = 64, 16, 256


class _Value(NamedTuple):
    array: Any
    has_lanes: bool


def lanes_last(function: Callable[..., Any], *arguments: Any) -> Any:
    """The same as `jax.vmap(function, -1, -1)(*arguments)`, up to rounding."""
    leaves = jax.tree.leaves(arguments)
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), arguments)
    traced, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*like)
    n = leaves[0].shape[-1]
    values = _mapped(traced, [_Value(x, True) for x in leaves], n)
    return jax.tree.unflatten(jax.tree.structure(shapes), [_spread(x, n) for x in values])


def suits(jaxpr: core.Jaxpr) -> bool:
    """Whether the mapped function can go into one kernel; see `fusion.py`."""
    return all(
        all(map(suits, core.jaxprs_in_params(e.params))) if called(e) else is_safe(e) or plainer(e)
        for e in jaxpr.eqns
    )


def is_elementwise(equation: core.JaxprEqn) -> bool:
    return equation.primitive.name in _ELEMENTWISE


def called(equation: core.JaxprEqn) -> Any:
    """The closed jaxpr of a plain call that may be entered, or else None."""
    parameter = _CALLS.get(equation.primitive.name, "")
    return None if is_as_written(equation) else equation.params.get(parameter)


def _mapped(traced: core.ClosedJaxpr, inputs: Sequence[_Value], n: int) -> list[_Value]:
    jaxpr, constants = traced.jaxpr, [_Value(x, False) for x in traced.consts]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(variable: Any) -> _Value:
        literal = isinstance(variable, core.Literal)
        return _Value(variable.val, False) if literal else known[variable]

    for equation in jaxpr.eqns:
        operands, inner = [*map(read, equation.invars)], called(equation)
        if inner and any(map(shape_of, [*equation.invars, *equation.outvars])):
            values = _mapped(inner, operands, n)
        elif arithmetic := plainer(equation):
            shapes = (variable.aval for variable in equation.invars)
            values = _mapped(jax.make_jaxpr(arithmetic)(*shapes), operands, n)
        else:
            has_lanes = any(x.has_lanes for x in operands)
            values = [_Value(x, has_lanes) for x in _apply(jaxpr, equation, operands, n)]
        known.update(zip(equation.outvars, values, strict=True))
    return [*map(read, jaxpr.outvars)]


def _apply(jaxpr: core.Jaxpr, equation: Any, operands: list[_Value], n: int) -> list[Array]:
    def plain(*arrays: Any) -> list[Array]:
        pairs = zip(equation.invars, arrays, strict=True)
        known = {v: x for v, x in pairs if not isinstance(v, core.Literal)}
        return evaluate(jaxpr, [equation], equation.outvars, known)

    name, parameters, arrays = covered(equation), equation.params, [x.array for x in operands]
    if not any(x.has_lanes for x in operands):
        return plain(*arrays)
    if name == "reshape":
        return [arrays[0].reshape(*parameters["new_sizes"], n)]
    if name == "broadcast_in_dim":
        shape, axes = parameters["shape"], parameters["broadcast_dimensions"]
        return [lax.broadcast_in_dim(arrays[0], (*shape, n), (*axes, len(shape)))]
    if name == "concatenate":
        return [lax.concatenate([_spread(x, n) for x in operands], parameters["dimension"])]
    if is_elementwise(equation):
        shape = (*shape_of(equation.outvars[0]), n)
        return jax.vmap(plain, -1, -1)(*(jnp.broadcast_to(_spread(x, n), shape) for x in operands))
    return jax.vmap(plain, tuple(-1 if x.has_lanes else None for x in operands), -1)(*arrays)


def plainer(equation: core.JaxprEqn) -> Callable[..., Array] | None:
    """Plain arithmetic in place of a small product, or of an update of one entry."""
    name, p = covered(equation), equation.params
    variables: list[Any] = [*equation.invars, *equation.outvars]
    shapes = [*map(shape_of, variables)]
    if name in _UPDATES and shapes[1:3] == [(len(shapes[0]),), ()]:
        clip, fits = p["mode"] == lax.GatherScatterMode.CLIP, 0 < math.prod(shapes[0]) <= _LATTICE
        return functools.partial(_update, _UPDATES[name], clip) if fits else None
    if not all(0 < math.prod(shape) <= _SMALL for shape in shapes):
        return None
    dtypes = {v.aval.dtype for v in variables if hasattr(v.aval, "dtype")}
    # XLA computes sums of narrow types in a wider one.
    wide = len(dtypes) == 1 and all(d.itemsize >= 4 for d in dtypes)
    if name == "dot_general" and wide and not p["dimension_numbers"][1][0]:
        left, right = p["dimension_numbers"][0]
        short = math.prod(shapes[0][i] for i in left) <= _SHORT_SUM
        return functools.partial(_product, left, right) if short else None
    return None


def _product(left: Sequence[int], right: Sequence[int], a: Array, b: Array) -> Array:
    a, b = _in_front(a, left), _in_front(b, right)
    terms = jnp.expand_dims(a, range(1 - b.ndim, 0)) * jnp.expand_dims(b, range(1, a.ndim))
    return terms.sum(axis=0, dtype=a.dtype)


def _update(
    combine: Callable[[Array, Array], Array], clip: bool, x: Array, index: Array, value: Array
) -> Array:
    """An index that is out of bounds is clipped, or else changes nothing."""
    place, inside = jnp.int32(0), jnp.bool(True)
    for i, n in zip(index, x.shape, strict=True):
        nearest = jnp.clip(i, 0, min(n - 1, jnp.iinfo(i.dtype).max))
        place, inside = n * place + nearest.astype(jnp.int32), inside & (clip | (i == nearest))
    here = np.arange(x.size, dtype=np.int32).reshape(x.shape) == jnp.where(inside, place, -1)
    return jnp.where(here, combine(x, value), x)


def _in_front(x: Array, axes: Sequence[int]) -> Array:
    """The array with these axes merged into its first."""
    x = jnp.moveaxis(x, axes, range(len(axes)))
    return x.reshape(-1, *x.shape[len(axes) :])


def _spread(x: _Value, n: int) -> Array:
    shape = np.shape(x.array)
    return x.array if x.has_lanes else lax.broadcast_in_dim(x.array, (*shape, n), range(len(shape)))
