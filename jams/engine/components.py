"""Functions of small arrays, written out one component at a time.

Under `vmap`, a state `[x, y]` becomes an array `[lanes, 2]`, and loops over
such arrays often fail to vectorize on a CPU and to fuse on a GPU. Written out, x
and y are two arrays `[lanes]`. Slices and stacks vanish, sums and products of
matrices become plain arithmetic, and every loop runs along the lanes.

A function is traced, and its jaxpr is evaluated on NumPy arrays that hold one
traced scalar in each cell. A function that `fits` has only operations known here.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, PyTree

from jams.engine.operations import (
    CALLS,
    LOOKUPS,
    ON_KEYS,
    ON_NUMBERS,
    apply,
    cells,
    is_key,
    is_unusual,
)

# Writing out multiplies the code to compile. At 32 components that doubles the time to compile
# and cuts a step's to a third. At 64 the gain is less, and compiling takes over half a minute.
_MOST_COMPONENTS, _MOST_OPERATIONS = 32, 6000
_HASH = 100  # Operations.


class Components(eqx.Module):
    """A small array as its entries. They may have leading axes, such as that of the lanes."""

    entries: tuple[Array, ...]
    shape: tuple[int, ...] = eqx.field(static=True)


def split(tree: PyTree, *, leading: int = 0) -> Any:
    """Turn each small array into `Components`, apart from its `leading` axes."""

    def one(x: Array) -> Any:
        shape = x.shape[leading:]
        if not (shape and _is_small(shape)):
            return x
        return Components(jnp.unstack(x.reshape(*x.shape[:leading], -1), axis=-1), shape)

    return jax.tree.map(one, tree)


def join(tree: PyTree) -> Any:
    """The inverse of `split`."""

    def one(x: Any) -> Any:
        if not _is_split(x):
            return x
        return jnp.stack(x.entries, axis=-1).reshape(*x.entries[0].shape, *x.shape)

    return jax.tree.map(one, tree, is_leaf=_is_split)


def fits(function: Callable[..., Any], *arguments: Any, times: int = 1) -> bool:
    """Whether `function` can be written out so many `times`, for arguments of these shapes."""
    return _fits(jax.make_jaxpr(lambda *a: function(*a))(*arguments), times)


def written_out(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, from split arguments to a split value. If it does not fit, it is called whole."""

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments, is_leaf=_is_split)
        like = jax.tree.unflatten(structure, map(_like, leaves))
        traced, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*like)
        if not _fits(traced):
            return split(function(*join(arguments)))
        inputs = [cells(x.entries, x.shape) if _is_split(x) else x for x in leaves]
        outputs = map(_as_cells, _evaluate(traced, inputs))
        values = [Components(tuple(x.flat), x.shape) if x.ndim else x.item() for x in outputs]
        return jax.tree.map(jnp.asarray, jax.tree.unflatten(jax.tree.structure(shapes), values))

    return call


def _evaluate(traced: core.ClosedJaxpr, inputs: Sequence[Any]) -> list[Any]:
    """A value is an array of cells, or an ordinary array until an operation needs its cells."""
    jaxpr = traced.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *inputs], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, core.Literal) else known[variable]

    for equation in jaxpr.eqns:
        values = _outputs(equation, [read(variable) for variable in equation.invars])
        known.update(zip(equation.outvars, values, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _outputs(equation: core.JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
    primitive, parameters = equation.primitive, equation.params
    if primitive.name in CALLS:
        return _evaluate(parameters[CALLS[primitive.name]], inputs)
    if primitive.name == "cond":  # As under `vmap`: every branch runs, and one is selected.
        branches = [_evaluate(branch, inputs[1:]) for branch in parameters["branches"]]
        cases = (map(_as_cells, (inputs[0], *values)) for values in zip(*branches, strict=True))
        return [apply(jax.lax.select_n_p, {}, *operands)[0] for operands in cases]
    if primitive.name in LOOKUPS:
        return [primitive.bind(*map(_as_array, inputs), **parameters)]
    return apply(primitive, parameters, *map(_as_cells, inputs))


def _as_cells(x: Any) -> np.ndarray:
    if isinstance(x, np.ndarray) and x.dtype == object:
        return x
    return cells(jnp.unstack(jnp.ravel(x)) if jnp.ndim(x) else [x], jnp.shape(x))


def _as_array(x: Any) -> Any:
    if isinstance(x, np.ndarray) and x.dtype == object:
        return jnp.stack(list(x.flat)).reshape(x.shape) if x.ndim else x.item()
    return x


def _fits(traced: core.ClosedJaxpr, times: int = 1) -> bool:
    jaxpr = traced.jaxpr
    plain = all(map(_is_plain, [*jaxpr.invars, *jaxpr.outvars])) and not jaxpr.effects
    return plain and times * _count(jaxpr) <= _MOST_OPERATIONS


def _count(jaxpr: core.Jaxpr) -> float:
    """The operations on cells that `jaxpr` comes to: infinite if one of them has no rule."""
    if any(map(is_key, jaxpr.constvars)):
        return math.inf
    return sum(map(_count_in, jaxpr.eqns))


def _count_in(equation: core.JaxprEqn) -> float:
    name, parameters = equation.primitive.name, equation.params
    selects = name == "cond" and all(map(_is_plain, equation.outvars))
    if is_unusual(equation) or "branches_platforms" in parameters:
        return math.inf
    if name in CALLS or selects:
        return sum(map(_count, core.jaxprs_in_params(parameters)))
    variables: list[Any] = [*equation.invars, *equation.outvars]
    shapes = [getattr(v.aval, "shape", (0,)) for v in variables[LOOKUPS.get(name, 0) :]]
    known = ON_KEYS if any(map(is_key, variables)) else ON_NUMBERS
    if name not in known or not all(map(_is_small, shapes)):
        return math.inf
    return max(map(math.prod, shapes)) * (_HASH if name.startswith("random") else 1)


def _is_plain(variable: Any) -> bool:
    return _is_small(variable.aval.shape) and not is_key(variable)


def _is_small(shape: tuple[int, ...]) -> bool:
    return 0 < math.prod(shape) <= _MOST_COMPONENTS


def _is_split(x: Any) -> bool:
    return isinstance(x, Components)


def _like(x: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(x.shape, (x.entries[0] if _is_split(x) else x).dtype)
