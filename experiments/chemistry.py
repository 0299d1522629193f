"""Transition times from simulators outside JAX, each from its first obvious level.

python -m experiments.chemistry well dipeptide adatom ions [--keys 0 1]
python -m experiments.chemistry adatom ions --reference
"""

import argparse
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

import jams
from experiments import tables
from jams.coordinates import dihedral, distance

_PDB = Path(__file__).parents[1] / "notebooks" / "dipeptide.pdb"
_EDGE = 1.535  # Of the ions' box, in nm.
_N_PATHS = 150  # In the ions' reference. Their times spread about as widely as their mean.


def well(beta: float = 14.0, friction: float = 0.1, dt: float = 0.1) -> Any:
    """The double well of docs/times.md, with its BAOAB step in plain Python."""
    kept = math.exp(-friction * dt)
    spread = math.sqrt((1 - kept**2) / beta)

    def step(rng: np.random.Generator, state: tuple[float, float]) -> tuple[float, float]:
        x, p = state
        p -= dt / 2 * 4 * x * (x * x - 1)
        x += dt / 2 * p
        p = kept * p + spread * rng.standard_normal()
        x += dt / 2 * p
        return x, p - dt / 2 * 4 * x * (x * x - 1)

    sets = (lambda s: s[0] < -0.9, lambda s: s[0] > 0.9)
    return jams.external_problem(step, (-1.0, 0.0), lambda s: s[0], *sets)


def _simulation(topology: Any, system: Any, positions: Any, *settings: Any) -> Any:
    """The settings are the platform, the friction and the time step."""
    import openmm
    from openmm import app

    platform = openmm.Platform.getPlatformByName(settings[0])
    integrator = openmm.LangevinMiddleIntegrator(300, *settings[1:])
    simulation = app.Simulation(topology, system, integrator, platform)
    simulation.context.setPositions(positions)
    return simulation


def dipeptide() -> Any:
    """In vacuum at 300 K. For so few atoms, OpenMM's `Reference` platform is its fastest."""
    from openmm import app

    pdb = app.PDBFile(str(_PDB))
    system = app.ForceField("amber14-all.xml").createSystem(pdb.topology)
    simulation = _simulation(pdb.topology, system, pdb.positions, "Reference", 5, 0.001)
    step, x0 = jams.external.from_openmm(simulation, n_steps=20)

    def level(x: Any) -> float:
        return abs((math.degrees(dihedral(x, (4, 6, 8, 14))) + 110 + 180) % 360 - 180)

    return jams.external_problem(step, x0, level, lambda x: level(x) < 45, lambda x: level(x) > 160)


def slab(calculator: Callable[[], Any] | None = None) -> Any:
    """Cu(100), three layers of nine atoms with the lowest fixed, and an adatom at rest on it."""
    from ase.build import add_adsorbate, fcc100
    from ase.calculators.emt import EMT
    from ase.constraints import FixAtoms
    from ase.optimize import BFGS

    atoms = fcc100("Cu", (3, 3, 3), a=3.59, vacuum=6)
    add_adsorbate(atoms, "Cu", 1.6, "hollow")
    atoms.set_constraint(FixAtoms(mask=atoms.get_tags() == 3))
    atoms.calc = (calculator or EMT)()
    BFGS(atoms, logfile=None).run(fmax=1e-3)
    return atoms


def adatom(calculator: Callable[[], Any] | None = None, friction: float = 0.002) -> Any:
    """At 500 K, until it is 2 Å from its site along the surface. The next site is at 2.54 Å."""
    from ase import units
    from ase.md.langevin import Langevin

    def dynamics() -> Any:
        settings: Any = {"temperature_K": 500, "friction": friction / units.fs, "fixcm": False}
        return Langevin(slab(calculator), 10 * units.fs, **settings)

    step, x0 = jams.external.from_ase(dynamics, n_steps=4)
    site = x0.positions[-1, :2].copy()

    def level(atoms: Any) -> float:
        return float(np.linalg.norm(atoms.positions[-1, :2] - site))

    return jams.external_problem(step, x0, level, lambda x: level(x) < 0.3, lambda x: level(x) > 2)


def harmonic_time(temperature: float = 500.0) -> tuple[float, float]:
    """Of the adatom's hop over any of its four bridges, in ps, by Vineyard (1957). Also the
    barrier in eV.
    """
    from ase import units
    from ase.constraints import FixedPlane
    from ase.optimize import BFGS

    minimum, saddle = slab(), slab()
    fixed = saddle.constraints
    saddle.positions[-1] += [saddle.cell[0, 0] / 6, 0, 0.3]
    saddle.set_constraint([*fixed, FixedPlane(len(saddle) - 1, [1, 0, 0])])
    BFGS(saddle, logfile=None).run(fmax=1e-3)
    saddle.set_constraint(fixed)
    free = np.flatnonzero((minimum.get_tags() != 3).repeat(3))

    def log_frequencies(atoms: Any) -> np.ndarray:
        x, hessian = atoms.get_positions(), []
        for shift in 0.005 * np.eye(x.size)[free].reshape(-1, *x.shape):
            forces = []
            for positions in (x - shift, x + shift):
                atoms.positions = positions
                forces.append(atoms.get_forces().ravel()[free])
            hessian.append((forces[0] - forces[1]) / 0.01)
        atoms.positions = x
        squares = np.linalg.eigvalsh((np.array(hessian) + np.array(hessian).T) / 2)
        return np.log(squares[squares > 0] / atoms.get_masses()[0]) / 2

    barrier = saddle.get_potential_energy() - minimum.get_potential_energy()
    stable, across = log_frequencies(minimum), log_frequencies(saddle)
    assert len(stable) == len(free) == len(across) + 1
    log_rate = stable.sum() - across.sum() - barrier / (units.kB * temperature)
    return 2 * math.pi / 4 / math.exp(log_rate) / (1000 * units.fs), barrier


def ions_in_contact() -> Any:
    """Na+ and Cl- among 117 waters, with PME. A spring holds them while the water settles."""
    import openmm
    from openmm import app

    field, topology = app.ForceField("amber14/tip3p.xml"), app.Topology()
    for name in ("Na", "Cl"):
        residue = topology.addResidue(name.upper(), topology.addChain())
        topology.addAtom(name, app.Element.getBySymbol(name), residue)
    pair = [openmm.Vec3(0, 0, 0), openmm.Vec3(0.27, 0, 0)] * openmm.unit.nanometer
    modeller = app.Modeller(topology, pair)
    modeller.addSolvent(field, numAdded=117, neutralize=False)
    modeller.topology.setUnitCellDimensions([_EDGE] * 3)
    system = field.createSystem(modeller.topology, app.PME, 0.75, app.HBonds)
    system.addForce(spring := openmm.CustomBondForce("stiffness * (r - 0.27)^2"))
    spring.addGlobalParameter("stiffness", 1e4)
    spring.addBond(0, 1)
    held = _simulation(modeller.topology, system, modeller.positions, "CPU", 1, 0.002)
    held.minimizeEnergy(maxIterations=200)
    held.context.setVelocitiesToTemperature(300)
    held.step(4000)
    state = held.context.getState(getPositions=True, getVelocities=True)
    system = field.createSystem(modeller.topology, app.PME, 0.75, app.HBonds)
    simulation = _simulation(modeller.topology, system, state.getPositions(), "CPU", 1, 0.002)
    simulation.context.setVelocities(state.getVelocities())
    return simulation


def _apart(positions: np.ndarray) -> float:
    return float(distance(positions, (0, 1), box=np.eye(3) * _EDGE))


def ions() -> Any:
    """From contact, until two layers of water part them."""
    step, x0 = jams.external.from_openmm(ions_in_contact(), n_steps=25)

    def level(x: Any) -> float:
        return _apart(x.positions)

    return jams.external_problem(
        step, x0, level, lambda x: level(x) < 0.3, lambda x: level(x) > 0.6
    )


def times_to_part(n_paths: int) -> Iterator[float]:
    """In ps, for plain paths from one start. OpenMM alone simulates them."""
    simulation = ions_in_contact()
    start = simulation.context.getState(getPositions=True, getVelocities=True)
    for _ in range(n_paths):
        simulation.context.setState(state := start)
        while _apart(state.getPositions(asNumpy=True)._value) <= 0.6:
            simulation.step(25)
            state = simulation.context.getState(getPositions=True)
        yield (state.getTime() - start.getTime())._value


def main() -> None:
    import jax

    problems: dict[str, Any] = {f.__name__: f for f in (well, dipeptide, adatom, ions)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=problems)
    parser.add_argument("--keys", type=int, nargs="+", default=[0])
    parser.add_argument("--reference", action="store_true")
    options = parser.parse_args()
    if options.reference:
        if "adatom" in options.names:
            print("adatom, harmonic: {:.3g} ps, over {:.3f} eV".format(*harmonic_time()))
        if "ions" in options.names:
            times = np.array([*tqdm(times_to_part(_N_PATHS), total=_N_PATHS)])
            print(f"ions, direct: {times.mean():.3g} ± {times.std(ddof=1) / _N_PATHS**0.5:.2g} ps")
        return
    tables.header("problem", "key", "time", "95% interval", "steps", "minutes", "account")
    for name in options.names:
        problem, settings = problems[name](), {"target_error": 0.3}
        settings |= {"target_error": 0.2, "dt": 0.1} if name == "well" else {}
        for seed in options.keys:
            answer = jams.estimate_time(jax.random.key(seed), problem, **settings)  # type: ignore[arg-type]
            tables.row(
                name,
                seed,
                f"{answer.time:.3g} {answer.unit} ± {answer.relative_error:.0%}",
                "{:.3g} to {:.3g}".format(*answer.interval),
                f"{answer.n_steps:.2g}",
                f"{answer.seconds / 60:.1f}",
                " ".join([*answer.warnings, *answer.account]),
            )


if __name__ == "__main__":
    main()
