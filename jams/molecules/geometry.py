"""Vectors whose three components lie on the first axis, and periodic boxes.

XLA vectorizes along the last axis, and three numbers are too few for that.
"""

import sys
from typing import Any, TypeAlias

import numpy as np

Vectors: TypeAlias = Any  # An array of NumPy or JAX, of shape `[3, ...]`.


def library_of(*arrays: Any) -> Any:
    """NumPy, unless one of the arrays is JAX's.

    A worker then need not import JAX, which is slow.
    """
    jax_array = getattr(sys.modules.get("jax"), "Array", ())
    return sys.modules["jax.numpy"] if any(isinstance(x, jax_array) for x in arrays) else np


def dot(a: Vectors, b: Vectors) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def cross(a: Vectors, b: Vectors) -> Vectors:
    return library_of(a, b).stack([a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))])


def nearest_image(d: Vectors, box: Any) -> Vectors:
    """`box` has an edge in each row, in OpenMM's reduced form, or is None.

    As in OpenMM, it is the nearest one if that is within half of the box's least height.
    """
    if box is None:
        return d
    parts, library = [*d], library_of(d, box)
    for i in (2, 1, 0):
        n = library.round(parts[i] / box[i, i])
        parts[: i + 1] = [parts[j] - n * box[i, j] for j in range(i + 1)]
    return library.stack(parts)


def shortest_image(d: Vectors, box: Any) -> Vectors:
    """The nearest image at any distance. In a slanted box, a neighbour of the usual one may be."""
    if box is None:
        return d
    library, d = library_of(d, box), nearest_image(d, box)
    steps = np.mgrid[-1:2, -2:3].reshape(2, -1).astype(d.dtype)  # Along the last two edges.
    shifts = box[1, :, None] * steps[:1] + box[2, :, None] * steps[1:]
    x, y, z = d[..., None] + shifts.reshape(3, *[1] * (d.ndim - 1), -1)
    images = library.stack([x - library.round(x / box[0, 0]) * box[0, 0], y, z])
    best = library.argmin(dot(images, images), axis=-1)
    return library.take_along_axis(images, best[None, ..., None], axis=-1)[..., 0]


def in_md_units(name: str, value: Any, unit: str) -> Any:
    """A number or array as it is, and a quantity of `openmm.unit` in that unit."""
    if isinstance(value, list | tuple) and value and hasattr(value[0], "value_in_unit"):
        return np.array([in_md_units(name, item, unit) for item in value])
    if not hasattr(value, "value_in_unit"):
        return value
    from openmm import unit as units

    wanted = units.picosecond**-1 if unit == "1/picosecond" else getattr(units, unit)
    try:
        return np.asarray(value.value_in_unit(wanted), float)
    except TypeError:
        raise TypeError(f"{name} must be in units of {unit}; got {value.unit}.") from None
