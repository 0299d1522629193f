"""Telling XLA where kernels begin and end on a CPU.

XLA launches each elementwise loop as a kernel of its own, and a turn has about
a hundred. For a cheap step the launches cost more than the arithmetic. XLA can
compile a whole loop of loops as one function, but chooses to for tiny ones only.
The attributes here ask for it. They are hints: without them, results are the same.

Before JAX 0.12, such a function must not hold a scatter, a sort, a call to a
library, a matrix product or a large reduction of floats. The engine keeps them
out of its own turns, and `components.fits` keeps them out of the user's.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.experimental import xla_metadata

Value = TypeVar("Value")

if not (_annotated := getattr(xla_metadata, "xla_metadata_call", None)):
    from jax.experimental.scheduling_groups import xla_metadata_call as _annotated  # JAX 0.10


def one_kernel(function: Callable[[], Value]) -> Value:
    """Call `function` as a single kernel.

    Under the caller's `vmap` the calls are made one after another. A pool fills
    a core already, and a batch of writes would be a scatter.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    # A rule for `vmap` sees arguments only, so the traced values in the closure become such.
    tracers, constants = eqx.partition(traced.consts, lambda x: isinstance(x, jax.core.Tracer))

    @jax.custom_batching.sequential_vmap
    def call(tracers: list[Any]) -> list[Any]:
        closure = eqx.combine(tracers, constants)
        return _call(lambda: jax.core.eval_jaxpr(traced.jaxpr, closure), xla_cpu_small_call="true")

    return jax.tree.unflatten(jax.tree.structure(shapes), call(tracers))


def once(function: Callable[[], Value]) -> Value:
    """Call `function` and store its value. XLA would compute it again in each loop that uses it."""
    return _call(function)


def _call(function: Callable[[], Value], **attributes: str) -> Value:
    annotated: Any = _annotated
    return annotated(function, inlineable="false", **attributes)()
