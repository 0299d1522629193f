"""Compiles the engine with the XLA options that suit it.

The options apply to one compilation, and do not change JAX's configuration. Inside the caller's
`jit` they cannot be applied, and the caller's own options are used.
"""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jams.compiler import lifted, uncollected
from jams.engine.kernels.arrays import n_bytes
from jams.engine.request.plan import Plan
from jams.engine.schedule.sizes import Sizes

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
Options = tuple[tuple[str, Any], ...]

# Full-width vectors, and an order of kernels that keeps them on one thread. LLVM's level stays: a
# lower one compiles a quarter sooner, but a step with a short sum then runs three times slower.
_CPU_OPTIONS = (
    ("xla_cpu_prefer_vector_width", 512),
    ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"),
)

# XLA spreads even a kernel of a few microseconds over threads, which halves the
# engine's speed on two cores. Only a large state gains from it.
_THREADS = "cpu-parallel-task-assigner"
# This pass would join a turn's kernels into one, which a single core would then compile.
_JOINING = "small-while-loop-hoisting"
_LARGE_STATE, _ONE = 2**16, np.int32(1)


class compiled(Generic[Arguments, Value]):
    """`equinox.filter_jit` for a function whose first argument is a plan.

    Its code serves every plan of the same form; see `compiler/constants.py`.
    """

    def __init__(self, function: Callable[Concatenate[Plan, Arguments], Value]) -> None:
        @functools.wraps(function)
        def with_opaque_plan(plan: Plan, *args: Any, **kwargs: Any) -> Value:
            # Inside the caller's `jit` its arrays may be constants, and folding them would round.
            arrays, rest = eqx.partition((plan, args), eqx.is_array)
            in_plan, in_args = _refusing_derivatives(arrays)
            plan, args = eqx.combine((jax.lax.optimization_barrier(in_plan), in_args), rest)
            with uncollected():
                return function(plan, *args, **kwargs)

        @functools.cache
        def with_options(options: Options) -> Any:
            known: Any = {"compiler_options": _known(options)}
            return eqx.filter_jit(with_opaque_plan, **known)

        self._with_options = with_options

    def __call__(self, plan: Plan, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        with jax.disable_jit(False):  # The kernels exist only as compiled code.
            return self._with_options(_options(plan, args))(*lifted((plan, *args)), **kwargs)

    def lower(self, plan: Plan, *args: Any) -> Any:
        """Lower the function.

        Once the result is compiled, a call with such arguments reuses that code.
        """
        with jax.disable_jit(False), uncollected():
            return self._with_options(_options(plan, args)).lower(*lifted((plan, *args)))


def bound(function: Callable[..., Value], plan: Plan, *first: Any) -> Callable[..., Value]:
    """`compiled`, for a host that calls it thousands of times a second with other arrays."""
    leaves, structure = jax.tree.flatten(lifted((plan, *first)))
    rest = tuple(None if eqx.is_array(x) else x for x in leaves)
    call = _flat_jit(function, rest, structure, _options(plan, first))
    return functools.partial(call, jax.device_put([*filter(eqx.is_array, leaves)]))


@functools.lru_cache(64)
def _flat_jit(function: Callable[..., Any], rest: Any, structure: Any, options: Any) -> Any:
    def call(arrays: list[Any], *arguments: Any) -> Any:
        given = iter(arrays)
        leaves = [next(given) if x is None else x for x in rest]
        return function(*jax.tree.unflatten(structure, leaves), *arguments)

    return jax.jit(call, compiler_options=_known(options))


def _refusing_derivatives(arrays: Any) -> Any:
    return jax.tree.map(lambda x: _OPAQUE.bind(x) if eqx.is_inexact_array(x) else x, arrays)


def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "This cannot be differentiated: jams gives first derivatives, of jams.run and "
        "jams.direct_mc. For a second one, take differences of gradients. Elsewhere, pass the "
        "problem's parameters through jax.lax.stop_gradient."
    )


# The identity, without a derivative. JAX can drop a `custom_jvp` between two differentiations.
_OPAQUE = core.Primitive("jams_opaque")
_OPAQUE.def_impl(lambda x: x)
_OPAQUE.def_abstract_eval(lambda x: x)
ad.primitive_jvps[_OPAQUE] = _refuse
batching.defvectorized(_OPAQUE)
mlir.register_lowering(_OPAQUE, lambda context, x: [x])


def is_traced(arguments: Any) -> bool:
    """Whether a call with these arguments is under `jit`, `vmap` or the like."""
    return any(isinstance(x, jax.core.Tracer) for x in _leaves(arguments))


def _leaves(arguments: Any) -> list[Any]:
    # Any JAX operation gives a tracer while an outer `jit` is tracing.
    return [_OPAQUE.bind(_ONE), *jax.tree.leaves(arguments)]


def _options(plan: Plan, arguments: Any) -> Options:
    if jax.default_backend() != "cpu" or any(map(_is_staged, _leaves((plan, arguments)))):
        return ()
    large = n_bytes(plan.chain.point_like) >= _LARGE_STATE
    sizes = [x for x in arguments if isinstance(x, Sizes)]
    fused = any(x.fused and x.divided for x in sizes)
    passes = ",".join([_THREADS] * (not large) + [_JOINING] * fused)
    return (*_CPU_OPTIONS, ("xla_disable_hlo_passes", passes)) if passes else _CPU_OPTIONS


def _is_staged(x: Any) -> bool:
    """A bare `vmap` compiles the call by itself, so the options do apply under it."""
    while isinstance(x, jax.core.Tracer) and hasattr(x, "batch_dim"):
        x = getattr(x, "val")  # noqa: B009
    return isinstance(x, jax.core.Tracer)


def _known(options: Options) -> dict[str, Any] | None:
    """The options that this XLA knows.

    It renames options from time to time, and refuses unknown ones.
    """
    return dict(options if _are_known(*options) else filter(_are_known, options)) or None


@functools.cache
def _are_known(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(compiler_options=dict(options))
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
