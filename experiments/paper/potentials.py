"""The landscapes of sections 5.2 and 5.3, with the sets and the start."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jams
from experiments.paper.lab import Lab, panels
from jams.models.plane import allen_cahn_potential, bichannel_potential


def run(lab: Lab) -> None:
    figure, (ax,) = panels(1, 1)
    _draw(ax, bichannel_potential, jams.models.bichannel(), (1, 0), (-2, 2), (-1.2, 2.5), 1.0)
    lab.figure("bichannel-potential", figure)

    figure, axes = panels(1, 2)
    for ax, gamma in zip(axes, (1.0, 0.1), strict=True):
        potential = functools.partial(allen_cahn_potential, jax.numpy.asarray(gamma))
        box = (-1.5, 1.5)
        _draw(ax, potential, jams.models.allen_cahn(), (1, 1), box, box, 0.3)
        ax.set_title(f"γ = {gamma:g}")
    lab.figure("allen-cahn-potential", figure)


def _draw(
    ax: Any,
    potential: Callable[..., Any],
    problem: jams.Problem,
    b: tuple[float, float],
    across: tuple[float, float],
    up: tuple[float, float],
    highest: float,
) -> None:
    x, y = np.meshgrid(np.linspace(*across, 200), np.linspace(*up, 200))
    energy = np.reshape(jax.vmap(potential)(np.column_stack([x.ravel(), y.ravel()])), x.shape)
    heights = np.linspace(energy.min(), highest, 23)
    filled = ax.contourf(x, y, energy, heights, extend="max")
    ax.contour(x, y, energy, heights, colors="black", linewidths=0.3, linestyles="solid")
    ax.figure.colorbar(filled, label="potential", format="%.2f")
    for name, centre in (("A", np.negative(b)), ("B", b)):
        ax.plot(*centre, "o", color="white", markersize=4)
        ax.annotate(name, centre, (-10, 2), textcoords="offset points", color="white")
    ax.plot(*np.asarray(problem.x0), "x", color="white", markersize=4)
    ax.set(xlabel="x", ylabel="y", aspect="equal")
