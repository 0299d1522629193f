"""The dipeptide's transition time at 700 K, stepped by OpenMM itself on a Dask cluster."""

import argparse
from pathlib import Path
from typing import Any

import distributed
import jax
import numpy as np
import openmm
from openmm import app

import jams

PDB = Path(__file__).parents[1] / "notebooks" / "dipeptide.pdb"


def level(state: Any) -> float:
    """The angle between φ and -110°."""
    a, b, c = np.diff(state.positions[[4, 6, 8, 14]], axis=0)
    normal = b[[1, 2, 0]] * c[[2, 0, 1]] - b[[2, 0, 1]] * c[[1, 2, 0]]
    phi = np.arctan2((b @ b) ** 0.5 * (a @ normal), (a @ b) * (b @ c) - (a @ c) * (b @ b))
    return abs((np.degrees(phi) + 110 + 180) % 360 - 180)


def problem() -> jams.Problem:
    pdb = app.PDBFile(str(PDB))
    system = app.ForceField("amber14-all.xml").createSystem(pdb.topology)
    integrator = openmm.LangevinMiddleIntegrator(700, 5, 0.001)
    platform = openmm.Platform.getPlatformByName("Reference")
    simulation = app.Simulation(pdb.topology, system, integrator, platform)
    simulation.context.setPositions(pdb.positions)
    step, x0 = jams.external.from_openmm(simulation, n_steps=20)
    return jams.external_problem(step, x0, level, lambda x: level(x) < 45, lambda x: level(x) > 160)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=8)
    parser.add_argument("--out", help="a folder in which to store both stages")
    options = parser.parse_args()
    where: Any = {"host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(threads_per_worker=1, **where) as client:
        found = jams.transition_time(
            jax.random.key(0),
            problem(),
            n_rep=1000,
            k=300,
            n_runs=options.runs,
            out=options.out,
            executor=client,
        )
    print(found, f"Times are in ps. It took {found.n_steps:,} steps of 20 fs.", sep="\n")


if __name__ == "__main__":
    main()
