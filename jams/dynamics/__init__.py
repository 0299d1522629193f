"""Functions that make a `step(key, x)` for common dynamics.

The Gaussian ones take their normals directly from the engine's generator, which is faster than
`jax.random.normal`.
"""

from jams.dynamics.densities import with_density
from jams.dynamics.diffusions import euler_maruyama, gaussian_step, overdamped_langevin
from jams.dynamics.inertia import underdamped_langevin
from jams.dynamics.jumps import gillespie
from jams.dynamics.repetition import repeated
from jams.dynamics.with_diffrax import from_diffrax
from jams.dynamics.with_jax_md import from_jax_md
from jams.dynamics.with_openmm import from_openmm

__all__ = [
    "euler_maruyama",
    "from_diffrax",
    "from_jax_md",
    "from_openmm",
    "gaussian_step",
    "gillespie",
    "overdamped_langevin",
    "repeated",
    "underdamped_langevin",
    "with_density",
]
