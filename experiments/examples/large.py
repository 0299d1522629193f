"""Two large states on which to try learning."""

import jax
import jax.numpy as jnp
import numpy as np

import jams
from jams.models.plane import allen_cahn_potential

BETA, GAMMA = 80.0, 0.1


def rotation(size: int) -> jax.Array:
    return jnp.asarray(np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0], float)


def hidden_allen_cahn(coordinate: str = "abscissa", size: int = 32) -> jams.Problem:
    """The plane, rotated among Ornstein–Uhlenbeck coordinates with rates from 0.5 to 2.

    The true p is that of the plane, and no single coordinate tells the way to B.
    """
    plane, turn = jams.models.allen_cahn(BETA, GAMMA, coordinate), rotation(size)
    rates = jnp.linspace(0.5, 2, size - 2)

    def potential(x: jax.Array) -> jax.Array:
        y = turn @ x
        return allen_cahn_potential(jnp.asarray(GAMMA), y[:2]) + jnp.sum(rates * y[2:] ** 2) / 2

    return jams.Problem(
        step=jams.dynamics.overdamped_langevin(potential, beta=BETA, dt=0.05),
        x0=turn[:2].T @ jnp.asarray(plane.x0),
        level=lambda x: plane.level(turn[:2] @ x),
        in_a=lambda x: plane.in_a(turn[:2] @ x),
        in_b=lambda x: plane.in_b(turn[:2] @ x),
        z_max=plane.z_max,
    )


def spectral_field(coordinate: str = "mean") -> jams.Problem:
    """Does a ring of 128 coupled double wells flip? The coupling is applied in Fourier space."""
    smoothing = 1 / (1 + (0.1 * np.pi * np.arange(65)) ** 2)

    def update(field: jax.Array, normals: jax.Array) -> jax.Array:
        kicked = field + 0.05 * (field - field**3) + 0.55 * normals
        return jnp.fft.irfft(jnp.fft.rfft(kicked) * smoothing)

    return jams.Problem(
        step=jams.dynamics.gaussian_step(update),
        x0=jnp.full(128, -0.8),
        level={"mean": jnp.mean}[coordinate],
        in_a=lambda field: field.mean() < -0.9,
        in_b=lambda field: field.mean() > 0.9,
    )
