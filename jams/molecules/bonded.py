"""Terms of the energy that involve two to four atoms, in the forms of OpenMM's user guide.

A term takes the vectors along its links, each of shape `[3, terms, lanes]`. It returns the
energies, and their *slopes*: the derivatives with respect to those vectors. The slopes are written
by hand, because JAX's own take three times as long.
"""

import abc
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jams.molecules.geometry import Vectors, cross, dot
from jams.molecules.links import Keep

# Abramowitz and Stegun 4.4.46: acos(x) / sqrt(1 - x) on [0, 1], to 2e-8.
_ACOS = (-0.0012624911, 0.0066700901, -0.0170881256, 0.0308918810)
_ACOS_LOW = (-0.0501743046, 0.0889789874, -0.2145988016, 1.5707963050)


class Term(eqx.Module):
    """Its parameters have the shape `[terms, 1]`."""

    @abc.abstractmethod
    def __call__(self, keep: Keep, *links: Vectors) -> tuple[Array, list[Vectors]]: ...


class Bonds(Term):
    length: Any
    stiffness: Any

    def __call__(self, keep: Keep, *links: Vectors) -> tuple[Array, list[Vectors]]:
        (d,) = links
        r = jnp.sqrt(dot(d, d))
        slope = keep(lambda: self.stiffness * (1 - self.length / r))
        return self.stiffness / 2 * (r - self.length) ** 2, [slope[None] * d]


class Angles(Term):
    """Both links begin at the middle atom."""

    angle: Any
    stiffness: Any

    def __call__(self, keep: Keep, *links: Vectors) -> tuple[Array, list[Vectors]]:
        angle = Angle(keep, *links)
        cos = angle.cos
        bend = arccos(cos) - self.angle
        slope = keep(lambda: -self.stiffness * bend * lax.rsqrt((1 - cos) * (1 + cos)))
        return self.stiffness / 2 * bend**2, angle.slopes(slope)


class Torsions(Term):
    """A Fourier series in each dihedral: the sum of `cosines[n] cos nφ + sines[n] sin nφ`."""

    cosines: Any
    sines: Any

    def __call__(self, keep: Keep, *links: Vectors) -> tuple[Array, list[Vectors]]:
        dihedral = Dihedral(keep, *links)
        cos, sin = dihedral.cos, dihedral.sin
        energy, slope, cos_i, sin_i = self.cosines[0] + 0 * cos, 0 * cos, cos, sin
        for i in range(1, len(self.cosines)):
            energy += self.cosines[i] * cos_i + self.sines[i] * sin_i
            slope += i * (self.sines[i] * cos_i - self.cosines[i] * sin_i)
            cos_i, sin_i = cos_i * cos - sin_i * sin, sin_i * cos + cos_i * sin
        return energy, dihedral.slopes(slope)


class Angle:
    """The angle between two links that begin at the same atom."""

    def __init__(self, keep: Keep, a: Vectors, b: Vectors) -> None:
        over_a, over_b = keep(lambda: (lax.rsqrt(dot(a, a)), lax.rsqrt(dot(b, b))))
        most = 1 - jnp.finfo(a.dtype).epsneg  # A straight angle has no plane.
        self.cos = keep(lambda: jnp.clip(dot(a, b) * over_a * over_b, -most, most))
        self._parts = a, b, over_a, over_b

    def slopes(self, by_cos: Array) -> list[Vectors]:
        """The slopes for the links, from the energy's derivative in the cosine."""
        (a, b, over_a, over_b), cos = self._parts, self.cos
        return [
            (by_cos * over_a)[None] * (b * over_b[None] - a * (cos * over_a)[None]),
            (by_cos * over_b)[None] * (a * over_a[None] - b * (cos * over_b)[None]),
        ]


class Dihedral:
    """The dihedral angle of three consecutive links."""

    def __init__(self, keep: Keep, a: Vectors, b: Vectors, c: Vectors) -> None:
        m, n = keep(lambda: (cross(a, b), cross(b, c)))
        over_mm, over_nn, length = keep(lambda: (1 / dot(m, m), 1 / dot(n, n), jnp.sqrt(dot(b, b))))
        scale = jnp.sqrt(over_mm * over_nn)
        self.cos, self.sin = scale * dot(m, n), scale * length * dot(a, n)
        self._keep, self._parts = keep, (a, b, c, m, n, over_mm, over_nn, length)

    def radians(self) -> Array:
        return jnp.arctan2(self.sin, self.cos)

    def slopes(self, by_angle: Array) -> list[Vectors]:
        """The slopes for the links, from the energy's derivative in the dihedral."""
        keep, (a, b, c, m, n, over_mm, over_nn, length) = self._keep, self._parts
        torque = keep(lambda: by_angle * length)
        first, last = keep(lambda: ((torque * over_mm)[None] * m, (torque * over_nn)[None] * n))
        u, v = keep(lambda: (dot(a, b) / length**2, dot(c, b) / length**2))
        return [first, -u[None] * first - v[None] * last, last]


def arccos(x: Array) -> Array:
    """On a CPU, XLA's own calls the C library for each number."""
    if x.dtype != jnp.float32:
        return jnp.arccos(x)
    total = jnp.zeros_like(x)
    for coefficient in (*_ACOS, *_ACOS_LOW):
        total = total * abs(x) + coefficient
    total *= jnp.sqrt(1 - abs(x))
    return jnp.where(x < 0, math.pi - total, total)
