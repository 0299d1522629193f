"""Host callbacks that work on a single core, and whose exceptions reach the caller unchanged.

JAX's `pure_callback` lets one of XLA's threads copy its arguments. On one core, that is the thread
which is waiting for the callback, so it deadlocks. Here the calling thread makes the copy.
"""

import collections
import contextlib
import functools
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import batching, mlir

from jams.compiler.edits import edited

_ALIGNMENT = 64  # XLA takes an array that is so aligned without a copy.
_raised: collections.deque[tuple[str, Exception]] = collections.deque(maxlen=64)


def direct(equation: core.JaxprEqn) -> Callable[..., Any] | None:
    """The rule for `edited`."""
    if equation.primitive.name != "pure_callback" or equation.params["sharding"] is not None:
        return None
    return lambda *operands: _CALL.bind(*operands, original=equation.primitive, **equation.params)


@contextlib.contextmanager
def original_errors() -> Iterator[None]:
    """XLA passes on only the text of a callback's exception.

    This raises the original exception instead.
    """
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        for tag, original in list(_raised):
            if tag in str(error):
                raise original from original.__cause__
        raise


def _on_host(callback: Any, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    cpu = jax.local_devices(backend="cpu")[0]
    try:
        with jax.default_device(cpu):
            values = callback(*(jax.device_put(_aligned(x), cpu, may_alias=True) for x in arrays))
        return tuple(map(np.asarray, values))
    except Exception as error:
        _raised.append((tag := uuid.uuid4().hex, error))
        raise RuntimeError(f"{type(error).__name__}: {error} [{tag}]") from error


def _aligned(x: np.ndarray) -> np.ndarray:
    room = np.empty(x.nbytes + _ALIGNMENT, np.uint8)
    first = -room.ctypes.data % _ALIGNMENT
    copy = room[first : first + x.nbytes].view(x.dtype).reshape(x.shape)
    copy[...] = x
    return copy


def _as_original(*operands: Any, original: core.Primitive, **parameters: Any) -> Any:
    return original.bind(*operands, **parameters)


def _lowered(context: Any, *operands: Any, **parameters: Any) -> Any:
    if getattr(context.module_context.axis_context, "num_devices", None) != 1:
        return mlir.lower_fun(_as_original)(context, *operands, **parameters)
    call = functools.partial(_on_host, parameters["callback"])
    avals = (context.avals_in, context.avals_out)
    return mlir.emit_python_callback(
        context, call, None, [*operands], *avals, has_side_effect=False, returns_token=False
    )[0]


def _batched(operands: Sequence[Any], axes: Sequence[Any], **parameters: Any) -> Any:
    """JAX's own rule, after which its callbacks are replaced again."""
    mapped = jax.vmap(functools.partial(_as_original, **parameters), tuple(axes))
    traced = jax.make_jaxpr(mapped)(*operands)
    values = jax.core.eval_jaxpr(edited(traced.jaxpr, direct), traced.consts, *operands)
    return values, [0] * len(values)


_CALL = core.Primitive("jams_callback")
_CALL.multiple_results = True
_CALL.def_impl(_as_original)
_CALL.def_abstract_eval(lambda *_, result_avals, **parameters: result_avals)
batching.primitive_batchers[_CALL] = _batched
mlir.register_lowering(_CALL, _lowered, cacheable=False)
