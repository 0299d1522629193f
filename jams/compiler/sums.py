"""Sums that a function keeps from step to step, such as the time in `t + dt`.

Once such a sum is large, each term loses the same share to rounding: after 500,000 steps, up to 3%.
Rounding up or down at random, by the size of what would be lost, has no such bias.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array

from jams.compiler.edits import Reader, apply_equation

# A term may lose this share of itself to rounding, so that short sums are left unchanged.
_HARMLESS = 2.0**-10


def with_unbiased_sums(jaxpr: core.Jaxpr) -> Callable[..., list[Any]] | None:
    """A change for `edits.at_every_depth`. It takes sums of given numbers that are returned."""
    given, returned = {*map(id, (*jaxpr.constvars, *jaxpr.invars))}, {*map(id, jaxpr.outvars)}

    def is_kept(e: Any) -> bool:
        if e.primitive.name not in ("add", "sub") or id(e.outvars[0]) not in returned:
            return False
        like, terms = e.outvars[0].aval, [v for v in e.invars if not isinstance(v, core.Literal)]
        return (like.shape, like.dtype) == ((), np.float32) and {*map(id, terms)} <= given

    def evaluated(*inputs: Any) -> list[Any]:
        read = Reader(jaxpr, inputs)
        for e in jaxpr.eqns:
            values = apply_equation(jaxpr, e, read(e.invars))
            if is_kept(e):
                a, b = (jnp.asarray(x, np.float32) for x in read(e.invars))
                terms = (values[0], a, b if e.primitive.name == "add" else -b)
                values = [values[0] + _correction(*map(lax.stop_gradient, terms))]
            read.note(e.outvars, values)
        return read(jaxpr.outvars)

    return evaluated if any(map(is_kept, jaxpr.eqns)) else None


def rounded_at_random(total: Array, lost: Array, source: Array) -> Array:
    """Round to `total` or its neighbour, so that the mean is `total + lost`.

    The noise is a hash of `source`.
    """
    other = lax.nextafter(total, jnp.where(lost > 0, np.inf, -np.inf).astype(total.dtype))
    bits = lax.bitcast_convert_type(source.astype(jnp.float32), jnp.uint32)
    for factor in np.array([0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D], np.uint32):
        bits = (bits ^ (bits >> 16)) * factor
    lot = (bits.astype(total.dtype) + 0.5) * 2.0**-32
    return jnp.where(lot * abs(other - total) < abs(lost), other, total)


def _correction(total: Array, a: Array, b: Array) -> Array:
    is_first = abs(a) >= abs(b)
    large, small = jnp.where(is_first, a, b), jnp.where(is_first, b, a)
    lost = small - (total - large)
    moved = rounded_at_random(total, lost, large) - total
    return jnp.where(abs(lost) > _HARMLESS * abs(small), moved, -0.0)
