"""The list of what native code covers.

A rule takes an equation's operands, and its parameters as keywords. So its signature says which
parameters it knows: one that a later JAX adds makes the equation `Unsupported`.
"""

import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jams.compiler.native import control, draws, elementwise, indices, matrices, reductions, shapes
from jams.compiler.native.arrays import (
    Array,
    Values,
    each,
    each_in_a_loop,
    held_as,
    loaded,
    zeros_like,
)
from jams.compiler.native.code import Unsupported
from jams.compiler.native.elementwise import add, larger, multiply, smaller
from jams.compiler.native.values import F32, F64, I32, U64, constant, halves, joined

Rule = Callable[..., Any]

# Parameters that never affect the values, and parameters that do not if they have a certain value.
_HINTS = {"weak_type", "unique_indices", "indices_are_sorted", "is_stable"}
_HINTS |= {"sharding", "out_sharding"}
_DEFAULTS = {"accuracy": None, "out_dtype": None, "num_streams": 1}


def _convert(x: Array, *, new_dtype: np.dtype) -> Values:
    return each(lambda value: value.astype(new_dtype), x)


def _bitcast(x: Array, *, new_dtype: np.dtype) -> Values:
    if any(value.dtype.itemsize != new_dtype.itemsize for value in loaded(x).flat):
        raise Unsupported("it reads bits as a type of another width")
    return each(lambda value: value.view(new_dtype), x)


def _complex(real: Array, imaginary: Array) -> Values:
    return each(joined, real, imaginary)


def _half(i: int, x: Array) -> Values:
    return each(lambda value: halves(value, F32 if value.dtype == U64 else F64)[i], x)


def _empty(*, shape: tuple[int, ...], dtype: np.dtype) -> Values:
    return zeros_like(jax.ShapeDtypeStruct(shape, dtype))


def _platform_index(*, platforms: tuple[tuple[str, ...] | None, ...]) -> Values:
    """The same code runs on a CPU and on a GPU, so neither may have a branch of its own."""
    if None not in platforms or any(
        {"cpu", "cuda", "gpu"} & {*names} for names in platforms if names
    ):
        raise Unsupported("it depends on the platform")
    return loaded(constant(platforms.index(None), I32))


def _elementwise(apply: Rule, function: Rule) -> Rule:
    @functools.wraps(function)
    def rule(*operands: Array, **parameters: Any) -> Array:
        return apply(functools.partial(function, **parameters), *operands)

    return rule


def _scatter(evaluate: control.Evaluate, equation: Any, operands: list[Array]) -> list[Array]:
    p = equation.params

    def combine(old: Any, new: Any) -> Any:
        if p["update_jaxpr"] is None:
            return new
        return loaded(evaluate(p["update_jaxpr"], [loaded(old), loaded(new)])[0])[()]

    if p["update_consts"]:
        raise Unsupported("it applies a function with constants at an index")
    x, places, updates = operands
    return [indices.scatter(x, places, updates, combine, p["dimension_numbers"], p["mode"])]


_COMBINATIONS = {"sum": add, "prod": multiply, "max": larger, "min": smaller}
_BITWISE = {"and": operator.and_, "or": operator.or_, "xor": operator.xor}

# These only move entries, or know keys and complex numbers. All others take plain numbers alone.
ON_ANY_DTYPE: dict[str, Rule] = {
    "broadcast_in_dim": shapes.broadcast_in_dim,
    "concatenate": shapes.concatenate,
    "copy": shapes.same,
    "optimization_barrier": shapes.barrier,
    "pad": shapes.pad,
    "reshape": shapes.reshape,
    "rev": shapes.rev,
    "slice": shapes.sliced,
    "split": shapes.split,
    "squeeze": shapes.squeeze,
    "stack": shapes.stack,
    "stage": shapes.same,
    "stop_gradient": shapes.same,
    "tile": shapes.tile,
    "transpose": shapes.transpose,
    "unstack": shapes.unstack,
    "dynamic_slice": indices.dynamic_slice,
    "dynamic_update_slice": indices.dynamic_update_slice,
    "select_n": _elementwise(each, elementwise.select_n),
    "complex": _complex,
    "real": functools.partial(_half, 0),
    "imag": functools.partial(_half, 1),
    "jams_hash": draws.hashed,
    "threefry2x32": draws.hashed,
    "random_bits": draws.bits,
    "random_clone": shapes.same,
    "random_fold_in": draws.fold_in,
    "random_seed": draws.seed,
    "random_split": draws.split,
    "random_unwrap": draws.unwrap,
    "random_wrap": draws.wrap,
}
ON_NUMBERS: dict[str, Rule] = {
    **{name: _elementwise(each, f) for name, f in elementwise.CHEAP.items()},
    **{name: _elementwise(each_in_a_loop, f) for name, f in elementwise.EXPENSIVE.items()},
    **{
        f"reduce_{name}": functools.partial(reductions.reduce, f)
        for name, f in (_COMBINATIONS | _BITWISE).items()
    },
    **{f"cum{x}": functools.partial(reductions.accumulate, f) for x, f in _COMBINATIONS.items()},
    "argmax": reductions.argmax,
    "argmin": reductions.argmin,
    "sort": reductions.sort,
    "convert_element_type": _convert,
    "bitcast_convert_type": _bitcast,
    "empty": _empty,
    "platform_index": _platform_index,
    "iota": shapes.iota,
    "gather": indices.gather,
    "dot_general": matrices.dot_general,
    "cholesky": matrices.cholesky,
    "lu": matrices.lu,
    "triangular_solve": matrices.triangular_solve,
}

# These hold jaxprs. Each has its rule, and the parameters that it may have.
_JIT = """jaxpr name inline keep_unused donated_invars in_shardings out_shardings in_layouts
    out_layouts ctx_mesh compiler_options_kvs"""
_VJP = "call_jaxpr fwd_jaxpr_thunk num_consts bwd out_trees symbolic_zeros"
_SCAN = "jaxpr length reverse unroll num_consts num_carry linear _split_transpose ft_in ft_out"
_SCATTER = "dimension_numbers mode update_jaxpr update_consts"
WITH_JAXPRS: dict[str, tuple[Rule, str]] = {
    "jit": (control.call, _JIT),
    "closed_call": (control.call, "call_jaxpr"),
    "custom_jvp_call": (control.call, "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros"),
    "custom_vjp_call": (control.call, _VJP),
    "remat2": (control.call, "jaxpr prevent_cse differentiated policy"),
    "xla_metadata_call": (control.call, "jaxpr inlineable xla_metadata ad_metadata"),
    "custom_linear_solve": (control.linear_solve, "const_lengths jaxprs"),
    "call_hi_primitive": (control.composite, "_prim"),
    "random_gamma": (control.sampler, "log_space"),
    "random_poisson": (control.sampler, "dtype"),
    "jams_variates": (draws.variates, "shape form mirrored"),
    "cond": (control.cond, "branches branches_platforms"),
    "while": (control.while_loop, "cond_jaxpr cond_nconsts body_jaxpr body_nconsts"),
    "scan": (control.scan, _SCAN),
    **{f"scatter{x}": (_scatter, _SCATTER) for x in ("", "-add", "-sub", "-mul", "-min", "-max")},
}


def apply(evaluate: control.Evaluate, equation: Any, operands: list[Array]) -> list[Array]:
    """Write the code of one equation."""
    name = equation.primitive.name
    parameters = {
        key: value
        for key, value in equation.params.items()
        if key not in _HINTS and not (key in _DEFAULTS and value == _DEFAULTS[key])
    }
    if name in WITH_JAXPRS:
        rule, known = WITH_JAXPRS[name][0], set(WITH_JAXPRS[name][1].split())
    elif (found := ON_ANY_DTYPE.get(name) or ON_NUMBERS.get(name)) is not None:
        rule, known = found, _keywords(found)
    else:
        raise Unsupported(f"it uses JAX's operation {name}")
    if unknown := parameters.keys() - known:
        raise Unsupported(f"it uses JAX's operation {name} with {min(unknown)}")
    for variable in (*equation.invars, *equation.outvars):
        dtype = getattr(variable.aval, "dtype", None)
        if held_as(dtype) is not dtype and name in ON_NUMBERS:
            raise Unsupported(f"it uses JAX's operation {name} on {dtype}")
    if name in WITH_JAXPRS:
        return rule(evaluate, equation, operands)
    outputs = rule(*operands, **parameters)
    return outputs if isinstance(outputs, list) else [outputs]


@functools.cache
def _keywords(rule: Rule) -> set[str]:
    return set(inspect.signature(rule).parameters)
