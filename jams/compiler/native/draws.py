"""Random keys and bits, with the numbers of JAX's Threefry; see `compiler/threefry.py`."""

import functools
from typing import Any

import jax
import numpy as np

from jams.compiler.native.arrays import (
    Array,
    Values,
    each,
    each_in_a_loop,
    from_numpy,
    loaded,
)
from jams.compiler.native.code import Unsupported
from jams.compiler.native.control import Evaluate
from jams.compiler.native.values import U32, U64, Value, constant, halves, intrinsic, joined
from jams.compiler.threefry import PARITY, ROTATIONS, Words
from jams.compiler.variates import Form, from_hash

Shape = tuple[int, ...]

_ZERO = constant(0, U32)


def is_partitionable() -> bool:
    """Whether JAX draws arrays in its default way, the only one that is implemented here."""
    return jax.config.values["jax_threefry_partitionable"]


def threefry(first: Value, second: Value, x: Value, y: Value) -> Value:
    """Both words of the hash, joined."""
    keys = (first, second, first ^ second ^ PARITY)
    x, y = x + first, y + second
    for group in range(1, 6):
        for bits in ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = intrinsic("fshl", y, y, bits) ^ x
        x, y = x + keys[group % 3], y + (keys[(group + 1) % 3] + group)
    return joined(x, y)


def hashed(*words: Array) -> list[Values]:
    return _words(each_in_a_loop(threefry, *words))


def wrap(words: Array, *, impl: object) -> Values:
    words = loaded(words)
    return each(joined, words[..., 0], words[..., 1])


def unwrap(keys: Array) -> Values:
    return np.stack(_words(keys), axis=-1)


def seed(seeds: Array, *, impl: object) -> Values:
    def key(x: Value) -> Value:
        return (
            joined(*halves(x.view(U64), U32))
            if x.dtype.itemsize == 8
            else joined(_ZERO, x.astype(U32))
        )

    return each(key, seeds)


def fold_in(keys: Array, data: Array) -> Array:
    return each_in_a_loop(threefry, *_words(keys), _ZERO, each(lambda x: x.astype(U32), data))


def split(keys: Array, *, shape: Shape) -> Array:
    if not is_partitionable():
        raise Unsupported("jax_threefry_partitionable is off")
    return each_in_a_loop(threefry, *_addresses(keys, shape))


def bits(keys: Array, *, bit_width: int, shape: Shape) -> Array:
    if bit_width == 64:
        return split(keys, shape=shape)
    dtype = np.dtype(f"uint{bit_width}")
    return each(lambda x, y: (x ^ y).astype(dtype), *_words(split(keys, shape=shape)))


def variates(evaluate: Evaluate, equation: Any, operands: list[Array]) -> list[Array]:
    """The hash and the function of it share one loop."""
    shape = equation.params["shape"]
    finish = _traced_form(equation.params["form"], equation.params["mirrored"])

    def one(*words: Value) -> Value:
        return loaded(evaluate(finish, [*map(loaded, halves(threefry(*words), U32))])[0])[()]

    return [each_in_a_loop(one, *_addresses(operands[0], shape))]


@functools.cache
def _traced_form(form: Form, mirrored: bool) -> Any:
    word = jax.ShapeDtypeStruct((), U32)
    return jax.make_jaxpr(lambda *words: form(from_hash(Words(*words), mirrored)))(word, word)


def _addresses(keys: Array, shape: Shape) -> list[Any]:
    words = (x.reshape(x.shape + (1,) * len(shape)) for x in _words(keys))
    return [
        *words,
        _ZERO,
        from_numpy(np.arange(np.prod(shape, dtype=int), dtype=U32).reshape(shape)),
    ]


def _words(keys: Array) -> list[Values]:
    return [each(lambda x: halves(x, U32)[0], keys), each(lambda x: halves(x, U32)[1], keys)]
