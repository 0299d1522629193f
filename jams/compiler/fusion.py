"""Telling XLA where kernels begin and end on a CPU.

XLA compiles and launches each elementwise loop as a kernel of its own, and the bookkeeping has
hundreds, most of them on single numbers. XLA can compile a whole loop of loops as one function,
but chooses to for tiny ones only. The attributes here ask for it. They are hints: without them,
results are the same.

Before JAX 0.12, such a function must not hold a scatter, a sort, a call to a library, a matrix
product or a large reduction of floats. So only operations that are known to be safe go into one.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental import xla_metadata
from jax.extend import core

from jams.compiler import platforms
from jams.compiler.edits import evaluate, needed, variables_in
from jams.compiler.traces import AS_WRITTEN

Value = TypeVar("Value")

if not (_annotated := getattr(xla_metadata, "xla_metadata_call", None)):
    from jax.experimental.scheduling_groups import xla_metadata_call as _annotated  # JAX 0.10

_CONTROL = {"while", "scan", "cond", "jit", "xla_metadata_call"}
SAFE = _CONTROL | set(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp clz complex concatenate conj convert_element_type copy cos cosh
    cummin cumsum custom_jvp_call custom_vjp_call custom_vmap_call div dynamic_slice
    dynamic_update_slice eq erf erf_inv erfc exp exp2 expm1 floor gather ge gt imag integer_pow iota
    is_finite jams_hash jams_variates le le_to log log1p logistic lt lt_to max min mul ne neg
    nextafter not or pad population_count pow random_bits random_fold_in random_split random_unwrap
    random_wrap real reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape
    rev round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh
    slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack xor
    """.split()  # noqa: SIM905
)
_LARGE_REDUCTION = 2048
_UNDIVIDED, _LEFT = "undivided", "left_to_xla"


def fused(function: Callable[[], Value]) -> Value:
    """Call `function` in as few kernels as can be.

    Under the caller's `vmap` the calls are made one after another: a pool fills a core already.
    """
    if not platforms.current().serial:
        return function()
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    # A rule for `vmap` sees only arguments, so traced values in the closure are made arguments.
    tracers, constants = eqx.partition(traced.consts, lambda x: isinstance(x, jax.core.Tracer))

    @jax.custom_batching.sequential_vmap
    def call(tracers: list[Any]) -> list[Any]:
        return _in_kernels(traced.jaxpr, eqx.combine(tracers, constants))

    return jax.tree.unflatten(jax.tree.structure(shapes), call(tracers))


def new_kernel(x: Value) -> Value:
    """Return `x`, and start a new kernel, which XLA can compile on another core."""
    return lax.optimization_barrier(x) if platforms.current().serial else x


def stored(x: Value) -> Value:
    """Return `x`, stored in memory. XLA would otherwise recompute it in each loop that uses it."""
    return _call(_same, x) if platforms.current().serial and jax.tree.leaves(x) else x


def _same(x: Value) -> Value:
    return x


def once(function: Callable[[], Value], rewrite: Callable[[Any], Any] = lambda x: x) -> Value:
    """The same as `stored(function())`, but it finishes all its reads before any later write."""
    return _call(_retraced(function, rewrite)) if platforms.current().serial else function()


def undivided(function: Callable[[], Value], rewrite: Any, *, may_fuse: bool) -> Value:
    """Call `function`, which goes into a kernel as a whole or is left to XLA as it is."""
    if not platforms.current().serial:
        return function()
    marked = _retraced(function, rewrite)
    marked.__name__ = _UNDIVIDED if may_fuse else _LEFT
    return jax.jit(marked)()


def _retraced(function: Callable[[], Value], rewrite: Callable[[Any], Any]) -> Callable[[], Value]:
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    jaxpr = rewrite(traced.jaxpr)
    known = dict(zip(jaxpr.constvars, traced.consts, strict=True))
    part, structure = needed(jaxpr.eqns, jaxpr.outvars), jax.tree.structure(shapes)
    return lambda: jax.tree.unflatten(structure, evaluate(jaxpr, part, jaxpr.outvars, known))


def _call(function: Callable[..., Value], *arguments: Any, **attributes: str) -> Value:
    annotated: Any = _annotated
    return annotated(function, inlineable="false", **attributes)(*arguments)


def _in_kernels(jaxpr: core.Jaxpr, inputs: Sequence[Any]) -> list[Any]:
    """Evaluate a jaxpr, with a kernel for each segment of safe operations."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    parts = itertools.groupby(needed(jaxpr.eqns, jaxpr.outvars), is_safe)
    segments = [(safe, [*part]) for safe, part in parts]
    for i, (safe, part) in enumerate(segments):
        later = variables_in(jaxpr.outvars, *(e.invars for _, p in segments[i + 1 :] for e in p))
        outputs = [v for equation in part for v in equation.outvars if v in later]
        part = part if safe else list(map(_with_kernels_inside, part))
        run = _as_kernel if safe else evaluate
        known.update(zip(outputs, run(jaxpr, part, outputs, known), strict=True))
    return evaluate(jaxpr, [], jaxpr.outvars, known)


def _as_kernel(whole: core.Jaxpr, part: list[Any], outputs: Any, known: Any) -> list[Any]:
    """`evaluate`, as one kernel.

    XLA aborts if a kernel ignores an argument, so all must stay in use.

    The barrier keeps XLA from folding an argument into the kernel, and an inner call takes them
    all.
    """
    used = variables_in(*(equation.invars for equation in part))
    given = [v for v in used if isinstance(known.get(v), jax.core.Tracer)]

    def inner(*values: Any) -> list[Any]:
        return evaluate(whole, part, outputs, known | dict(zip(given, values, strict=True)))

    values = lax.optimization_barrier([known[v] for v in given])
    return _call(lambda *values: _call(inner, *values), *values, xla_cpu_small_call="true")


def _with_kernels_inside(equation: core.JaxprEqn) -> core.JaxprEqn:
    def inside(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(inside, value))
        if not isinstance(value, core.ClosedJaxpr):
            return value
        trace = jax.make_jaxpr(lambda *inputs: _in_kernels(value.jaxpr, [*value.consts, *inputs]))
        return trace(*value.in_avals)

    whole = equation.params.get("name") in (_UNDIVIDED, _LEFT, AS_WRITTEN)
    if whole or equation.primitive.name not in _CONTROL:
        return equation
    return equation.replace(params={name: inside(x) for name, x in equation.params.items()})


def is_safe(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    if name not in SAFE or equation.effects or equation.params.get("name") in (_LEFT, AS_WRITTEN):
        return False
    if name.startswith(("reduce", "cum")):
        operand: Any = equation.invars[0].aval
        whole_numbers = not jnp.issubdtype(operand.dtype, jnp.inexact)
        return whole_numbers or math.prod(operand.shape) < _LARGE_REDUCTION
    inner = core.jaxprs_in_params(equation.params)
    return all(is_safe(equation) for jaxpr in inner for equation in jaxpr.eqns)
