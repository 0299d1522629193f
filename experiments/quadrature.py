"""True values for chains with Gaussian steps, by Nyström's method and without sampling.

Let u(x) be the chance of B before A after one step from x. It is smooth, even
though the committor jumps at the sets' edges, and u = K u + K 1_B with the
integral taken outside A and B. All arithmetic is NumPy's, in float64, and the
models are written out again so that nothing is shared with the library.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree
from scipy.stats import norm

from experiments import tables

Floats = NDArray[np.float64]
Mean = Callable[[Floats], Floats]

_REACH = 9.0  # Steps longer than this many standard deviations are left out.
_SPACING = 0.8  # In standard deviations. On a Gaussian, the trapezoid rule is then exact to 1e-7.
_DT, _RADIUS = 0.05, 0.05

# From an independent solver, to the digits shown. The first six are quick to compute.
REFERENCE: dict[tuple[Any, ...], float] = {
    ("drift", 8): 3.59659e-4,
    ("drift", 24): 1.20315e-10,
    ("bridge", 20, 10): 2.3892e-5,
    ("bridge", 50, 20): 6.1737e-8,
    ("bichannel", 8.67): 1.6739e-9,
    ("allen_cahn", 10, 1): 2.7549e-2,
    ("bichannel", 9.33): 3.2494e-10,
    ("bichannel", 10): 6.2111e-11,
    ("allen_cahn", 20, 1): 2.0627e-3,
    ("allen_cahn", 40, 1): 1.5914e-5,
    ("allen_cahn", 80, 1): 1.0271e-9,
    ("allen_cahn", 80, 0.1): 7.9048e-9,
}


class Line(NamedTuple):
    """The chain x -> mean(x) + sigma G, while it stays between `low` and `high`."""

    mean: Mean
    sigma: float
    low: float
    high: float

    def nodes(self) -> tuple[Floats, Floats]:
        return _gauss(self.low, self.high, 40 + int(4 * (self.high - self.low) / self.sigma))

    def kernel(self, x: Floats) -> Floats:
        nodes, weights = self.nodes()
        return norm.pdf(nodes, self.mean(x)[:, None], self.sigma) * weights

    def above(self, x: Floats) -> Floats:
        return norm.sf(self.high, self.mean(x), self.sigma)

    def total(self, reward: Mean, x0: float) -> float:
        """The expected sum of `reward` over the states before the exit."""
        nodes, start = self.nodes()[0], np.array([x0])
        values = _solve(scipy.sparse.csc_array(self.kernel(nodes)), reward(nodes))
        return float((self.kernel(start) @ values + reward(start))[0])

    def passes_within(self, n_steps: int, x0: float) -> float:
        """The chance to leave through `high` at or before step `n_steps`."""
        nodes, start = self.nodes()[0], np.array([x0])
        kernel, above, chance = self.kernel(nodes), self.above(nodes), np.zeros(len(nodes))
        for _ in range(n_steps - 1):
            chance = kernel @ chance + above
        return float((self.kernel(start) @ chance + self.above(start))[0])


class Plane(NamedTuple):
    """A solved problem in the plane: `p`, and `committor` for any points."""

    mean: Mean
    sigma: float
    nodes: Floats
    masses: Floats
    x0: tuple[float, float]

    @property
    def p(self) -> float:
        return float(self.committor([self.x0])[0])

    def committor(self, points: ArrayLike) -> Floats:
        """Of points outside A and B, one to a row."""
        centres = self.mean(np.asarray(points, np.float64))
        return _densities(centres, self.nodes, self.sigma) @ self.masses


def drift(beta: float) -> float:
    line = Line(lambda x: x - 0.1, math.sqrt(0.2 / beta), 0.1, 1.9)
    return line.total(line.above, 1.0)


def bridge(length: int, height: float) -> float:
    """By a recursion backward in time, since each step has its own kernel."""
    nodes, weights = _gauss(-4 * math.sqrt(length), height, 60 + 8 * length)
    x, chance = np.append(nodes, 0.0), np.zeros(len(nodes) + 1)
    for left in range(1, length + 1):
        keep = left / (left + 1)
        step = norm(keep * x[:, None], math.sqrt(keep))
        chance = (step.pdf(nodes) * weights) @ chance[:-1] + step.sf(height)[:, 0]
    return float(chance[-1])


def bichannel(beta: float) -> Plane:
    def mean(z: Floats) -> Floats:
        gradient = 0.8 * (z - (0, 1 / 3)) ** 3
        for height, centre in ((3, (0, 1 / 3)), (-3, (0, 5 / 3)), (-5, (1, 0)), (-5, (-1, 0))):
            offset = z - centre
            gradient -= 2 * height * offset * np.exp(-(offset**2).sum(axis=1, keepdims=True))
        return z - _DT * gradient

    return _two_wells(mean, beta, (1.0, 0.0), (-0.9, 0.0), ((-2.3, 2.3), (-1.8, 2.8)))


def allen_cahn(beta: float, gamma: float) -> Plane:
    def mean(z: Floats) -> Floats:
        return z - _DT * (2 * gamma * (z - z[:, ::-1]) + (z**3 - z) / 2)

    edge = math.sqrt(1 + math.sqrt(8 * 16 / beta))  # Where one double well has risen by 16 / β.
    return _two_wells(mean, beta, (1.0, 1.0), (-0.9, -0.9), ((-edge, edge),) * 2)


def solve(model: str, *parameters: float) -> float:
    solvers: dict[str, Any] = {f.__name__: f for f in (drift, bridge, bichannel, allen_cahn)}
    found = solvers[model](*parameters)
    return found.p if isinstance(found, Plane) else found


def main() -> None:
    tables.header("model", "parameters", "p", "÷ reference")
    for case, reference in REFERENCE.items():
        p = solve(*case)
        tables.row(case[0], ", ".join(map(str, case[1:])), f"{p:.6e}", f"{p / reference:.5f}")


def _two_wells(
    mean: Mean,
    beta: float,
    b: tuple[float, float],
    x0: tuple[float, float],
    box: tuple[tuple[float, float], ...],
) -> Plane:
    """A grid covers the whole box, and polar nodes of negative weight take the discs out again."""
    sigma = math.sqrt(2 * _DT / beta)
    axes = [np.arange(low, high, _SPACING * sigma) for low, high in box]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    radii, widths = _gauss(0, _RADIUS, 6)
    ring = np.exp(2j * np.pi * np.arange(16) / 16)
    disc = np.outer(radii, ring).reshape(-1, 1).view(np.float64)
    areas = np.repeat(radii * widths * 2 * np.pi / len(ring), len(ring))

    # The discs come first: the grid alone absorbs nothing, so its block is almost singular.
    nodes = np.concatenate([disc + b, disc - b, grid])
    weights = np.concatenate([-areas, -areas, np.full(len(grid), (_SPACING * sigma) ** 2)])
    in_b = np.concatenate([areas, np.zeros(len(disc) + len(grid))])
    densities = _densities(mean(nodes), nodes, sigma)
    u = _solve((densities * weights).tocsc(), densities @ in_b)
    return Plane(mean, sigma, nodes, weights * u + in_b, x0)


def _densities(centres: Floats, nodes: Floats, sigma: float) -> scipy.sparse.csr_array:
    near = KDTree(centres).sparse_distance_matrix(
        KDTree(nodes), _REACH * sigma, output_type="ndarray"
    )
    values = np.exp(-((near["v"] / sigma) ** 2) / 2) / (2 * np.pi * sigma**2)
    return scipy.sparse.csr_array((values, (near["i"], near["j"])), (len(centres), len(nodes)))


def _solve(kernel: scipy.sparse.csc_array, source: Floats) -> Floats:
    """u = K u + source. An LU's error is relative to the largest entry, so it is refined."""
    matrix = scipy.sparse.eye_array(len(source), format="csc") - kernel
    # A step reaches so many nodes that a sparse LU is slower than a dense one.
    factors = scipy.linalg.lu_factor(matrix.toarray(), overwrite_a=True, check_finite=False)
    u = np.zeros(len(source))
    for _ in range(10):
        residual = source - matrix @ u
        if np.all(np.abs(residual) <= 1e-12 * np.abs(u)):
            return u
        u = u + scipy.linalg.lu_solve(factors, residual, check_finite=False)
    raise ArithmeticError("The residual stays above 1e-12 of the solution at some node.")


def _gauss(low: float, high: float, n: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(n)
    return low + (nodes + 1) * (high - low) / 2, weights * (high - low) / 2


if __name__ == "__main__":
    main()
