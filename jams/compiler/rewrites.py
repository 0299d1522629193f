"""Faster forms of random draws and of cumulative sums, for XLA on a CPU.

XLA fuses a draw into each loop that uses it, and that loop's last axis is often too short to
vectorize. Here each draw gets a long, flat loop of its own, which gives the same numbers. A
cumulative sum becomes a plain loop.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array

from jams.compiler.edits import covered, edited
from jams.compiler.fusion import once
from jams.compiler.keys import bits_of, is_fast
from jams.compiler.threefry import Words, folded, hashed
from jams.compiler.variates import Form, from_hash

_LONG = 32


def rewritten(jaxpr: core.Jaxpr) -> core.Jaxpr:
    return edited(jaxpr, faster)


def faster(equation: core.JaxprEqn) -> Callable[..., Array] | None:
    name, parameters = covered(equation), equation.params
    operands: list[Any] = [variable.aval for variable in equation.invars]
    if name == "jams_variates":
        return functools.partial(_variates, **parameters)
    if name == "random_bits" and is_fast(operands[0].dtype):
        return functools.partial(
            _draw, functools.partial(bits_of, width=parameters["bit_width"]), parameters["shape"]
        )
    if name == "cumsum" and (operands[0].ndim, operands[0].dtype) == (1, np.int32):
        return functools.partial(_running_sum, parameters["reverse"])
    return None


def _running_sum(reverse: bool, x: Array) -> Array:
    return lax.scan(lambda total, term: (total + term,) * 2, jnp.int32(0), x, reverse=reverse)[1]


def _variates(keys: Array, *, shape: tuple[int, ...], form: Form, mirrored: bool) -> Array:
    offsets = _draw(functools.partial(from_hash, mirrored=mirrored), shape, keys)
    return once(lambda: form(offsets.ravel())).reshape(offsets.shape)


def _draw(finish: Callable[[Words], Array], shape: tuple[int, ...], keys: Array) -> Array:
    words = once(lambda: folded(jax.random.key_data(keys.reshape(-1))))
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32)
    # The counter's axis. The last axis must be a long one.
    axis = 1 if len(counter) >= _LONG else 0
    key = Words(*(jnp.expand_dims(word, axis) for word in words))
    counter = jnp.expand_dims(counter, 1 - axis)
    found = once(lambda: finish(hashed(key, 0, counter)))
    return (found if axis else found.T).reshape(*keys.shape, *shape)
