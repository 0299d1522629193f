"""The temperature of the Langevin steps with inertia, and how to reverse them in time.

Only learning uses this module. No estimate depends on it.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jams.dynamics.inertia import Baoab
from jams.dynamics.repetition import Repeated, duration_of
from jams.dynamics.shared import Step, like
from jams.molecules.langevin import BOLTZMANN, Atoms, LangevinMiddle
from jams.problem import State


def innermost(step: Step) -> Any:
    return innermost(step.step) if isinstance(step, Repeated) else step


def has_inertia(step: Step) -> bool:
    return isinstance(innermost(step), Baoab | LangevinMiddle)


def memory_of(step: Step) -> float:
    """The number of steps in which friction damps the momentum."""
    return 1 / (float(innermost(step).friction) * (duration_of(step) or 1))


def heated(step: Any, factor: float) -> Step:
    if isinstance(step, Repeated):
        return eqx.tree_at(lambda x: x.step, step, heated(step.step, factor))
    if isinstance(step, Baoab):
        return eqx.tree_at(lambda x: x.beta, step, np.asarray(np.asarray(step.beta) / factor))
    return eqx.tree_at(lambda x: x.temperature, step, np.asarray(step.temperature * factor))


def turned(step: Step, x: State) -> State:
    """The time-reversed state, from which the chain retraces its past in distribution."""
    if isinstance(own := innermost(step), Baoab):
        return _with_momentum(x, jax.tree.map(jnp.negative, x[1]))
    # The velocities are half a step behind, and so those of the way back are half a step ahead.
    kick = own.dt * own.over_mass[0] * own.energy_and_forces(x.positions)[1]
    velocities = own.constrained(x.velocities + kick.astype(x.velocities.dtype), x.positions)
    return Atoms(x.positions, -velocities)


def shaken(step: Step, x: State, normals: PyTree[Array]) -> State:
    """The same positions with fresh thermal velocities. The normals have their shapes."""
    if isinstance(own := innermost(step), Baoab):
        mass = like("mass", own.mass, x[0])
        fresh = jax.tree.map(
            lambda z, m: (z * jnp.sqrt(m / own.beta)).astype(z.dtype), normals, mass
        )
        return _with_momentum(x, fresh)
    spread = jnp.sqrt(BOLTZMANN * own.temperature * own.over_mass[0]).astype(normals.dtype)
    return Atoms(x.positions, own.constrained(spread * normals, x.positions))


def _with_momentum(x: State, momentum: State) -> State:
    return jax.tree.unflatten(jax.tree.structure(x), jax.tree.leaves((x[0], momentum)))
