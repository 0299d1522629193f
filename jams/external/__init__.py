"""Adapters that make a step for `jams.external_problem` from a simulator.

Each returns `(step, x0)`.
"""

from jams.external.commands import from_command
from jams.external.with_ase import from_ase
from jams.external.with_openmm import from_openmm
from jams.remote.dispatcher import StepError

__all__ = ["StepError", "from_ase", "from_command", "from_openmm"]
