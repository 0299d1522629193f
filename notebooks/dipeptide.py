"""Alanine dipeptide in vacuum, from its usual shapes over to those with φ > 0.

It is a model for `jams time`; see docs/molecules.md.
"""

from pathlib import Path

import jax.numpy as jnp
from openmm import app

import jams
from jams.coordinates import dihedral

PHI, PSI = (4, 6, 8, 14), (6, 8, 14, 16)


def project(x):
    """The Ramachandran plane, in degrees."""
    return {"φ": jnp.degrees(dihedral(x, PHI)), "ψ": jnp.degrees(dihedral(x, PSI))}


def level(x):
    """The angle between φ and -110°."""
    return abs((project(x)["φ"] + 110 + 180) % 360 - 180)


def problem(temperature=700.0):
    pdb = app.PDBFile(str(Path(__file__).with_suffix(".pdb")))
    system = app.ForceField("amber14-all.xml").createSystem(pdb.topology)
    step, x0 = jams.dynamics.from_openmm(
        system, pdb.positions, temperature=temperature, friction=5, dt=0.001, n_steps=20
    )
    return jams.Problem(step, x0, level, lambda x: level(x) < 45, lambda x: level(x) > 160)
