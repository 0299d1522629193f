"""Helpers that make a `step(key, x)`.

Their normals come straight from the engine's generator. That is faster than
`jax.random.normal`, and it reaches ±6.7 in float32, where JAX's stops near 5.2.
"""

from jams.dynamics.diffusions import euler_maruyama, gaussian_step, overdamped_langevin

__all__ = ["euler_maruyama", "gaussian_step", "overdamped_langevin"]
