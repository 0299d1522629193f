"""The primitives that only move entries about. They write no code."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jams.compiler.native.arrays import Array, Values, built, from_numpy, loaded, rearranged
from jams.compiler.native.code import Unsupported

Axes = tuple[int, ...]

_LARGEST_IOTA = 2**16


def same(x: Array) -> Array:
    return x


def barrier(*arrays: Array) -> list[Array]:
    return list(arrays)


def reshape(x: Array, *, new_sizes: Axes, dimensions: Axes | None) -> Array:
    x = x if dimensions is None else transpose(x, permutation=dimensions)
    return rearranged(x, lambda x: x.reshape(new_sizes))


def squeeze(x: Array, *, dimensions: Axes) -> Array:
    return rearranged(x, lambda x: x.squeeze(dimensions))


def transpose(x: Array, *, permutation: Sequence[int]) -> Array:
    return rearranged(x, lambda x: x.transpose(permutation))


def rev(x: Array, *, dimensions: Axes) -> Array:
    return rearranged(x, lambda x: np.flip(x, dimensions))


def tile(x: Array, *, reps: Axes) -> Array:
    return rearranged(x, lambda x: np.tile(x, reps))


def broadcast_in_dim(x: Array, *, shape: Axes, broadcast_dimensions: Axes) -> Array:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    padded = [sizes.get(axis, 1) for axis in range(len(shape))]
    x = transpose(x, permutation=np.argsort(broadcast_dimensions).tolist())
    return rearranged(x, lambda x: np.broadcast_to(x.reshape(padded), shape))


def sliced(x: Array, *, start_indices: Axes, limit_indices: Axes, strides: Axes | None) -> Array:
    index = tuple(map(slice, start_indices, limit_indices, strides or [1] * len(x.shape)))
    return rearranged(x, lambda x: x[index])


def split(x: Array, *, sizes: Axes, axis: int) -> list[Array]:
    ends = np.cumsum([0, *sizes])
    return [_taken(x, np.arange(*ends[i : i + 2]), axis) for i in range(len(sizes))]


def unstack(x: Array, *, axis: int) -> list[Array]:
    return [_taken(x, i, axis) for i in range(x.shape[axis])]


def concatenate(*parts: Array, dimension: int) -> Values:
    return np.concatenate([*map(loaded, parts)], dimension)


def stack(*parts: Array, axis: int) -> Values:
    return np.stack([*map(loaded, parts)], axis)


def pad(x: Array, filling: Array, *, padding_config: Sequence[Axes]) -> Values:
    """Negative padding cuts entries off."""
    x, fill, sources = loaded(x), loaded(filling)[()], []
    for n, (low, high, between) in zip(x.shape, padding_config, strict=True):
        places = {low + i * (between + 1): i for i in range(n)}
        sources.append([places.get(i) for i in range(low + high + n + max(n - 1, 0) * between)])

    def entry(index: Axes) -> Any:
        source = tuple(axis[i] for axis, i in zip(sources, index, strict=True))
        return fill if None in source else x[source]

    return built(tuple(map(len, sources)), entry)


def iota(*, dtype: np.dtype, shape: Axes, dimension: int) -> Array:
    if shape[dimension] > _LARGEST_IOTA:
        raise Unsupported(f"it computes with an array of shape {shape}, which is too large")
    counts = from_numpy(np.arange(shape[dimension]).astype(dtype))
    return broadcast_in_dim(counts, shape=shape, broadcast_dimensions=(dimension,))


def _taken(x: Array, index: Any, axis: int) -> Array:
    return rearranged(x, lambda x: np.take(x, index, axis))
