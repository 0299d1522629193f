"""The arithmetic of a learned level, written once for JAX and for NumPy, which `xp` stands for.

Saved levels rely on these functions staying as they are.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jams.common.types import PlainState
from jams.remote.plain import numbers_in

_MOMENT = 0.002  # In ps. A torsion's rate is its change over this time.


def outputs(xp: Any, weights: Sequence[Any], biases: Sequence[Any], u: Any) -> Any:
    return weights[-1] @ _hidden(xp, weights, biases, u) + biases[-1]


def perceptron(xp: Any, weights: Sequence[Any], biases: Sequence[Any], u: Any) -> Any:
    """Several outputs are logarithms, and give that of their sum."""
    if len(biases[-1]) == 1:
        u = _hidden(xp, weights, biases, u)
        return weights[-1][0] @ u + biases[-1][0]
    terms = outputs(xp, weights, biases, u)
    return terms.max() + xp.log(xp.exp(terms - terms.max()).sum())


def _hidden(xp: Any, weights: Sequence[Any], biases: Sequence[Any], u: Any) -> Any:
    for weight, bias in zip(weights[:-1], biases[:-1], strict=True):
        u = weight @ u + bias
        # A rounded ramp: smooth like softplus, at half its cost.
        u = xp.maximum(u, 0) + xp.maximum(1 - xp.abs(u), 0) ** 2 / 4
    return u


def molecule_features(xp: Any, atoms: Any, frame: Any, torsions: Any, state: PlainState) -> Any:
    """They do not change when the molecule is moved or turned.

    They are the positions and velocities of `atoms`, along axes that the three of `frame` span, and
    the cosine, sine and rate of each torsion. Those two tables count among `atoms`.
    """
    x, v = state.positions[atoms], state.velocities[atoms]
    x, v = x - x[frame[0]][None], v - v.mean(axis=0, keepdims=True)
    first = _unit(xp, x[frame[1]])
    third = _unit(xp, xp.cross(first, x[frame[2]]))
    axes = xp.stack([first, xp.cross(third, first), third])
    local = [(y[:, None] * axes[None]).sum(axis=-1).ravel() for y in (x, v)]
    (cos, sin), (next_cos, next_sin) = (_torsions(xp, y, torsions) for y in (x, x + _MOMENT * v))
    return xp.concatenate([*local, cos, sin, (cos * next_sin - sin * next_cos) / _MOMENT])


def _torsions(xp: Any, x: Any, torsions: Any) -> tuple[Any, Any]:
    a, b, c = (x[torsions[:, i + 1]] - x[torsions[:, i]] for i in range(3))
    near, far = _unit(xp, xp.cross(a, b)), _unit(xp, xp.cross(b, c))
    return (near * far).sum(axis=-1), (xp.cross(near, far) * _unit(xp, b)).sum(axis=-1)


def _unit(xp: Any, x: Any) -> Any:
    return x / xp.sqrt((x * x).sum(axis=-1, keepdims=True) + 1e-12)


class PlainLevel(NamedTuple):
    """A learned level for the workers of an external problem."""

    features: Callable[[Any], Any] | None
    weights: Sequence[np.ndarray]
    biases: Sequence[np.ndarray]
    centre: np.ndarray
    spread: np.ndarray
    scale: float

    def __call__(self, state: PlainState) -> float:
        u = numbers_in(state if self.features is None else self.features(state))
        found = perceptron(np, self.weights, self.biases, (u - self.centre) / self.spread)
        return float(self.scale * (found - 1))


def narrowed(
    whole: Callable[[Any], Any], level: PlainLevel, threshold: float, state: PlainState
) -> bool:
    return bool(whole(state)) and level(state) <= threshold


def without(whole: Callable[[Any], Any], part: Callable[[Any], Any], state: PlainState) -> bool:
    return bool(whole(state)) and not part(state)
