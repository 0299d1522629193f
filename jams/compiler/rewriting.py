"""Faster forms of three operations, for a CPU.

XLA joins a draw to each loop that uses it, whose last axis is often too short to vectorize, and
its inverse error function calls a scalar `log1p`. Here each has a long, flat loop of its own.
The bits are the same, and the normals up to rounding. A running sum becomes a plain loop.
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

from jams.compiler.editing import covered, edited
from jams.compiler.fusing import once
from jams.compiler.hashing import Words, hashed
from jams.compiler.keys import bits_of, is_fast
from jams.compiler.native.special import GILES

_LONG = 32


def rewritten(jaxpr: core.Jaxpr) -> core.Jaxpr:
    return edited(jaxpr, faster)


def faster(equation: core.JaxprEqn) -> Callable[..., Array] | None:
    name, parameters = covered(equation), equation.params
    operands: list[Any] = [variable.aval for variable in equation.invars]
    if name == "erf_inv":
        return _flat_erf_inv
    if name == "random_bits" and is_fast(operands[0].dtype):
        return functools.partial(_bits, parameters["bit_width"], parameters["shape"])
    if name == "cumsum" and (operands[0].ndim, operands[0].dtype) == (1, np.int32):
        return functools.partial(_running_sum, parameters["reverse"])
    return None


def _running_sum(reverse: bool, x: Array) -> Array:
    return lax.scan(lambda total, term: (total + term,) * 2, jnp.int32(0), x, reverse=reverse)[1]


def _flat_erf_inv(x: Array) -> Array:
    return once(lambda: erf_inv(x.ravel())).reshape(x.shape)


def erf_inv(x: Array) -> Array:
    """XLA's formula for float32 (Giles, 2010), with `log` for its far slower `log1p`.

    Every `jax.random.normal` comes through here. The two agree to rounding.
    """
    if lax.dtype(x) != np.float32:
        return lax.erf_inv(x)
    w = -lax.log(1 - x * x)
    central = w < 5
    w, total = jnp.where(central, w - 2.5, lax.sqrt(w) - 3), jnp.float32(0)
    for inner, outer in np.array(GILES, np.float32):
        total = total * w + jnp.where(central, inner, outer)
    return x * jnp.where(abs(x) == 1, np.inf, total)


def _bits(width: int, shape: tuple[int, ...], keys: Array) -> Array:
    words = once(lambda: Words(*jax.random.key_data(keys).reshape(-1, 2).T))
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32)
    axis = 1 if len(counter) >= _LONG else 0  # That of the counter. The last one must be long.
    key = Words(*(jnp.expand_dims(word, axis) for word in words))
    counter = jnp.expand_dims(counter, 1 - axis)
    bits = once(lambda: bits_of(hashed(key, 0, counter), width))
    return (bits if axis else bits.T).reshape(*keys.shape, *shape)
