"""Random numbers in float32 that are accurate far into both tails.

JAX makes a float32 uniform from 23 bits, so nothing rarer than 1e-7 occurs at its true rate. The
hash behind it gives 64 bits. Here those are the digits of one real number U between 0 and 1, whose
leading digits are JAX's uniform. Each function of U is computed from its distance to the nearer
end.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import batching, mlir
from jaxtyping import Array, PRNGKeyArray

from jams.compiler.threefry import Words, folded, hashed

# erfinv(x) / x as a polynomial, highest power first, with w = -log(1 - x²). Up to w = 5 it is in
# w - 2.5, from Giles (2010). Beyond, it is in √w - 4, and fitted up to w = 44 to within 4e-6.
_CENTRAL = """2.81022636e-08 3.43273939e-07 -3.5233877e-06 -4.39150654e-06 0.00021858087
    -0.00125372503 -0.00417768164 0.246640727 1.50140941"""
_OUTER = """1.19664209e-05 -7.46493717e-05 0.000135208298 -4.75742941e-05 0.000147031287
    -0.000921130296 0.00137914049 1.0095093 3.83977108"""
_TERMS = np.array([_CENTRAL.split(), _OUTER.split()], np.float32).T

_SERIES_BELOW = 1 / 32


def offset_of(high: Array, low: Array) -> Array:
    """U from its two words, as U itself below one half, and as U - 1 above. It is never 0.

    A signed integer converts to a float in one instruction, so one bit of `low` is left out.
    """
    whole, rest = (lax.bitcast_convert_type(x, np.int32) for x in (high, low))
    mirror = whole >> 31
    fraction = lax.shift_right_logical(rest ^ mirror, np.int32(1)).astype(np.float32) * 2.0**-31
    distance = ((whole ^ mirror).astype(np.float32) + fraction) * 2.0**-32 + 2.0**-64
    return jnp.where(whole < 0, -distance, distance)


def uniform(offset: Array) -> Array:
    """U, which is at most JAX's largest uniform."""
    return jnp.where(offset > 0, offset, jnp.minimum(1 + offset, np.float32(1 - 2**-23)))


def log_uniform(offset: Array) -> Array:
    series: Any = np.float32(0)
    for power in range(5, 0, -1):
        series = (np.float32(1 / power) - series) * offset
    direct = lax.log(jnp.where(offset > 0, offset, 1 + offset))
    return jnp.where((offset < 0) & (offset > -_SERIES_BELOW), series, direct)


def log_two_sided(offset: Array) -> Array:
    """log(1 - |2 U - 1|)."""
    return lax.log(2 * abs(offset))


def erf_inv(offset: Array) -> Array:
    """The inverse error function of 2 U - 1. Every `jax.random.normal` goes through this."""
    w = -lax.log(4 * abs(offset) * (1 - abs(offset)))
    central = w < 5
    w, ratio = (
        jnp.where(central, w - 2.5, lax.sqrt(w) - 4),
        jnp.where(central, _TERMS[0, 0], _TERMS[0, 1]),
    )
    for inner, outer in _TERMS[1:]:
        ratio = ratio * w + jnp.where(central, inner, outer)
    return ratio * (2 * offset + jnp.where(offset < 0, np.float32(1), np.float32(-1)))


Form = Callable[[Array], Array]


def variates(keys: PRNGKeyArray, shape: tuple[int, ...], form: Form, *, mirrored: bool) -> Array:
    """One of the functions above, for each key and each entry of `shape`; of 1 - U if `mirrored`.

    To JAX it is one operation, so that each engine can give it a loop of its own.
    """
    return VARIATES.bind(keys, shape=shape, form=form, mirrored=mirrored)


def from_hash(words: Words, mirrored: bool) -> Array:
    offset = offset_of(words.first ^ words.second, words.second)  # The first is what JAX draws.
    return -offset if mirrored else offset


def _plain(keys: PRNGKeyArray, *, shape: tuple[int, ...], form: Form, mirrored: bool) -> Array:
    key = Words(*(word[..., None] for word in folded(jax.random.key_data(keys))))
    words = hashed(key, 0, lax.iota(np.uint32, math.prod(shape)))
    return form(from_hash(words, mirrored)).reshape(keys.shape + shape)


def _shape(keys: Any, *, shape: tuple[int, ...], **others: Any) -> Any:
    return jax.core.ShapedArray(keys.shape + shape, np.float32)


def _batched(operands: Sequence[Any], axes: Sequence[Any], **parameters: Any) -> Any:
    return VARIATES.bind(*operands, **parameters), axes[0]


VARIATES = core.Primitive("jams_variates")
VARIATES.def_impl(_plain)
VARIATES.def_abstract_eval(_shape)
batching.primitive_batchers[VARIATES] = _batched
mlir.register_lowering(VARIATES, mlir.lower_fun(_plain, multiple_results=False))
