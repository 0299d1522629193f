"""The usual coordinates of a molecule, for levels, sets and pictures.

Each takes a state of `jams.dynamics.from_openmm`, or positions `[..., atoms, 3]`, and counts atoms
from 0. `box` is a periodic box: three lengths, or three edges in the form that OpenMM keeps them,
as from `system.getDefaultPeriodicBoxVectors()`. Angles are in radians.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jams.molecules.geometry import Vectors, cross, dot, in_md_units, nearest_image

__all__ = ["angle", "dihedral", "distance", "rmsd"]


def distance(x: Any, atoms: Any, box: Any = None) -> Array:
    """Between two atoms. `atoms` may have a row for each of several pairs."""
    (d,) = _links(x, atoms, 2, box)
    return jnp.sqrt(dot(d, d))


def angle(x: Any, atoms: Any, box: Any = None) -> Array:
    """At the second of three atoms, from 0 to π."""
    a, b = _links(x, atoms, 3, box)
    normal = cross(a, b)
    return jnp.arctan2(jnp.sqrt(dot(normal, normal)), -dot(a, b))


def dihedral(x: Any, atoms: Any, box: Any = None) -> Array:
    """Of four atoms, from -π to π, with IUPAC's sign. It is 0 if the outer two are on one side."""
    a, b, c = _links(x, atoms, 4, box)
    normal = cross(b, c)
    return jnp.arctan2(jnp.sqrt(dot(b, b)) * dot(a, normal), dot(cross(a, b), normal))


def rmsd(x: Any, reference: Any, atoms: Any = None, box: Any = None) -> Array:
    """The root mean square distance from `reference`, after the best shift and rotation.

    `atoms` picks the same ones from both. With a box, each must be within half of it from the one
    listed before it.
    """
    ours, theirs = _as_positions("x", x), _as_positions("reference", reference)
    if theirs.shape != ours.shape[-2:]:
        raise ValueError(f"reference must have shape {ours.shape[-2:]}; got {theirs.shape}.")
    chosen = _as_atoms(range(len(theirs)) if atoms is None else atoms, None, len(theirs))
    a, b = (_whole(y[..., chosen, :], _as_box(box)) for y in (ours, theirs))
    b = jnp.broadcast_to(b, a.shape)
    # Kabsch's rotation. It is at a minimum, so its own change adds nothing to a derivative.
    overlap = jnp.einsum("...ni,...nj->...ij", b, a, precision="highest")
    u, _, v = jnp.linalg.svd(jax.lax.stop_gradient(overlap))
    u = u.at[..., 2].multiply(jnp.sign(jnp.linalg.det(u) * jnp.linalg.det(v))[..., None])
    turned = jnp.einsum("...ni,...ij,...jk->...nk", b, u, v, precision="highest")
    return jnp.sqrt(((a - turned) ** 2).sum(axis=-1).mean(axis=-1))


def _links(x: Any, atoms: Any, n: int, box: Any) -> list[Vectors]:
    positions = jnp.moveaxis(_as_positions("x", x), -1, 0)
    chosen, box = _as_atoms(atoms, n, positions.shape[-1]), _as_box(box)
    points = [positions[..., chosen[..., i]] for i in range(n)]
    return [nearest_image(points[i + 1] - points[i], box) for i in range(n - 1)]


def _whole(x: Array, box: Any) -> Array:
    """In one piece, and about its centre."""
    if box is not None:
        steps = nearest_image(jnp.moveaxis(jnp.diff(x, axis=-2, prepend=x[..., :1, :]), -1, 0), box)
        x = jnp.moveaxis(steps, 0, -1).cumsum(axis=-2)
    return x - x.mean(axis=-2, keepdims=True)


def _as_positions(name: str, x: Any) -> Array:
    x = jnp.asarray(in_md_units(name, getattr(x, "positions", x), "nanometer"))
    if x.ndim < 2 or x.shape[-1] != 3:
        raise ValueError(f"{name} must have three numbers for each atom; got shape {x.shape}.")
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def _as_atoms(atoms: Any, n: int | None, n_atoms: int) -> np.ndarray:
    """JAX would take the last atom for one that is out of range."""
    chosen = np.asarray(atoms)
    fits = chosen.ndim == 1 if n is None else chosen.shape[-1:] == (n,)
    if not (fits and chosen.dtype.kind in "iu" and np.all((chosen >= 0) & (chosen < n_atoms))):
        raise ValueError(
            f"atoms must be {n or 'some'} numbers from 0 to {n_atoms - 1}; got {atoms}."
        )
    return chosen


def _as_box(box: Any) -> Any:
    if box is None:
        return None
    given = in_md_units("box", box, "nanometer")
    edges = jnp.asarray(given, float)
    known = not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(given))
    if edges.shape not in ((3,), (3, 3)) or (known and edges.ndim == 2 and np.triu(given, 1).any()):
        raise ValueError(
            "box must be three lengths, or three edges in rows with zeros above the diagonal; "
            f"got {box!r}."
        )
    return jnp.diag(edges) if edges.ndim == 1 else edges
