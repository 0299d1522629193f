"""The features of a state for a learned level.

They work in JAX and in NumPy, either of which is `xp`.

Saved levels depend on these functions, so their results must not change.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jams.common.types import PlainState
from jams.remote.plain import numbers_in

_MOMENT = 0.002  # In ps. A torsion's rate is its change over this time.
# In distances between neighbours: how far the quickest atom moves for the level's rate, and how
# far a neighbour may be.
_NUDGE, _SHELL = 0.005, 1.25
_NEXT, _LAST = np.array([1, 2, 0]), np.array([2, 0, 1])


class MoleculeFeatures(NamedTuple):
    """Features of a molecule that do not change when it is translated or rotated.

    They are the positions and velocities of `atoms`, along the axes that the three atoms of `frame`
    span, and the cosine, sine and rate of each torsion. The indices in those two tables refer to
    `atoms`.
    """

    atoms: Any
    frame: Any
    torsions: Any

    def __call__(self, xp: Any, state: PlainState) -> Any:
        return molecule_features(xp, *self, state)


def molecule_features(xp: Any, atoms: Any, frame: Any, torsions: Any, state: PlainState) -> Any:
    x, v = xp.asarray(state.positions)[atoms], xp.asarray(state.velocities)[atoms]
    x, v = x - x[frame[0]][None], v - v.mean(axis=0, keepdims=True)
    first = _unit(xp, x[frame[1]])
    third = _unit(xp, _cross(xp, first, x[frame[2]]))
    axes = xp.stack([first, _cross(xp, third, first), third])
    local = [(y[:, None] * axes[None]).sum(axis=-1).ravel() for y in (x, v)]
    (cos, sin), (next_cos, next_sin) = (_torsions(xp, y, torsions) for y in (x, x + _MOMENT * v))
    return xp.concatenate([*local, cos, sin, (cos * next_sin - sin * next_cos) / _MOMENT])


def _torsions(xp: Any, x: Any, torsions: Any) -> tuple[Any, Any]:
    a, b, c = (x[torsions[:, i + 1]] - x[torsions[:, i]] for i in range(3))
    near, far = _unit(xp, _cross(xp, a, b)), _unit(xp, _cross(xp, b, c))
    return (near * far).sum(axis=-1), (_cross(xp, near, far) * _unit(xp, b)).sum(axis=-1)


def _cross(xp: Any, a: Any, b: Any) -> Any:
    """For a few vectors, NumPy's own takes five times as long."""
    if xp is not np:
        return xp.cross(a, b)
    return a.take(_NEXT, -1) * b.take(_LAST, -1) - a.take(_LAST, -1) * b.take(_NEXT, -1)


def _unit(xp: Any, x: Any) -> Any:
    return x / xp.sqrt((x * x).sum(axis=-1, keepdims=True) + 1e-12)


class SiteFeatures(NamedTuple):
    """For an event that a few atoms make among many, such as a hop or a parting of ions.

    They are the given level and its rate and, for each of those `atoms`, its squared speed, its
    number of neighbours, how hard they press on it, and the rates of those two. All are the same
    for sites and directions that are equivalent by symmetry.
    """

    atoms: Any
    spacing: Any  # From each of them to its nearest neighbours.
    edges: Any  # Of the periodic box, in rows. They are 0 where it is not periodic.
    inverse: Any
    level: Callable[[PlainState], Any]

    def __call__(self, xp: Any, state: PlainState) -> Any:
        x, v = map(xp.asarray, motion_of(state))
        moment = _NUDGE * self.spacing.min() / xp.sqrt((v * v).sum(axis=1).max() + 1e-30)
        now, soon = (self.level(y) for y in (state, moved_to(state, x + moment * v)))
        d, dv = (y[None] - y[self.atoms][:, None] for y in (x, v))
        d -= xp.round(d @ self.inverse) @ self.edges
        is_other = xp.arange(len(x))[None] != self.atoms[:, None]
        r = xp.where(is_other, xp.sqrt((d * d).sum(axis=-1)) / self.spacing[:, None], 100)
        rate = (d * dv).sum(axis=-1) / (r * self.spacing[:, None] ** 2)
        near, pressure = 1 / (1 + (r / _SHELL) ** 12), xp.exp(6 * (1 - r))
        sums = (near, near * (1 - near) * rate / r, pressure, pressure * rate)
        own = [(v[self.atoms] ** 2).sum(axis=1), *(y.sum(axis=1) for y in sums)]
        return xp.concatenate([xp.asarray([now, (soon - now) / moment], x.dtype), *own])


def has_atoms(state: PlainState) -> bool:
    """Whether it is ASE's `Atoms`, or a state of either `from_openmm`."""
    package = type(state).__module__.partition(".")[0]
    return hasattr(state, "get_velocities") or (package == "jams" and hasattr(state, "velocities"))


def motion_of(state: PlainState) -> tuple[Any, Any]:
    is_ase = hasattr(state, "get_velocities")
    return state.positions, state.get_velocities() if is_ase else state.velocities


def moved_to(state: PlainState, positions: Any) -> PlainState:
    if hasattr(state, "_replace"):
        return state._replace(positions=positions)
    moved = state.copy()
    moved.positions = positions
    return moved


class Encoder(NamedTuple):
    """The features of an external problem's state, as a vector of a fixed size.

    Without a function they are the state's numbers, cut or padded if it has grown or shrunk.
    """

    function: Callable[[PlainState], Any] | None
    size: int

    def __call__(self, state: PlainState) -> NDArray:
        found = numbers_in(state if self.function is None else self.function(state))
        if len(found) == self.size:
            return found
        if self.function is not None:
            raise ValueError(
                f"features must give the same count of numbers for every state; got {self.size} "
                f"for x0 and {len(found)} for a later state."
            )
        return np.pad(found, (0, self.size))[: self.size]


Tables = MoleculeFeatures | SiteFeatures
