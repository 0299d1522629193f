"""A useful time step of alanine dipeptide in jams against one in OpenMM, on one core."""

import functools
import sys
from pathlib import Path
from typing import Any

import jax
import openmm
from openmm import app

import jams
from experiments import tables
from jams.cli.stopwatch import Contestant, per_step, race, timed, use_one_core
from jams.coordinates import dihedral

_PDB = Path(__file__).parents[2] / "notebooks" / "dipeptide.pdb"
_LOOK, _TEMPERATURE, _FRICTION, _DT = 20, 700, 5, 0.001
_SIZES = ((100, 10, 16), (100, 1, 16), (500, 150, 1), (200, 20, 1), (100, 1, 1))
_MODELS = {
    "vacuum": (["amber14-all.xml"], None, _SIZES),
    "HBonds": (["amber14-all.xml"], app.HBonds, _SIZES[:1]),
    "ff19SB": (["amber19-all.xml"], None, _SIZES[:1]),
    "GBSAOBCForce": (["amber99sb.xml", "amber99_obc.xml"], None, _SIZES[::3]),
    "obc2.xml": (["amber14-all.xml", "implicit/obc2.xml"], None, _SIZES[:1]),
    "gbn2.xml": (["amber14-all.xml", "implicit/gbn2.xml"], None, _SIZES[::3]),
}


def in_openmm(system: Any, positions: Any, platform: str) -> Contestant:
    """It steps without a look at the state."""
    integrator = openmm.LangevinMiddleIntegrator(_TEMPERATURE, _FRICTION, _DT)
    settings = {"Threads": "1"} if platform == "CPU" else {}
    context = openmm.Context(
        system, integrator, openmm.Platform.getPlatformByName(platform), settings
    )
    context.setPositions(positions)
    return lambda seed: 1e9 * timed(lambda: context.getIntegrator().step(2000))[0] / 2000


def in_jams(system: Any, positions: Any) -> jams.Problem:
    """Short paths, from the minimum until φ has turned by some tens of degrees."""
    step, x0 = jams.dynamics.from_openmm(
        system, positions, temperature=_TEMPERATURE, friction=_FRICTION, dt=_DT, n_steps=_LOOK
    )

    def level(x: Any) -> jax.Array:
        return dihedral(x, (4, 6, 8, 14)) - dihedral(x0, (4, 6, 8, 14))

    return jams.Problem(step, x0, level, lambda x: level(x) < -0.2, lambda x: level(x) > 1.5)


def main() -> None:
    use_one_core()
    pdb = app.PDBFile(str(_PDB))
    tables.header("model", "n_rep", "k", "runs", "jams, µs", "OpenMM, µs", "jams ÷ OpenMM")
    for name in sys.argv[1:] or _MODELS:
        files, constraints, sizes = _MODELS[name]
        system = app.ForceField(*files).createSystem(pdb.topology, constraints=constraints)
        rivals = {x: in_openmm(system, pdb.positions, x) for x in ("Reference", "CPU")}
        problem = in_jams(system, pdb.positions)
        for n_rep, k, n_runs in sizes:
            sample = functools.partial(jams.run, problem=problem, n_rep=n_rep, k=k, n_runs=n_runs)
            ours, *theirs = race({"jams": per_step(sample)} | rivals, 3).values()
            ours, best = ours / _LOOK / 1000, min(theirs) / 1000
            figures = (f"{ours:.1f}", f"{best:.1f}", f"{ours / best:.2f}")
            tables.row(name, f"{n_rep:,}", str(k), str(n_runs), *figures)


if __name__ == "__main__":
    main()
