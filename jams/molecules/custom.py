"""Terms whose energy is a formula, and corrections from a map of two torsions."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jams.molecules.bonded import Angle, Dihedral, Term, arccos
from jams.molecules.expressions import Formula
from jams.molecules.geometry import Vectors, dot
from jams.molecules.links import Keep
from jams.molecules.nonbonded import faded, pair_slopes, pair_vectors


class CustomBonds(Term):
    energy: Formula

    def __call__(self, keep: Keep, *links: Vectors) -> tuple[Array, list[Vectors]]:
        (d,) = links
        r = jnp.sqrt(dot(d, d))
        energy, slope = self.energy.with_slope([r], {0: 1})
        return energy, [keep(lambda: jnp.where(r > 0, slope / r, 0))[None] * d]


class CustomAngles(Term):
    energy: Formula

    def __call__(self, keep: Keep, *links: Vectors) -> tuple[Array, list[Vectors]]:
        angle = Angle(keep, *links)
        energy, slope = self.energy.with_slope([arccos(angle.cos)], {0: 1})
        over_sin = lax.rsqrt((1 - angle.cos) * (1 + angle.cos))
        return energy, angle.slopes(keep(lambda: -slope * over_sin))


class CustomTorsions(Term):
    energy: Formula

    def __call__(self, keep: Keep, *links: Vectors) -> tuple[Array, list[Vectors]]:
        dihedral = Dihedral(keep, *links)
        energy, slope = self.energy.with_slope([keep(dihedral.radians)], {0: 1})
        return energy, dihedral.slopes(slope)


class TorsionMaps(Term):
    """CMAP: a periodic bicubic spline in two dihedrals, which have three links each."""

    patches: Any  # `[patches, 4, 4]`: the factors of the powers of both angles, highest first.
    first_patch: Any
    size: Any  # Of the term's map, along each angle.

    def __init__(self, maps: dict[int, np.ndarray], which: np.ndarray) -> None:
        # Imported here, since it would slow `import jams`.
        from scipy.interpolate import CubicSpline

        patches = []
        for energies in maps.values():
            knots, factors = np.arange(len(energies) + 1), np.pad(energies, (0, 1), "wrap")
            for axis in (0, 2):
                factors = CubicSpline(knots, factors, axis, "periodic").c
            patches.append(factors.transpose(3, 1, 2, 0).reshape(-1, 4, 4))
        firsts = dict(zip(maps, np.cumsum([0, *map(len, patches)]), strict=False))
        self.patches = np.concatenate(patches)
        self.first_patch = np.array([[firsts[i]] for i in which], np.int32)
        self.size = np.array([[len(maps[i])] for i in which], np.int32)

    def __call__(self, keep: Keep, *links: Vectors) -> tuple[Array, list[Vectors]]:
        dihedrals = Dihedral(keep, *links[:3]), Dihedral(keep, *links[3:])
        scale = self.size.astype(links[0].dtype) / (2 * math.pi)
        places = keep(lambda: [x.radians() * scale for x in dihedrals])
        i, j = (jnp.floor(x).astype(jnp.int32) % self.size for x in places)
        patch = keep(lambda: self.patches[self.first_patch + i * self.size + j])
        u, v = (x - jnp.floor(x) for x in places)
        along_v = [_cubic([patch[..., a, b] for b in range(4)], v) for a in range(4)]
        energy, by_u = _cubic([value for value, _ in along_v], u)
        by_v = _cubic([slope for _, slope in along_v], u)[0]
        return energy, [*dihedrals[0].slopes(scale * by_u), *dihedrals[1].slopes(scale * by_v)]


def _cubic(factors: list[Array], t: Array) -> tuple[Array, Array]:
    """Its value and its slope."""
    a, b, c, d = factors
    return ((a * t + b) * t + c) * t + d, (3 * a * t + 2 * b) * t + c


class ExternalField(eqx.Module):
    atoms: Any
    energy: Formula  # Of x, y and z.

    def __call__(self, keep: Keep, x: Vectors) -> tuple[Array, Vectors]:
        found = [self.energy.with_slope([*x[:, self.atoms]], {i: 1}) for i in range(3)]
        slopes = keep(lambda: jnp.stack([slope for _, slope in found]))
        return found[0][0], jnp.zeros_like(x).at[:, self.atoms].add(slopes)


class CustomPairs(eqx.Module):
    energy: Formula  # Of r.
    counts: Any  # `[atoms, atoms]`: how often each pair counts.
    box: Any = None
    cutoff: Any = None
    switch: Any = None

    def __call__(self, keep: Keep, x: Vectors) -> tuple[Array, Vectors]:
        d, square, counted = pair_vectors(x, self.counts > 0, self.box, self.cutoff)
        r, counts = jnp.sqrt(square), self.counts[..., None]
        energy, slope = self.energy.with_slope([r], {0: 1})
        energy, virial = faded(r, energy, -r * slope, self.switch, self.cutoff)
        over_r = keep(lambda: jnp.where(counted, -counts * virial / square, 0))
        energy = jnp.where(counted, counts * energy, 0).sum(axis=1) / 2
        return energy, pair_slopes(over_r, d, x, self.box)


class GeneralizedBorn(eqx.Module):
    """Each atom has a sum over the others, and values that follow from it, such as its Born radius.

    A mask says which pairs count for a formula.
    """

    summand: tuple[Formula, Any]  # Of r, with its mask.
    values: tuple[Formula, ...]  # Each is of the sum and of the values before it.
    of_atoms: tuple[Formula, ...]  # Energies, of the sum and all values.
    of_pairs: tuple[tuple[Formula, Any], ...]  # Of r, and of those of both atoms.
    box: Any = None
    cutoff: Any = None

    def __call__(self, keep: Keep, x: Vectors) -> tuple[Array, Vectors]:
        d, square, near = pair_vectors(x, ~np.eye(x.shape[1], dtype=bool), self.box, self.cutoff)
        r = keep(lambda: jnp.sqrt(square))

        def of_pairs(part: tuple[Formula, Any], values: list[Array], rates: Any) -> list[Array]:
            found = part[0].with_slope([r, *values], rates)
            return [jnp.where(near & part[1][..., None], y, 0) for y in found]

        summands, summands_by_r = (keep(lambda y=y: y) for y in of_pairs(self.summand, [], {0: 1}))  # type: ignore[misc]
        values, rates = keep(lambda: self._values(summands.sum(axis=1)))
        energy, by_sum, by_r = jnp.zeros_like(values[0]), jnp.zeros_like(values[0]), 0 * r
        for formula in self.of_atoms:
            own, slope = formula.with_slope(values, rates)
            energy, by_sum = energy + own, by_sum + slope
        both = [*(y[:, None] for y in values), *(y[None] for y in values)]
        for part in self.of_pairs:
            own, slope = of_pairs(part, both, {0: 1})
            of_first = of_pairs(part, both, {1 + i: y[:, None] for i, y in rates.items()})[1]
            energy, by_r = energy + own.sum(axis=1) / 2, by_r + slope
            by_sum += keep(lambda y=of_first: y).sum(axis=1)  # type: ignore[misc]
        through_sum = keep(lambda: by_sum)[:, None] * summands_by_r
        over_r = keep(lambda: (by_r + through_sum + through_sum.swapaxes(0, 1)) / r)
        return energy, pair_slopes(over_r, d, x, self.box)

    def _values(self, total: Array) -> tuple[list[Array], dict[int, Array]]:
        """Also their slopes by the sum."""
        values, rates = [total], {0: jnp.ones_like(total)}
        for formula in self.values:
            value, rates[len(rates)] = formula.with_slope(values, dict(rates))
            values.append(value)
        return values, rates
