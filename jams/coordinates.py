"""The usual coordinates of a molecule, for levels, sets and pictures.

Each function takes a state from `jams.dynamics.from_openmm`, or positions of shape `[..., atoms,
3]`. Atoms are numbered from 0, and angles are in radians. `box` is a periodic box, given as three
lengths or as OpenMM's three edge vectors, such as those from
`system.getDefaultPeriodicBoxVectors()`. For NumPy arrays, the functions compute in NumPy.
"""

import sys
from typing import Any

import numpy as np

from jams.molecules.geometry import Vectors, cross, dot, in_md_units, library_of, shortest_image

__all__ = ["angle", "dihedral", "distance", "rmsd"]


def distance(x: Any, atoms: Any, box: Any = None) -> Any:
    """The distance between two atoms. For several pairs, give `atoms` a row for each."""
    (d,) = _links(x, atoms, 2, box)
    return library_of(d).sqrt(dot(d, d))


def angle(x: Any, atoms: Any, box: Any = None) -> Any:
    """The angle at the second of three atoms, from 0 to π."""
    a, b = _links(x, atoms, 3, box)
    normal, library = cross(a, b), library_of(a)
    return library.arctan2(library.sqrt(dot(normal, normal)), -dot(a, b))


def dihedral(x: Any, atoms: Any, box: Any = None) -> Any:
    """The dihedral angle of four atoms, from -π to π, with IUPAC's sign.

    It is 0 for a cis arrangement.
    """
    a, b, c = _links(x, atoms, 4, box)
    normal, library = cross(b, c), library_of(a)
    return library.arctan2(library.sqrt(dot(b, b)) * dot(a, normal), dot(cross(a, b), normal))


def rmsd(x: Any, reference: Any, atoms: Any = None, box: Any = None) -> Any:
    """The root mean square deviation from `reference`, after the best translation and rotation.

    `atoms` selects the same atoms from both. With a box, each of them must be within half a box of
    the one that is listed before it.
    """
    ours, theirs = _as_positions("x", x), _as_positions("reference", reference)
    if theirs.shape != ours.shape[-2:]:
        raise ValueError(f"reference must have shape {ours.shape[-2:]}; got {theirs.shape}.")
    chosen = _as_atoms(range(len(theirs)) if atoms is None else atoms, None, len(theirs))
    a, b = (_whole(y[..., chosen, :], _as_box(box)) for y in (ours, theirs))
    library = library_of(a, b)
    b, exact = library.broadcast_to(b, a.shape), {} if library is np else {"precision": "highest"}
    # Kabsch's rotation. It is at a minimum, so its own change adds nothing to a derivative.
    overlap = library.einsum("...ni,...nj->...ij", b, a, **exact)
    u, _, v = library.linalg.svd(
        overlap if library is np else sys.modules["jax"].lax.stop_gradient(overlap)
    )
    sign = library.sign(library.linalg.det(u) * library.linalg.det(v))[..., None, None]
    u = library.concatenate([u[..., :2], sign * u[..., 2:]], axis=-1)
    turned = library.einsum("...ni,...ij,...jk->...nk", b, u, v, **exact)
    return library.sqrt(((a - turned) ** 2).sum(axis=-1).mean(axis=-1))


def _links(x: Any, atoms: Any, n: int, box: Any) -> list[Vectors]:
    positions = _as_positions("x", x)
    positions = library_of(positions).moveaxis(positions, -1, 0)
    chosen, box = _as_atoms(atoms, n, positions.shape[-1]), _as_box(box)
    points = [positions[..., chosen[..., i]] for i in range(n)]
    return [shortest_image(points[i + 1] - points[i], box) for i in range(n - 1)]


def _whole(x: Any, box: Any) -> Any:
    """The positions, unwrapped into one piece and centred."""
    if box is not None:
        library = library_of(x, box)
        steps = library.moveaxis(library.diff(x, axis=-2, prepend=x[..., :1, :]), -1, 0)
        x = library.moveaxis(shortest_image(steps, box), 0, -1).cumsum(axis=-2)
    return x - x.mean(axis=-2, keepdims=True)


def _as_positions(name: str, x: Any) -> Any:
    x = _as_array(in_md_units(name, getattr(x, "positions", x), "nanometer"))
    if x.ndim < 2 or x.shape[-1] != 3:
        raise ValueError(f"{name} must have three numbers for each atom; got shape {x.shape}.")
    return x.astype(float) if x.dtype.kind in "biu" else x


def _as_atoms(atoms: Any, n: int | None, n_atoms: int) -> np.ndarray:
    """Check the indices. JAX would silently use the last atom for one that is out of range."""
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
    edges = _as_array(in_md_units("box", box, "nanometer")).astype(float)
    traced = isinstance(edges, getattr(sys.modules.get("jax.core"), "Tracer", ()))
    slanted_wrongly = not traced and edges.ndim == 2 and np.triu(edges, 1).any()
    if edges.shape not in ((3,), (3, 3)) or slanted_wrongly:
        raise ValueError(
            "box must be three lengths, or three edges in rows with zeros above the diagonal; "
            f"got {box!r}."
        )
    return library_of(edges).diag(edges) if edges.ndim == 1 else edges


def _as_array(x: Any) -> Any:
    """Lists may hold JAX's arrays at any depth."""
    if not isinstance(x, list | tuple):
        return library_of(x).asarray(x)
    parts = [*map(_as_array, x)]
    return library_of(*parts).asarray(parts)
