"""The Langevin middle scheme (Zhang et al., 2019), for many replicas side by side."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jams.engine import GaussianStep, once
from jams.molecules.constraints import Clusters, Frame
from jams.molecules.field import Field
from jams.molecules.geometry import Vectors
from jams.molecules.links import FEW_ATOMS, Keep

BOLTZMANN = 0.00831446261815324  # In kJ/mol / K.


class Atoms(NamedTuple):
    """In nm and nm/ps. As in OpenMM, the velocities are half a step behind."""

    positions: Float[Array, "atoms 3"]
    velocities: Float[Array, "atoms 3"]


class LangevinMiddle(GaussianStep):
    field: Field
    clusters: tuple[Clusters, ...]
    over_mass: Any  # `[1, atoms, 1]`. It is 0 for an atom that never moves.
    mass_share: Any  # The same shape, or None if the centre of mass may move.
    temperature: Any
    friction: Any
    dt: Any

    def noise_like(self, x: Any) -> jax.ShapeDtypeStruct:
        shape = (self.over_mass.shape[1], 3)
        if not isinstance(x, Atoms) or {part.shape for part in x} != {shape}:
            raise ValueError(
                f"The state must be the x0 of from_openmm, with arrays of shape {shape}. For "
                "another start, use x0._replace(positions=..., velocities=...)."
            )
        return jax.ShapeDtypeStruct(shape, x.positions.dtype)

    def apply(self, x: Atoms, normals: Array) -> Atoms:
        return Atoms(*_side_by_side(_step, self._as(normals.dtype), *x, normals))

    def energy_and_forces(self, positions: Array) -> tuple[Array, Array]:
        energy, forces = self._as(positions.dtype).field(_at_once, positions.T[..., None])
        return energy[0], forces[..., 0].T

    def constrained(self, velocities: Array, positions: Array) -> Array:
        """The velocities without any motion along the constraints, or of the centre of mass."""
        own, (x, v) = self._as(positions.dtype), (y.T[..., None] for y in (positions, velocities))
        frames = [clusters.frame(_at_once, x) for clusters in own.clusters]
        return _without_drift(own, _along_constraints(own, frames, v))[..., 0].T

    def _as(self, dtype: Any) -> "LangevinMiddle":
        return jax.tree.map(
            lambda x: jnp.asarray(x, dtype if eqx.is_inexact_array(x) else None), self
        )


def _step(keep: Keep, own: LangevinMiddle, x: Vectors, v: Vectors, normals: Vectors) -> Any:
    frames = [clusters.frame(keep, x) for clusters in own.clusters]
    v = _without_drift(own, v) + own.dt * own.over_mass * own.field(keep, x)[1]
    v = keep(lambda: _along_constraints(own, frames, v))
    lost = -jnp.expm1(-own.friction * own.dt)
    spread = jnp.sqrt(lost * (2 - lost) * BOLTZMANN * own.temperature) * jnp.sqrt(own.over_mass)
    after = v - lost * v + spread * normals
    shift = own.dt / 2 * (v + after)
    for clusters, frame in zip(own.clusters, frames, strict=True):
        correction = own.over_mass * clusters.correction(frame, shift)
        shift, after = shift + correction, after + correction / own.dt
    return x + shift, after


def _without_drift(own: LangevinMiddle, v: Vectors) -> Vectors:
    if own.mass_share is not None:
        v = v - (own.mass_share * v).sum(axis=1, keepdims=True)
    return jnp.where(own.over_mass > 0, v, 0)


def _along_constraints(own: LangevinMiddle, frames: list[Frame], v: Vectors) -> Vectors:
    for clusters, frame in zip(own.clusters, frames, strict=True):
        v = v + own.over_mass * clusters.impulse(frame, v)
    return v


def _at_once(function: Callable[[], Any]) -> Any:
    return function()


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _side_by_side(function: Callable[..., Any], own: Any, *arrays: Array) -> Any:
    """`function` for one replica. Under `vmap` it gets all of them, on its arrays' last axis."""

    @jax.custom_batching.custom_vmap
    def one(own: Any, *arrays: Array) -> Any:
        return _alone(function, _at_once, own, *arrays)

    @one.def_vmap
    def many(n: int, mapped: Any, own: Any, *arrays: Array) -> Any:
        if any(jax.tree.leaves(mapped[0])):  # As in a sweep of temperatures.
            axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, tuple(mapped))
            return jax.vmap(functools.partial(_alone, function, _at_once), axes)(own, *arrays), (
                True,
            ) * 2
        rows = [jnp.broadcast_to(x, (n, *x.shape[-2:])) for x in arrays]
        if rows[0].shape[1] > FEW_ATOMS and jax.default_backend() == "cpu":
            return lax.map(lambda row: _alone(function, once, own, *row), rows), (True,) * 2
        found = function(once, own, *once(lambda: [x.T for x in rows]))
        return tuple(x.T for x in found), (True,) * 2

    return one(own, *arrays)


@_side_by_side.defjvp
def _derivative(function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """JAX cannot reverse a custom rule for `vmap`, so derivatives use the plain function."""
    return jax.jvp(functools.partial(_alone, function, _at_once), primals, tangents)


def _alone(function: Callable[..., Any], keep: Keep, own: Any, *arrays: Array) -> Any:
    return tuple(x[..., 0].T for x in function(keep, own, *(x.T[..., None] for x in arrays)))
