"""Tracing the user's functions, with errors that name the one at fault."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jams import compiler
from jams.common.arguments import blaming, describe
from jams.common.types import Tree
from jams.compiler import Traced, as_jax_key, draws_elsewhere, trace
from jams.engine.kernels import noise
from jams.observables import Observable
from jams.problem import State

_WORD = jax.ShapeDtypeStruct((), jnp.uint32)


def called(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    with blaming(name, lambda: describe(arguments)):
        return function(*arguments)


def traced(name: str, function: Callable[..., Any], *arguments: Any) -> Traced:
    return called(name, Partial(_trace, function), *arguments)


def _trace(function: Callable[..., Any], *arguments: Any) -> Traced:
    return compiler.applied(compiler.corrected(trace(function, *arguments)), compiler.direct)


def with_key(name: str, function: Callable[..., Any], argument: Any) -> Traced:
    """`function(key, argument)`, with `Words` in place of the key.

    They become a fast key if the function accepts one. Some samplers, such as `jax.random.poisson`,
    accept only JAX's own keys.
    """
    words = noise.Words(_WORD, _WORD)  # type: ignore[arg-type]
    try:
        return _trace(Partial(_keyed, True, function), words, argument)
    except (NotImplementedError, TypeError, ValueError, IndexError, KeyError):
        with blaming(name, lambda: f"(key, {describe(argument)})"):
            return _trace(Partial(_keyed, False, function), words, argument)


def drawing(name: str, function: Callable[..., Any], argument: Any) -> Traced:
    found = with_key(name, function, argument)
    if draws_elsewhere(found, lambda: with_key(name, function, argument)):
        raise ValueError(
            f"{name} ignores its key, yet changes from call to call. Noise from numpy.random or "
            "random is drawn only once, while JAX traces: use jax.random with the key, or "
            "jams.external_problem for a simulator that is plain Python."
        )
    return found


def _keyed(fast: bool, function: Callable[..., Any], words: noise.Words, argument: Any) -> Any:
    return function(as_jax_key(words, fast=fast), argument)


def is_a_state(x0: State) -> None:
    if not jax.tree.leaves(x0):
        raise ValueError("x0 holds no arrays: pass a number, an array or a pytree of them.")
    if any(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in jax.tree.leaves(x0)):
        raise TypeError(
            "x0 holds a random key, so a copied replica would repeat its parent's noise. "
            "Take it out of the state and use the key that step is given."
        )


def observable(name: str, fold: Observable, state: State) -> tuple[Any, tuple[Traced, ...]]:
    """The shapes that it carries, and its three functions."""
    label = f"observables[{name!r}]"
    init = traced(f"{label}.init", fold.init, state)
    like, update = fixed_point(
        f"{label}.update",
        "s",
        lambda s: traced(f"{label}.update", fold.update, s, state),
        init.shapes,
    )
    return like, (init, update, _array(f"{label}.value", fold.value, like, state))


def fixed_point(
    name: str, what: str, traced_on: Callable[[Any], Traced], start: State
) -> tuple[Any, Traced]:
    """The shapes and dtypes that a function keeps, beginning from `start`, and its trace on them.

    A Python number in `start` has no dtype of its own, so it adopts the one
    that the function returns: `x0=1` works for a chain of floats.
    """

    def adopt(before: Any, after: Any) -> jax.ShapeDtypeStruct:
        widens = jnp.issubdtype(after.dtype, jnp.inexact) or (
            jnp.issubdtype(before.dtype, jnp.integer) and jnp.issubdtype(after.dtype, jnp.integer)
        )
        dtype = after.dtype if before.weak_type and widens else before.dtype
        return jax.ShapeDtypeStruct(before.shape, dtype)

    def layout(tree: Tree) -> Any:
        return jax.tree.structure(tree), [leaf.shape for leaf in jax.tree.leaves(tree)]

    function = traced_on(start)
    if layout(function.shapes) != layout(start):
        raise ValueError(
            f"{name} must keep the shape and structure of {what}: "
            f"it turned {describe(start)} into {describe(function.shapes)}."
        )
    value = jax.tree.map(adopt, start, function.shapes)
    if any(leaf.weak_type for leaf in jax.tree.leaves(start)):
        function = traced_on(value)
    for old, new in zip(jax.tree.leaves(value), jax.tree.leaves(function.shapes), strict=True):
        same_kind = jnp.issubdtype(old.dtype, jnp.inexact) >= jnp.issubdtype(new.dtype, jnp.inexact)
        if old.dtype != new.dtype and not (new.weak_type and same_kind and old.dtype != bool):
            raise TypeError(
                f"{name} must keep the dtype of {what}: it turned {describe(value)} into "
                f"{describe(function.shapes)}. Start from that dtype, or convert with .astype."
            )
    return value, function


def scalar(name: str, function: Callable[..., Any], state: State) -> Traced:
    found = _array(name, function, state)
    if found.shapes.shape != ():
        raise ValueError(
            f"{name} must return a scalar; got {describe(found.shapes)}. "
            "Pick or combine its components."
        )
    return found


def a_set(name: str, function: Callable[..., Any], state: State) -> Traced:
    found = _array(name, function, state)
    if (value := found.shapes).dtype != bool:
        raise TypeError(f"{name} must return a boolean, such as `x < 0.1`; got {describe(value)}.")
    if value.shape != ():
        raise ValueError(
            f"{name} must return one boolean; got {describe(value)}. Use jnp.all or jnp.any."
        )
    return found


def _array(name: str, function: Callable[..., Any], *arguments: Any) -> Traced:
    found = traced(name, function, *arguments)
    if not isinstance(value := found.shapes, jax.ShapeDtypeStruct):
        raise TypeError(f"{name} must return one array or number; got {describe(value)}.")
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"{name} must return real values; got {describe(value)}.")
    return found
