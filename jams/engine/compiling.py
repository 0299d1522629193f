"""Compiling the engine with the XLA options that suit it.

The options apply to one compilation and leave JAX's configuration alone. Inside
the caller's `jit` they cannot apply, and the caller's own options hold.
"""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from jams.engine.chain import n_bytes
from jams.engine.plan import Plan

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

# Full-width vectors, fewer copies in loops, and an order of kernels that keeps them on one thread.
_CPU_OPTIONS = (
    ("xla_cpu_prefer_vector_width", 512),
    ("xla_cpu_copy_insertion_use_region_analysis", True),
    ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"),
)

# XLA spreads even a kernel of a few microseconds over threads, which halves the
# engine's speed on two cores. Only a large state gains from it.
_ONE_THREAD = ("xla_disable_hlo_passes", "cpu-parallel-task-assigner")
_LARGE_STATE = 2**16


def compiled(
    function: Callable[Concatenate[Plan, Arguments], Value],
) -> Callable[Concatenate[Plan, Arguments], Value]:
    """`equinox.filter_jit` for a function whose first argument is a plan."""

    @functools.cache
    def with_options(options: tuple[tuple[str, Any], ...]) -> Any:
        known: Any = {"compiler_options": dict(filter(_is_known, options)) or None}
        return eqx.filter_jit(function, **known)

    def call(plan: Plan, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        return with_options(_options(plan, args))(plan, *args, **kwargs)

    return call


def _options(plan: Plan, arguments: Any) -> tuple[tuple[str, Any], ...]:
    # Any JAX operation gives a tracer while an outer `jit` is tracing.
    leaves = [jnp.zeros(()) + 0, *jax.tree.leaves((plan, arguments))]
    if jax.default_backend() != "cpu" or any(map(_is_staged, leaves)):
        return ()
    x0 = plan.problem.x0
    large = not callable(x0) and n_bytes(x0) >= _LARGE_STATE
    return _CPU_OPTIONS if large else (*_CPU_OPTIONS, _ONE_THREAD)


def _is_staged(x: Any) -> bool:
    """A bare `vmap` compiles the call by itself, so the options do apply under it."""
    while isinstance(x, jax.core.Tracer) and hasattr(x, "batch_dim"):
        x = getattr(x, "val")  # noqa: B009
    return isinstance(x, jax.core.Tracer)


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    """XLA renames its options from time to time, and refuses those that it does not know."""
    try:
        jax.jit(lambda: None).lower().compile(compiler_options=dict([option]))
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
