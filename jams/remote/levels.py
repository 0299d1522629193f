"""The arithmetic of a learned level, written once for JAX and for NumPy, which `xp` stands for.

Saved levels rely on these functions staying as they are, and so do the fingerprints of studies.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jams.common.types import PlainState
from jams.remote.features import Encoder


def outputs(xp: Any, weights: Sequence[Any], biases: Sequence[Any], u: Any) -> Any:
    return weights[-1] @ _hidden(xp, weights, biases, u) + biases[-1]


def perceptron(xp: Any, weights: Sequence[Any], biases: Sequence[Any], u: Any) -> Any:
    """Several outputs are logarithms, and give that of their sum."""
    if len(biases[-1]) == 1:
        u = _hidden(xp, weights, biases, u)
        return weights[-1][0] @ u + biases[-1][0]
    terms = outputs(xp, weights, biases, u)
    return terms.max(axis=0) + xp.log(xp.exp(terms - terms.max(axis=0)).sum(axis=0))


def _hidden(xp: Any, weights: Sequence[Any], biases: Sequence[Any], u: Any) -> Any:
    for weight, bias in zip(weights[:-1], biases[:-1], strict=True):
        u = weight @ u + bias
        # A rounded ramp: smooth like softplus, at half its cost.
        u = xp.maximum(u, 0) + xp.maximum(1 - xp.abs(u), 0) ** 2 / 4
    return u


def trial_outcome(xp: Any, log_total: Any, over: Any, log_q: Any, uniform: Any) -> tuple[Any, Any]:
    """The sum of q over a lane's ends, and whether this end replaces the one that it has kept."""
    log_total = xp.logaddexp(log_total, xp.where(over, log_q, -xp.inf))
    return log_total, over & (uniform < xp.exp(log_q - log_total))


class PlainLevel(NamedTuple):
    """A learned level for the workers of an external problem."""

    features: Callable[[Any], Any] | None
    weights: Sequence[NDArray]
    biases: Sequence[NDArray]
    centre: NDArray
    spread: NDArray
    scale: float

    def __call__(self, state: PlainState) -> float:
        u = (Encoder(self.features, len(self.centre))(state) - self.centre) / self.spread
        return float(self.scale * (perceptron(np, self.weights, self.biases, u) - 1))

    def of_features(self, rows: NDArray) -> NDArray:
        columns, biases = ((rows - self.centre) / self.spread).T, [b[:, None] for b in self.biases]
        return self.scale * (perceptron(np, self.weights, biases, columns) - 1)


def narrowed(
    whole: Callable[[Any], Any],
    level: PlainLevel,
    threshold: float,
    state: PlainState,
    known: float | None = None,
) -> bool:
    """`known` is the state's level, if the caller has it already."""
    if known is not None:
        return known <= threshold and bool(whole(state))
    return bool(whole(state)) and level(state) <= threshold


def shares_its_level(in_a: Any, level: Any) -> bool:
    """Whether `in_a` was narrowed by this very level."""
    return getattr(in_a, "func", None) is narrowed and in_a.args[1] is getattr(level, "__self__", 0)


def without(whole: Callable[[Any], Any], part: Callable[[Any], Any], state: PlainState) -> bool:
    return bool(whole(state)) and not part(state)
