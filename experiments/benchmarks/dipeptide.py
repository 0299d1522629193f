"""`jams.estimate_time` on alanine dipeptide, from φ alone, there and back.

    python -m experiments.benchmarks.dipeptide [--temperature 300] [--keys 0 1 2] [--back]
    python -m experiments.benchmarks.dipeptide --free-energy

The time from A to B over the time back is the odds of the two basins at equilibrium. The second
command finds those odds in OpenMM, without jams.
"""

import argparse
import dataclasses
import math
from pathlib import Path
from typing import Any

import jax
import numpy as np
import openmm
from openmm import app, unit

import jams
from experiments import tables
from notebooks import dipeptide

_TIME_STEPS = 20  # In a step of the chain.
_GRID, _BLOCKS = 48, 10


def molecule() -> tuple[app.PDBFile, openmm.System]:
    pdb = app.PDBFile(str(Path(dipeptide.__file__).with_suffix(".pdb")))
    return pdb, app.ForceField("amber14-all.xml").createSystem(pdb.topology)


def simulation(system: openmm.System, positions: Any, temperature: float) -> app.Simulation:
    integrator = openmm.LangevinMiddleIntegrator(temperature, 5, 0.001)
    integrator.setRandomNumberSeed(1)
    platform = openmm.Platform.getPlatformByName("Reference")
    made = app.Simulation(molecule()[0].topology, system, integrator, platform)
    made.context.setPositions(positions)
    return made


def positions_of(moving: app.Simulation) -> np.ndarray:
    state = moving.context.getState(getPositions=True)
    return state.getPositions(asNumpy=True).value_in_unit(unit.nanometer)


def way_back(temperature: float) -> jams.Problem:
    """It starts where a spring has pulled φ to 65°, and then let go."""
    pdb, system = molecule()
    spring = openmm.CustomTorsionForce(f"-stiffness * cos(theta - {math.radians(65)})")
    spring.addGlobalParameter("stiffness", 200)
    spring.addTorsion(*dipeptide.PHI)
    system.addForce(spring)
    pulled = simulation(system, pdb.positions, temperature)
    pulled.step(20_000)
    pulled.context.setParameter("stiffness", 0)
    pulled.minimizeEnergy()
    step, x0 = jams.dynamics.from_openmm(
        molecule()[1],
        positions_of(pulled),
        temperature=temperature,
        friction=5,
        dt=0.001,
        n_steps=_TIME_STEPS,
    )
    there = dipeptide.problem(temperature)
    return jams.Problem(step, x0, lambda x: -there.level(x), there.in_b, there.in_a)


def odds(temperature: float, nanoseconds: float = 8.0) -> tuple[float, float]:
    """Of A's basin against B's, and their relative error.

    Metadynamics fills both basins. Its bias is then frozen, and taken out of a long run's weights.
    """
    pdb, system = molecule()
    variables = []
    for atoms in (dipeptide.PHI, dipeptide.PSI):
        angle = openmm.CustomTorsionForce("theta")
        angle.addTorsion(*atoms)
        variables.append(app.BiasVariable(angle, -math.pi, math.pi, 0.35, True, _GRID))
    filling = app.Metadynamics(system, variables, temperature, 8.0, 1.2, 200)
    biased = simulation(system, pdb.positions, temperature)
    filling.step(biased, 1_000_000)
    group = {system.getForces()[-1].getForceGroup()}
    heat = (unit.MOLAR_GAS_CONSTANT_R * temperature * unit.kelvin).in_units_of(
        unit.kilojoule_per_mole
    )
    looks, biases = [], []
    for _ in range(_BLOCKS * round(nanoseconds * 5000 / _BLOCKS)):
        biased.step(200)
        looks.append(positions_of(biased))
        biases.append(biased.context.getState(getEnergy=True, groups=group).getPotentialEnergy())
    weights = np.exp([(x - biases[0]) / heat for x in biases])
    phi = np.degrees(jams.coordinates.dihedral(np.array(looks), dipeptide.PHI))
    near_b = (phi > 0) & (phi < 125)  # Between the two barriers.
    a, b = (np.reshape(weights * x, (_BLOCKS, -1)).sum(axis=1) for x in (~near_b, near_b))
    return a.sum() / b.sum(), np.std(a / a.mean() - b / b.mean(), ddof=1) / math.sqrt(_BLOCKS)


def in_solvent(temperature: float) -> jams.Problem:
    """As in notebook 7: with GBn2, constraints on the bonds to hydrogen, and time steps of 2 fs."""
    pdb, field = molecule()[0], app.ForceField("amber14-all.xml", "implicit/gbn2.xml")
    system = field.createSystem(pdb.topology, constraints=app.HBonds)
    step, x0 = jams.dynamics.from_openmm(
        system, pdb.positions, temperature=temperature, friction=5, dt=0.002, n_steps=10
    )
    level = dipeptide.level
    return jams.Problem(step, x0, level, lambda x: level(x) < 45, lambda x: level(x) > 160)


def direct_time(problem: jams.Problem, n_paths: int) -> str:
    """Plain paths from x0 that go on through A."""
    plain = dataclasses.replace(problem, in_a=lambda x: False, z_max=-math.inf)
    steps = {"steps": jams.observables.duration()}
    runs = jams.study(jax.random.key(0), plain, n_rep=2, n_runs=n_paths // 2, observables=steps)
    found = runs.summary.observables["steps"]
    return f"{0.02 * found.mean:.3g} ± {0.02 * found.std_error:.2g} ps"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--temperature", type=float, default=300.0)
    parser.add_argument("--keys", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--back", action="store_true")
    parser.add_argument("--free-energy", action="store_true")
    parser.add_argument("--solvent", action="store_true", help="take the implicit solvent GBn2")
    parser.add_argument("--direct", type=int, metavar="N", help="simulate N transitions instead")
    options = parser.parse_args()
    if options.free_energy:
        print("odds of A against B: {:.3g} ± {:.0%}".format(*odds(options.temperature)))
        return
    make = way_back if options.back else in_solvent if options.solvent else dipeptide.problem
    problem = make(options.temperature)
    if options.direct:
        print(direct_time(problem, options.direct))
        return
    tables.header("key", "time, ps", "95% interval", "steps", "minutes", "warnings")
    for seed in options.keys:
        answer = jams.estimate_time(jax.random.key(seed), problem, target_error=0.2)
        tables.row(
            seed,
            f"{answer.time:.3g} ± {answer.relative_error:.0%}",
            "{:.3g} to {:.3g}".format(*answer.interval),
            f"{answer.n_steps:.2g}",
            f"{answer.seconds / 60:.1f}",
            " ".join(answer.warnings),
        )


if __name__ == "__main__":
    main()
