"""Coulomb and Lennard-Jones forces, in the forms of OpenMM's user guide.

Charges are scaled so that the product of two, divided by their distance in nm, is in kJ/mol. Every
pair is computed, with no neighbour list, so the cost grows with the square of the number of atoms.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jams.molecules.bonded import Term
from jams.molecules.geometry import Vectors, dot, nearest_image
from jams.molecules.links import Keep

_ORDER = 5  # Of PME's B-splines.
# Up to this many atoms, a sum is unrolled, since XLA would not vectorize it otherwise.
_WRITTEN_OUT = 64


class Exceptions(Term):
    """Pairs with parameters of their own, and no cutoff."""

    charges: Any
    sigma: Any
    epsilon: Any
    on_mesh: Any  # The product of charges that the mesh counts for the pair, or None.
    alpha: Any

    def __call__(self, keep: Keep, *links: Vectors) -> tuple[Array, list[Vectors]]:
        (d,) = links
        over_r = lax.rsqrt(dot(d, d))
        energy, virial = _lennard_jones(self.sigma * over_r, self.epsilon)
        energy, virial = energy + self.charges * over_r, virial + self.charges * over_r
        if self.on_mesh is not None:
            near, near_virial = _screened(self.alpha, over_r)
            energy -= self.on_mesh * (over_r - near)
            virial -= self.on_mesh * (over_r - near_virial)
        return energy, [keep(lambda: -virial * over_r**2)[None] * d]


class Pairs(eqx.Module):
    """All pairs but the exceptions. A field that is None does not apply."""

    charge: Any
    half_sigma: Any
    root_epsilon: Any
    counted: Any  # `[atoms, atoms]`
    box: Any = None
    cutoff: Any = None
    switch: Any = None  # Where Lennard-Jones begins to fade.
    dielectric: Any = None  # Of a reaction field.
    alpha: Any = None  # Of Ewald's splitting.

    def __call__(self, keep: Keep, x: Vectors) -> tuple[Array, Vectors]:
        d, square, counted = pair_vectors(x, self.counted, self.box, self.cutoff)
        sigma = (self.half_sigma[:, None] + self.half_sigma[None])[..., None]
        epsilon, charges = (jnp.outer(y, y)[..., None] for y in (self.root_epsilon, self.charge))
        over_r = lax.rsqrt(square)
        energy, virial = faded(
            square * over_r, *_lennard_jones(sigma * over_r, epsilon), self.switch, self.cutoff
        )
        coulomb, coulomb_virial = self._coulomb(square, over_r)
        energy = jnp.where(counted, energy + charges * coulomb, 0).sum(axis=1) / 2
        slope = keep(
            lambda: jnp.where(counted, -(virial + charges * coulomb_virial) * over_r**2, 0)
        )
        return energy, pair_slopes(slope, d, x, self.box)

    def _coulomb(self, square: Array, over_r: Array) -> tuple[Array, Array]:
        if self.alpha is not None:
            return _screened(self.alpha, over_r)
        if self.cutoff is None:
            return over_r, over_r
        k = (self.dielectric - 1) / (2 * self.dielectric + 1) / self.cutoff**3
        return over_r - 1 / self.cutoff + k * (square - self.cutoff**2), over_r - 2 * k * square


def pair_vectors(x: Vectors, counted: Any, box: Any, cutoff: Any) -> tuple[Vectors, Array, Array]:
    """The vectors between all atoms, their squares (1 if ignored), and which pairs count."""
    d, counted = nearest_image(x[:, None] - x[:, :, None], box), counted[..., None]
    square = jnp.where(counted, dot(d, d), 1)
    return d, square, counted & (True if cutoff is None else square < cutoff**2)


def pair_slopes(over_r: Array, d: Vectors, x: Vectors, box: Any) -> Vectors:
    """The slopes for the positions, from each pair's derivative in r, divided by r."""
    if len(over_r) > _WRITTEN_OUT or box is not None:
        return (over_r[None] * d).sum(axis=1)
    terms = [over_r[i][None] * (x - x[:, i : i + 1]) for i in range(len(over_r))]
    return sum(terms[1:], terms[0])


def faded(r: Array, energy: Array, virial: Array, switch: Any, cutoff: Any) -> tuple[Array, Array]:
    """Apply the switching function, which falls to 0 between the two distances."""
    if switch is None:
        return energy, virial
    width = cutoff - switch
    t = jnp.clip((r - switch) / width, 0, 1)
    share = 1 - t**3 * (10 - 15 * t + 6 * t**2)
    return share * energy, share * virial + energy * r * 30 * (t * (1 - t)) ** 2 / width


class Mesh(eqx.Module):
    """The long range of Coulomb's force, by smooth particle-mesh Ewald (Essmann et al., 1995)."""

    charge: Any
    to_cells: Any  # From positions to the mesh's own coordinates.
    influence: Any  # The energy of each wave, for a squared amplitude of 1.
    constant: Any

    def __init__(self, charge: Any, box: Any, alpha: float, shape: tuple[int, ...]) -> None:
        inverse, volume = np.linalg.inv(box), np.linalg.det(box)
        waves = np.stack(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in shape), indexing="ij"), -1)
        square = ((waves @ inverse.T) ** 2).sum(axis=-1)
        square[0, 0, 0] = np.inf
        blur = np.einsum("i,j,k->ijk", *map(_blur, shape))
        self.charge, self.to_cells = charge, inverse * np.array(shape)
        self.influence = np.exp(-square * (np.pi / alpha) ** 2) / (
            2 * np.pi * volume * square * blur
        )
        background = np.pi * charge.sum() ** 2 / (2 * volume * alpha**2)
        self.constant = np.asarray(-alpha / np.sqrt(np.pi) * (charge**2).sum() - background)

    def __call__(self, keep: Keep, x: Vectors) -> tuple[Array, Vectors]:
        energy, slopes = jax.vmap(jax.value_and_grad(self._energy), -1, -1)(x)
        return energy[None], slopes

    def _energy(self, x: Vectors) -> Array:
        place, shape = jnp.dot(self.to_cells.T, x, precision="highest"), self.influence.shape
        corner = jnp.floor(place)
        u, v, w = jnp.stack(_spline(place - corner), axis=-1)
        cells = corner.astype(jnp.int32)[..., None] + np.arange(_ORDER, dtype=np.int32)[None, None]
        i, j, k = (cell % n for cell, n in zip(cells, shape, strict=True))
        shares = (self.charge[:, None] * u)[:, :, None, None] * (v[:, :, None] * w[:, None])[
            :, None
        ]
        index = (i[:, :, None, None], j[:, None, :, None], k[:, None, None, :])
        waves = jnp.fft.fftn(jnp.zeros(shape, x.dtype).at[index].add(shares))
        return (self.influence * (waves.real**2 + waves.imag**2)).sum() + self.constant


def _lennard_jones(sigma_over_r: Array, epsilon: Array) -> tuple[Array, Array]:
    """The energy, and its *virial*: -r times its slope."""
    sixth = sigma_over_r**6
    return 4 * epsilon * sixth * (sixth - 1), 24 * epsilon * sixth * (2 * sixth - 1)


def _screened(alpha: Array, over_r: Array) -> tuple[Array, Array]:
    energy = lax.erfc(alpha / over_r) * over_r
    return energy, energy + 2 / math.sqrt(math.pi) * alpha * jnp.exp(-((alpha / over_r) ** 2))


def _spline(t: Any) -> list[Any]:
    """The shares of a charge at a cell's corner and at the next ones, by de Boor's recursion."""
    shares = [1 - t, t]
    for n in range(2, _ORDER):
        padded = [0, *shares, 0]
        shares = [((t + n - i) * padded[i] + (i + 1 - t) * padded[i + 1]) / n for i in range(n + 1)]
    return shares


def _blur(n: int) -> np.ndarray:
    """What the spline does to each wave's power. Where that is 0, its neighbours stand in."""
    power = np.abs(np.fft.fft(_spline(0.0), n)) ** 2
    return np.where(power < 1e-7, (np.roll(power, 1) + np.roll(power, -1)) / 2, power)
