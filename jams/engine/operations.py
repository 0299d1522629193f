"""JAX's operations on arrays of cells, each of which holds one scalar. See `components.py`.

A rule takes an operation's parameters, `p`, and its operands.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array

from jams.engine import noise
from jams.engine.noise import Words

Cells = np.ndarray
Parameters = dict[str, Any]

# Calls, and the parameter that holds the callee.
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}

# These take whole arrays. The number says how many of the first may be large tables.
LOOKUPS = {"gather": 1, "dynamic_slice": 1, "argmax": 0, "argmin": 0, "cumsum": 0}

_ELEMENTWISE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type cbrt ceil clamp
    clz complex conj convert_element_type copy cos cosh div eq erf erfc exp exp2 expm1 floor
    ge gt imag integer_pow is_finite le log log1p logistic lt max min mul ne neg nextafter not or
    population_count pow real rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh xor
""".split()  # noqa: SIM905

# A rule is used only if each parameter is one of these, or has a value that changes
# nothing. So a new option in a later JAX makes a step slower, and never wrong.
_UNDERSTOOD = """
    axes axis bit_width broadcast_dimensions dimension dimension_numbers dimensions dtype impl
    limit_indices new_sizes out_sharding padding_config permutation precision
    preferred_element_type reps shape sharding sizes start_indices strides
""".split()  # noqa: SIM905
_NEUTRAL: dict[str, list[Any]] = {"num_streams": [1]}

# The coefficients of the inverse error function in the centre and in the tails.
_GILES = (
    (2.81022636e-08, -0.000200214257),
    (3.43273939e-07, 0.000100950558),
    (-3.5233877e-06, 0.00134934322),
    (-4.39150654e-06, -0.00367342844),
    (0.00021858087, 0.00573950773),
    (-0.00125372503, -0.0076224613),
    (-0.00417768164, 0.00943887047),
    (0.246640727, 1.00167406),
    (1.50140941, 2.83297682),
)

_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def cells(values: Iterable[Any], shape: tuple[int, ...]) -> Cells:
    return np.fromiter(values, object, math.prod(shape)).reshape(shape)


def is_key(variable: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(variable.aval, "dtype", bool), jax.dtypes.prng_key)


def is_unusual(equation: core.JaxprEqn) -> bool:
    """Whether this is a form of an operation that its rule does not cover."""
    name, parameters = equation.primitive.name, equation.params
    variables: list[Any] = [*equation.invars, *equation.outvars]
    if any(is_key(v) and isinstance(v, core.Literal) for v in variables):
        return True
    if name in _OWN_RULES and any(
        key not in _UNDERSTOOD and value not in _NEUTRAL.get(key, [None])
        for key, value in parameters.items()
    ):
        return True
    if name == "bitcast_convert_type":
        return variables[0].aval.shape != variables[1].aval.shape
    if name == "dot_general":  # XLA sums narrow types in a wider one.
        return len({v.aval.dtype for v in variables}) > 1 or variables[0].aval.dtype.itemsize < 4
    if name == "reshape":
        return parameters["dimensions"] is not None
    return name == "random_wrap" and parameters["impl"].name != noise.FAST_KEYS


def _each(function: Callable[..., Any], *operands: Cells) -> Cells:
    together = np.broadcast_arrays(*operands)
    return cells(map(function, *(x.flat for x in together)), together[0].shape)


def _fold(function: Callable[[Any, Any], Any], x: Cells, axes: Iterable[int]) -> Cells:
    axes = list(axes)
    kept = tuple(size for axis, size in enumerate(x.shape) if axis not in axes)
    rows = np.moveaxis(x, axes, range(-len(axes), 0)).reshape(math.prod(kept), -1)
    return cells((functools.reduce(function, row) for row in rows), kept)


def _reduce(function: Callable[[Any, Any], Any], p: Parameters, x: Cells) -> Cells:
    return _fold(function, x, p["axes"])


def _dot(p: Parameters, a: Cells, b: Cells) -> Cells:
    summed, batch = p["dimension_numbers"]

    def ordered(x: Cells, side: int) -> Cells:
        """As `[batch..., free..., summed...]`."""
        free = [i for i in range(x.ndim) if i not in (*batch[side], *summed[side])]
        return x.transpose(*batch[side], *free, *summed[side]) if x.ndim else x

    a, b, n_batch, n_summed = ordered(a, 0), ordered(b, 1), len(batch[0]), len(summed[0])
    a_end, b_free = a.ndim - n_summed, b.ndim - n_summed - n_batch
    a = np.expand_dims(a, tuple(range(a_end, a_end + b_free)))
    b = np.expand_dims(b, tuple(range(n_batch, a_end)))
    return _fold(lax.add, _each(lax.mul, a, b), range(a.ndim - n_summed, a.ndim))


def _erf_inv(x: Array) -> Array:
    """XLA's formula for float32 (Giles, 2010), with `log` for its far slower `log1p`.

    Every `jax.random.normal` comes through here. The two agree to rounding.
    """
    if lax.dtype(x) != np.float32:
        return lax.erf_inv(x)
    w = -lax.log(1 - x * x)
    central = w < 5
    w, total = jnp.where(central, w - 2.5, lax.sqrt(w) - 3), jnp.float32(0)
    for inner, outer in np.array(_GILES, np.float32):
        total = total * w + jnp.where(central, inner, outer)
    return x * jnp.where(abs(x) == 1, np.inf, total)


def _iota(p: Parameters) -> Cells:
    numbers = np.indices(p["shape"])[p["dimension"]]
    return cells(numbers.astype(p["dtype"]).flat, numbers.shape)


def _broadcast(p: Parameters, x: Cells) -> Cells:
    sizes = dict(zip(p["broadcast_dimensions"], x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(i, 1) for i in range(len(p["shape"]))]), p["shape"])


def _slice(p: Parameters, x: Cells) -> Cells:
    strides = p["strides"] or [1] * x.ndim
    return x[tuple(map(slice, p["start_indices"], p["limit_indices"], strides))] if x.ndim else x


def _pad(p: Parameters, x: Cells, fill: Cells) -> Cells:
    for axis, (before, after, between) in enumerate(p["padding_config"]):
        size = x.shape[axis]
        place = np.arange(-before, size + (size - 1) * between + after)
        index, offset = np.divmod(place, between + 1)
        index = np.where((offset == 0) & (index >= 0) & (index < size), index, size)
        filling = np.broadcast_to(fill, x.shape)
        x = np.concatenate([x, filling], axis).take(index, axis)
    return x


def _unstack(p: Parameters, x: Cells) -> list[Cells]:
    return [part.squeeze(p["axis"]) for part in np.split(x, x.shape[p["axis"]], p["axis"])]


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda p, *xs: np.concatenate(xs, p["dimension"]),
    "pad": _pad,
    "reshape": lambda p, x: x.reshape(p["new_sizes"]),
    "rev": lambda p, x: np.flip(x, p["dimensions"]) if x.ndim else x,
    "slice": _slice,
    "split": lambda p, x: np.split(x, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "squeeze": lambda p, x: x.squeeze(p["dimensions"]),
    "stack": lambda p, *xs: np.stack(xs, p["axis"]),
    "tile": lambda p, x: np.tile(x, p["reps"]),
    "transpose": lambda p, x: x.transpose(p["permutation"]),
    "unstack": _unstack,
}


def _hashes(keys: Cells, shape: tuple[int, ...]) -> Cells:
    """A key's cell holds its `Words`. These are the hashes of `noise.py`'s fast keys."""
    counters = np.arange(math.prod(shape), dtype=np.uint32)
    hashes = (noise.threefry(key, 0, counter) for key in keys.flat for counter in counters)
    return cells(hashes, keys.shape + tuple(shape))


_RANDOM: dict[str, Callable[..., Cells]] = {
    "random_wrap": lambda p, x: _each(Words, x[..., 0], x[..., 1]),
    "random_split": lambda p, keys: _hashes(keys, p["shape"]),
    "random_fold_in": lambda p, keys, data: _each(lambda k, x: noise.threefry(k, 0, x), keys, data),
    "random_bits": lambda p, keys: _each(
        lambda words: noise.bits_of(words, p["bit_width"]), _hashes(keys, p["shape"])
    ),
}


_OWN_RULES: dict[str, Callable[..., Any]] = {
    **_MOVES,
    **_RANDOM,
    **{name: functools.partial(_reduce, function) for name, function in _REDUCTIONS.items()},
    "dot_general": _dot,
    "erf_inv": lambda _, x: _each(_erf_inv, x),
    "iota": _iota,
}
ON_KEYS = _MOVES.keys() | _RANDOM.keys()
ON_NUMBERS = {*_OWN_RULES, *_ELEMENTWISE, *LOOKUPS}


def apply(primitive: core.Primitive, parameters: Parameters, *operands: Cells) -> list[Cells]:
    if primitive.name in _ELEMENTWISE:
        scalar = parameters | dict.fromkeys(parameters.keys() & {"sharding"})
        return [_each(functools.partial(primitive.bind, **scalar), *operands)]
    value = _OWN_RULES[primitive.name](parameters, *operands)
    return value if isinstance(value, list) else [value]
