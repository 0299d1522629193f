"""A function with a second form for `jax.export`, since native code cannot leave its process."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

Value = TypeVar("Value")


def unless_exported(
    usual: Callable[..., Value], exported: Callable[..., Value], *args: Any
) -> Value:
    """`usual(*args)`. The other function is traced only if the caller's program is exported."""
    leaves, structure = jax.tree.flatten(args)
    tracers = {i: x for i, x in enumerate(leaves) if isinstance(x, jax.core.Tracer)}
    places, rest = [*tracers], [None if i in tracers else x for i, x in enumerate(leaves)]

    def call(function: Callable[..., Value], *values: Any) -> Value:
        given = dict(zip(places, values, strict=True))
        return function(
            *jax.tree.unflatten(structure, [given.get(i, x) for i, x in enumerate(rest)])
        )

    def flat(function: Callable[..., Value]) -> Callable[..., list[Any]]:
        return lambda *values: jax.tree.leaves(call(function, *values))

    shapes = jax.eval_shape(functools.partial(call, usual), *tracers.values())
    found = _EITHER.bind(*tracers.values(), usual=flat(usual), exported=flat(exported))
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def _shapes(*like: Any, usual: Any, exported: Any) -> Any:
    return jax.make_jaxpr(usual)(*like).out_avals


def _lowered(context: Any, *operands: Any, usual: Any, exported: Any) -> Any:
    is_exported = context.module_context.lowering_parameters.for_export
    return mlir.lower_fun(exported if is_exported else usual)(context, *operands)


def _batched(operands: Any, axes: Any, **functions: Any) -> Any:
    found = _EITHER.bind(*operands, **{name: jax.vmap(f, axes) for name, f in functions.items()})
    return found, [0] * len(found)


def _differentiated(primals: Any, tangents: Any, *, usual: Any, exported: Any) -> Any:
    return jax.jvp(usual, tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


_EITHER = core.Primitive("jams_unless_exported")
_EITHER.multiple_results = True
_EITHER.def_impl(lambda *operands, usual, exported: usual(*operands))
_EITHER.def_abstract_eval(_shapes)
mlir.register_lowering(_EITHER, _lowered)
batching.primitive_batchers[_EITHER] = _batched
ad.primitive_jvps[_EITHER] = _differentiated
