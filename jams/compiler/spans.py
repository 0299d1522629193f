"""Random integers that are uniform over a large range.

`jax.random.randint` takes a remainder of 32 bits, so with a range of 1e9, some of its values are a
quarter more likely than others.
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

from jams.common.numerics import scale_below
from jams.compiler.edits import is_of_jax
from jams.compiler.threefry import Words, folded, hashed

_LARGE = 2**20  # Below this range, JAX's probabilities are correct to two parts in 10,000.


def uniform_integers(equation: core.JaxprEqn) -> Callable[..., Array] | None:
    """The rule for `edited`. It takes the call that has one pair of bounds, in int32."""
    if equation.params.get("name") != "_randint" or not is_of_jax(equation):
        return None
    likes: list[Any] = [v.aval for v in (*equation.invars[1:], *equation.outvars)]
    if [x.dtype for x in likes] != [np.int32] * 3 or likes[0].shape or likes[1].shape:
        return None
    bounds = [int(v.val) for v in equation.invars[1:] if isinstance(v, core.Literal)]
    is_small = len(bounds) == 2 and abs(bounds[1] - bounds[0]) <= _LARGE
    return None if is_small else functools.partial(_drawn, equation.params["jaxpr"])


def _drawn(original: Any, keys: Array, low: Array, high: Array) -> Array:
    (usual,) = core.jaxpr_as_fun(original)(keys, low, high)
    span = lax.bitcast_convert_type(high - low, np.uint32)
    key = Words(*(word[..., None] for word in folded(jax.random.key_data(keys))))
    words = hashed(key, 1, lax.iota(np.uint32, math.prod(usual.shape[keys.ndim :])))
    offset = scale_below(*words, span).reshape(usual.shape)
    return jnp.where((high > low) & (span > _LARGE), low + offset, usual)
