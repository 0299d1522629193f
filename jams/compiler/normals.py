"""A step whose only draws are calls of `jax.random.normal`, as a function of those normals."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, PRNGKeyArray

from jams.common.types import Tree
from jams.compiler.edits import (
    Reader,
    apply_equation,
    is_of_jax,
    opened,
    scan_counts,
    variables_in,
)

KeyedStep = Callable[[PRNGKeyArray, Tree], Tree]

# Draws are looked for inside these and in scans. In `cond` or `while_loop`, their number varies.
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr"}


def draws_only_normals(step: KeyedStep, x: Tree) -> bool:
    """Whether `with_normals` of standard normals has the same distribution as the step.

    The key must not be used for anything else, and each draw must have a key of its own that is
    derived from the step's key alone. Two draws with the same key would give the same numbers.
    """
    if not (like := normals_like(step, x)):
        return False
    traced, shapes = jax.make_jaxpr(_evaluated_step(step), return_shape=True)(_key(), like, x)
    is_state = [i < len(jax.tree.leaves(shapes[0])) for i in range(len(traced.out_avals))]
    if dce_jaxpr(traced.jaxpr, is_state)[1][0]:
        return False
    of_keys, (uses_key, *uses_others) = dce_jaxpr(traced.jaxpr, [not x for x in is_state])
    if not uses_key or any(uses_others) or of_keys.effects:
        return False
    read = variables_in(of_keys.outvars, *(equation.invars for equation in of_keys.eqns))
    constants = [
        x if v in read else None for v, x in zip(of_keys.constvars, traced.consts, strict=True)
    ]
    if any(isinstance(x, jax.core.Tracer) for x in constants):
        return False

    def keys(seed: Array) -> Array:
        used = jax.core.eval_jaxpr(of_keys, constants, jax.random.key(seed, impl="threefry2x32"))
        return jnp.concatenate([jax.random.key_data(key.ravel()) for key in used])

    with jax.ensure_compile_time_eval():
        words = np.concatenate(jax.device_get(jax.jit(jax.vmap(keys))(np.arange(2))))
    return len(np.unique(words, axis=0)) == len(words)


def normals_like(step: KeyedStep, x: Tree) -> list[jax.ShapeDtypeStruct]:
    """The shapes of the step's normal draws, in order. Those in a scan are stacked."""
    return [*_shapes(jax.make_jaxpr(_fresh(step))(_key(), x).jaxpr)]


def with_normals(step: KeyedStep, x: Tree, normals: Sequence[Array]) -> Tree:
    """The next state, if the step's draws come out as `normals`."""
    call = _evaluated_step(step)
    traced, shapes = jax.make_jaxpr(lambda *a: call(*a)[0], return_shape=True)(_key(), normals, x)
    jaxpr, used = dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals))
    given = [v for v, u in zip(jax.tree.leaves((normals, x)), used[1:], strict=True) if u]
    values = jax.core.eval_jaxpr(jaxpr, traced.consts, *given)
    return jax.tree.unflatten(jax.tree.structure(shapes), values)


def _evaluated_step(step: KeyedStep) -> Callable[..., tuple[Tree, list[Array]]]:
    def call(key: PRNGKeyArray, normals: Sequence[Array], x: Tree) -> tuple[Tree, list[Array]]:
        traced, shapes = jax.make_jaxpr(_fresh(step), return_shape=True)(key, x)
        values, keys = _evaluated(traced, jax.tree.leaves((key, x)), iter(normals))
        return jax.tree.unflatten(jax.tree.structure(shapes), values), keys

    return call


def _evaluated(closed: Any, inputs: list[Any], normals: Iterator[Array]) -> tuple[list, list]:
    """A jaxpr's outputs with the next `normals` for its draws, and the keys of those draws."""
    jaxpr, keys = opened(closed), []
    read = Reader(jaxpr, [*getattr(closed, "consts", ()), *inputs])
    for equation in jaxpr.eqns:
        operands, name = read(equation.invars), equation.primitive.name
        if _is_normal(equation):
            values, used = [next(normals)], operands[:1]
        elif not (shapes := [*_shapes_of(equation)]):
            values, used = apply_equation(jaxpr, equation, operands), []
        elif name == "scan":
            values, used = _scanned(equation, operands, [next(normals) for _ in shapes])
        else:
            values, used = _evaluated(equation.params[_CALLS[name]], operands, normals)
        read.note(equation.outvars, values)
        keys += used
    return read(jaxpr.outvars), keys


def _scanned(equation: core.JaxprEqn, operands: list[Any], normals: list[Array]) -> Any:
    p, (n_fixed, n_carried) = equation.params, scan_counts(equation)
    fixed, end = operands[:n_fixed], n_fixed + n_carried

    def trip(carry: list[Any], given: Any) -> Any:
        values, keys = _evaluated(p["jaxpr"], [*fixed, *carry, *given[0]], iter(given[1]))
        return values[:n_carried], (values[n_carried:], keys)

    start, items = operands[n_fixed:end], (operands[end:], normals)
    carry, (stacked, keys) = lax.scan(trip, start, items, p["length"], p["reverse"], p["unroll"])
    return [*carry, *stacked], keys


def _shapes(jaxpr: core.Jaxpr) -> Iterator[jax.ShapeDtypeStruct]:
    return (shape for equation in jaxpr.eqns for shape in _shapes_of(equation))


def _shapes_of(equation: core.JaxprEqn) -> Iterator[jax.ShapeDtypeStruct]:
    name, parameters = equation.primitive.name, equation.params
    if _is_normal(equation):
        like: Any = equation.outvars[0].aval
        yield jax.ShapeDtypeStruct(like.shape, like.dtype)
    elif name in _CALLS:
        yield from _shapes(opened(parameters[_CALLS[name]]))
    elif name == "scan":
        for like in _shapes(opened(parameters["jaxpr"])):
            yield jax.ShapeDtypeStruct((parameters["length"], *like.shape), like.dtype)


def _is_normal(equation: core.JaxprEqn) -> bool:
    if equation.params.get("name") != "_normal" or not is_of_jax(equation):
        return False
    return equation.outvars[0].aval.dtype in (np.float32, np.float64)  # type: ignore[attr-defined]


def _fresh(step: KeyedStep) -> KeyedStep:
    """A new function object. JAX would otherwise reuse a trace with outdated values."""
    return lambda key, x: jax.tree.map(jnp.asarray, step(key, x))


def _key() -> Any:
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
