"""The clock of a jump process, where its floats are too far apart for its waits.

Rounding to the nearest float then makes the clock run slow, or stop. A step marks its clock with
`tick`, and the chain decides what becomes of the mark:

- If no set or observable reads the clock, it is left alone.
- If it starts at 0, and the state holds no other time, it is rounded up or down at random, without
  bias. That adds at most 4 parts in 10,000 to the spread of the time since the start.
- Any other clock may be asked about a short span at a late time, so the run fails.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array

from jams import compiler
from jams.compiler import Traced, equations
from jams.problem import State
from jams.result import Status

# Rounding is harmless up to this ratio of the floats' spacing to the mean wait. Its bias is about
# the square of the ratio, divided by 24.
_COARSE = 1 / 128
COARSE_TIME, UNBOUNDED_TIME = -np.inf, np.inf  # What a failed step leaves on the clock.
# Other failures leave their status, times this.
_FAILURE = -(2.0**120)

TICK = core.Primitive("jams_tick")


def tick(later: Array, time: Any, wait: Array, rates: Array, *, strict: bool = False) -> Array:
    """`later`, which is `time + wait`. A `strict` clock sets the rates, and is never rounded."""
    return TICK.bind(later, time, wait, rates, strict=strict)


def failed_clock(status: Array, time: Array) -> Array:
    """The time or, unless `status` is 0, a mark that fails the run with that `Status`."""
    return jnp.where(status == 0, time, status.astype(time.dtype) * _FAILURE)


def marked_status(time: Array, place: Array) -> Array:
    """The status that such a mark stands for, or else `place`."""
    status = time.astype(float) * (1 / _FAILURE)
    is_mark = (status >= Status.INVALID_RATE.value) & (status <= max(Status).value)
    return jnp.where(is_mark, status.astype(place.dtype), place)


def has_clock(step: Traced) -> bool:
    return _ticks(step.program.jaxpr)


def leaves_read(step: Traced, readers: Sequence[Traced]) -> list[bool]:
    """Which leaves of the state reach a reader, now or after some steps. The state comes last."""
    n = len(jax.tree.leaves(step.shapes))
    read = np.zeros(n, bool)
    for jaxpr in (reader.program.jaxpr for reader in readers):
        read |= dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][-n:]
    while (read < (more := dce_jaxpr(step.program.jaxpr, read.tolist())[1][-n:])).any():
        read |= more
    return read.tolist()


def is_read(step: Traced, leaves: list[bool]) -> bool:
    """Whether the clock affects these leaves of the next state."""
    return _ticks(dce_jaxpr(step.program.jaxpr, leaves)[0])


def guarded(step: Traced, read: bool, x0: State) -> Traced:
    """The step without its marks. `x0` is None if it is not one known state."""
    leaves = jax.tree.leaves(step.shapes)
    if not read:
        return compiler.applied(step, functools.partial(_in_place_of_tick, _left_alone))
    times = [
        i
        for i, leaf in enumerate(leaves)
        if jnp.issubdtype(leaf.dtype, jnp.floating)
        and is_read(step, [i == j for j in range(len(leaves))])
    ]
    from_zero = x0 is not None and len(times) == 1 and not np.any(jax.tree.leaves(x0)[times[0]])
    guard = _rounded_at_random if from_zero else _failed_if_coarse
    return compiler.applied(step, functools.partial(_in_place_of_tick, guard))


def _ticks(jaxpr: core.Jaxpr) -> bool:
    return any(equation.primitive is TICK for equation in equations(jaxpr))


def _in_place_of_tick(guard: Callable[..., Array], equation: core.JaxprEqn) -> Any:
    if equation.primitive is not TICK:
        return None
    return _failed_if_coarse if equation.params["strict"] else guard


def _left_alone(later: Array, *others: Array, strict: bool = False) -> Array:
    return later


def _is_coarse(later: Array, rates: Array) -> Array:
    limits = jnp.finfo(later.dtype)
    return (abs(later) < limits.max) & (abs(later) * limits.eps * rates.sum(-1) > _COARSE)


def _failed_if_coarse(later: Array, time: Array, wait: Array, rates: Array) -> Array:
    return jnp.where(_is_coarse(later, rates), COARSE_TIME, later)


def _rounded_at_random(later: Array, time: Array, wait: Array, rates: Array) -> Array:
    """The noise is a hash of the wait, whose last bits affect nothing else."""
    moved = compiler.rounded_at_random(later, wait - (later - time), wait)
    return jnp.where(_is_coarse(later, rates), moved, later)


def _batched(operands: Sequence[Array], axes: Sequence[Any], **parameters: Any) -> Any:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    in_front = map(functools.partial(batching.bdim_at_front, size=size), operands, axes)
    return TICK.bind(*in_front, **parameters), 0


TICK.def_impl(_left_alone)
TICK.def_abstract_eval(_left_alone)
ad.primitive_jvps[TICK] = lambda primals, tangents, strict: (primals[0], tangents[0])
batching.primitive_batchers[TICK] = _batched
mlir.register_lowering(TICK, lambda context, later, *others, strict: [later])
