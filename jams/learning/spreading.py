"""Pushing the training states outward, into channels that AMS does not take yet.

A level that undervalues a channel keeps replicas out of it, so AMS alone would
never correct it. But the relation holds at every state. The ends of one
generation of trials therefore start the next, and the loneliest are preferred.
"""

import numpy as np
from numpy.typing import NDArray

_PREFERENCE = 4  # The odds of being chosen grow with this power of the distance.
_PIECE = 32


def loneliest(
    rng: np.random.Generator, candidates: NDArray, usable: NDArray, known: NDArray, n: int
) -> NDArray[np.int64]:
    """The rows of `n` candidates far from all known points. Both are standardized features."""
    candidates, known = candidates.astype(np.float32), known.astype(np.float32)
    # One product gives |k|² - 2 c·k for every pair.
    left = np.column_stack([-2 * candidates, np.ones(len(candidates), np.float32)])
    right = np.vstack([known.T, (known**2).sum(axis=1)])
    pieces = np.split(left, range(_PIECE, len(left), _PIECE))
    nearest = np.concatenate([(piece @ right).min(axis=1) for piece in pieces])
    distance = np.sqrt(np.maximum(nearest + (candidates**2).sum(axis=1), 1e-8))
    score = _PREFERENCE * np.log(distance) + rng.gumbel(size=len(distance))
    return np.argsort(np.where(usable, -score, np.inf))[:n]
