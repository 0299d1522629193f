"""A molecule that OpenMM describes, stepped by JAX."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jams.common.arguments import as_count, as_scalar
from jams.common.progress import Progress
from jams.dynamics.repetition import repeated
from jams.dynamics.shared import Step
from jams.engine import run_now
from jams.molecules.constraints import clusters_of
from jams.molecules.conversion import converted
from jams.molecules.geometry import in_md_units
from jams.molecules.langevin import BOLTZMANN, Atoms, LangevinMiddle

_JITTER, _TOLERANCE = 0.002, 2e-3


def from_openmm(
    system: Any, positions: Any, *, temperature: Any, friction: Any, dt: Any, n_steps: int = 1
) -> tuple[Step, Atoms]:
    """Langevin dynamics of an OpenMM `System`, by the scheme of its `LangevinMiddleIntegrator`.

    Numbers are in OpenMM's units, or are quantities of `openmm.unit`.

    Args:
        system: It may have the forces of Amber and CHARMM, with PME or implicit solvent, custom
            forces for restraints, and constraints. docs/molecules.md lists them; any other is
            refused.
        positions: In nm, a row for each atom. Minimize their energy first.
        temperature: In K.
        friction: In 1/ps.
        dt: In ps.
        n_steps: How many time steps make one step of the chain.

    Returns:
        The step, and a start with `positions` and with thermal `velocities` from a fixed seed.

    Raises:
        ValueError: If the energy or the forces do not agree with OpenMM's.
    """
    units = {"temperature": "kelvin", "friction": "1/picosecond", "dt": "picosecond"}
    numbers = [
        as_scalar(name, in_md_units(name, value, units[name]), positive=True)
        for name, value in zip(units, (temperature, friction, dt), strict=True)
    ]
    n_steps, molecule = as_count("n_steps", n_steps), converted(system)
    masses, context = molecule.masses, molecule.context
    context.setPositions(_as_positions(positions, len(masses)))
    context.applyConstraints(1e-8)
    x = _state_of(context)[0]
    over_mass = np.divide(1, masses, out=np.zeros_like(masses), where=masses > 0)
    step = LangevinMiddle(
        molecule.field,
        clusters_of(molecule.constraints, over_mass),
        over_mass[None, :, None],
        (masses / masses.sum())[None, :, None] if molecule.stays else None,
        *numbers,
    )
    rng = np.random.default_rng(0)
    unit_velocities = np.sqrt(BOLTZMANN * over_mass)[:, None] * rng.normal(size=x.shape)
    # At a minimum all forces are near 0, and would agree even if they were wrong.
    places = np.stack([x, x + _JITTER * rng.normal(size=x.shape)])
    known = eqx.tree_at(lambda s: (s.temperature, s.friction, s.dt), step, (np.ones(()),) * 3)
    with jax.ensure_compile_time_eval():
        arrays = (jnp.asarray(places, float), jnp.asarray(unit_velocities, float))
    with Progress("checking the forces"):
        energies, forces, velocities = run_now(_at_the_start, (known, *arrays))
    for place, energy, force in zip(places, energies, forces, strict=True):
        context.setPositions(place)
        _check(float(energy), force, *_state_of(context)[1:])
    if not np.isfinite(velocities).all():
        raise ValueError("system has constraints that depend on one another. Try HBonds.")
    x0 = Atoms(jnp.asarray(x, float), jnp.sqrt(jnp.asarray(numbers[0], float)) * velocities)
    return (step if n_steps == 1 else repeated(step, n_steps)), x0


def _at_the_start(asked: tuple[LangevinMiddle, jax.Array, jax.Array]) -> Any:
    step, places, velocities = asked
    return *jax.lax.map(step.energy_and_forces, places), step.constrained(velocities, places[0])


def _as_positions(positions: Any, n_atoms: int) -> np.ndarray:
    wrong = f"positions must be finite, with three numbers for each of the system's {n_atoms} atoms"
    positions = in_md_units("positions", positions, "nanometer")
    try:
        x = np.array(positions, np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{wrong}, such as pdb.positions; got {type(positions)}.") from error
    if x.shape != (n_atoms, 3) or not np.isfinite(x).all():
        raise ValueError(f"{wrong}; got shape {x.shape}.")
    return x


def _state_of(context: Any) -> tuple[np.ndarray, float, np.ndarray]:
    state = context.getState(getPositions=True, getEnergy=True, getForces=True)
    parts = state.getPositions(asNumpy=True), state.getPotentialEnergy(), state.getForces(True)
    positions, energy, forces = (part.value_in_unit(part.unit) for part in parts)
    return np.array(positions), float(energy), np.array(forces)


def _check(energy: float, forces: np.ndarray, true_energy: float, true_forces: np.ndarray) -> None:
    """The tolerances allow for float32. They are in kJ/mol for each atom, and in kJ/mol/nm."""
    if not np.isfinite(true_energy):
        raise ValueError("positions have no finite energy. Check that no two atoms coincide.")
    sizes, errors = (np.linalg.norm(f, axis=1) for f in (true_forces, forces - true_forces))
    agree = abs(energy - true_energy) <= _TOLERANCE * len(forces) + 1e-4 * abs(true_energy)
    if not (agree and np.all(errors <= _TOLERANCE * (sizes + np.median(sizes)) + 2)):
        raise ValueError(
            f"jams does not reproduce system at these positions: the energy is {energy:.8g} here "
            f"and {true_energy:.8g} in OpenMM, and the force on atom {np.argmax(errors)} is off by "
            f"{errors.max():.3g}. Check that positions are in nm and near the origin, minimize "
            'their energy, or call jax.config.update("jax_enable_x64", True) first.'
        )
