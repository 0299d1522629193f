"""Vectors whose three components lie on the first axis, and periodic boxes.

XLA vectorizes along the last axis, and three numbers are too few for that.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Vectors = Float[Array, "3 ..."]


def dot(a: Vectors, b: Vectors) -> Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def cross(a: Vectors, b: Vectors) -> Vectors:
    return jnp.stack([a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))])


def nearest_image(d: Vectors, box: Any) -> Vectors:
    """`box` has an edge in each row, in OpenMM's reduced form, or is None."""
    if box is None:
        return d
    parts = [*d]
    for i in (2, 1, 0):
        n = jnp.round(parts[i] / box[i, i])
        parts[: i + 1] = [parts[j] - n * box[i, j] for j in range(i + 1)]
    return jnp.stack(parts)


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
