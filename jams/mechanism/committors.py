"""Transition states, found and checked by direct simulation.

They do not depend on a learned level.
"""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from numpy.typing import NDArray

from jams.analysis.tables import Rows, Tabular
from jams.backends.trails import stacked
from jams.common.progress import Progress
from jams.common.rows import n_rows, rows
from jams.engine import Place
from jams.learning.stepper import Stepper
from jams.learning.steppers import stepper_for
from jams.mechanism import trajectories
from jams.mechanism.sampling import Source
from jams.problem import State
from jams.result import Status
from jams.store.folder import PathLike

_SEARCHING_SHOTS = 24  # The shots from each frame that the search tries.
_TOGETHER, _MOST_STEPS = 32, 1024  # Shots in a call of the stepper, and their steps in it.


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class TransitionStates(Tabular):
    """Frames of reactive paths whose committor, the probability of B before A, is near 1/2.

    Attributes:
        states: A list of the frames' states.
        committor: For each, the share of its shots that reached B.
        std_error: The standard error of that.
        path: The number of its path.
        frame: Its index in that path.
        n_searched: The number of paths that were searched. A path has no transition state if its
            committor jumps past 1/2 between two frames.
    """

    states: list[State]
    committor: NDArray
    std_error: NDArray
    path: NDArray
    frame: NDArray
    n_searched: int
    _source: Source

    def __len__(self) -> int:
        return len(self.states)

    def save(self, file: PathLike, topology: Any = None) -> list[Path]:
        """As `ReactivePaths.save`, with a frame for each state."""
        return trajectories.save(file, [stacked([x]) for x in self.states], self._source, topology)

    def _table(self) -> tuple[Rows, Sequence[str]]:
        columns = zip(self.path, self.frame, self.committor, self.std_error, strict=True)
        rows = [(str(i), str(t), f"{q:.2f} ± {error:.2f}") for i, t, q, error in columns]
        note = f"{len(self)} of {self.n_searched} paths have a frame with a committor near 1/2."
        if 2 * len(self) < self.n_searched:
            note += " For more, raise tolerance, or let the chain take shorter steps."
        return [("path", "frame", "committor"), *rows], [note]


def transition_states(
    key: PRNGKeyArray, source: Source, paths: list[State], n_shots: int, tolerance: float
) -> TransitionStates:
    """By bisection between the frame before a path, which is in A, and its last, which is in B."""
    stepper = stepper_for(source.given, None, **source.options).seeded(key, _TOGETHER)
    ends = np.array([np.full(len(paths), -1), [n_rows(x) - 1 for x in paths]], int)
    q_at_ends, limit = (
        np.array([[0.0], [1.0]]).repeat(len(paths), 1),
        source.options["max_path_length"],
    )
    with Progress("searching for transition states") as line, stepper:

        def committors(which: NDArray, frames: NDArray, n: int) -> NDArray:
            states = [rows(paths[i], t) for i, t in zip(which, frames, strict=True)]
            return _shares_in_b(stepper, states, n, limit, line) if states else np.zeros(0)

        while len(which := np.flatnonzero(ends[1] - ends[0] > 1)):
            middle = ends[:, which].sum(axis=0) // 2
            q = committors(which, middle, _SEARCHING_SHOTS)
            ends[1 * (q >= 0.5), which], q_at_ends[1 * (q >= 0.5), which] = middle, q
        line.label, misses = "checking transition states", np.abs(q_at_ends - 0.5)
        which = np.flatnonzero(misses.min(axis=0) < 0.5)
        frames = ends[misses.argmin(axis=0)[which], which]
        q = committors(which, frames, n_shots)
    which, frames, q = (x[np.abs(q - 0.5) <= tolerance] for x in (which, frames, q))
    states = [rows(paths[i], t) for i, t in zip(which, frames, strict=True)]
    error = np.sqrt(q * (1 - q) / n_shots)
    return TransitionStates(states, q, error, which, frames, len(paths), source)


def _shares_in_b(
    stepper: Stepper, states: list[State], n_shots: int, limit: int, line: Progress
) -> NDArray:
    def filled(n: int) -> NDArray:
        return np.resize(np.arange(n), n + -n % stepper.multiple)

    n = len(states) * n_shots
    starts = rows(stepper.as_rows(states), filled(n) // n_shots)
    walkers = stepper.at(jax.device_get(stepper.shaken(starts)) if stepper.memory else starts)
    going, in_b, n_steps = np.arange(n), np.zeros(n, bool), 4
    while len(going):
        line.say(f"{n - len(going):,} of {n:,} shots have ended", 1 - len(going) / n)
        if walkers.age.max() > limit:
            raise ValueError(f"A shot from a path did not end. {Status.PATH_TOO_LONG.message}")
        walkers = stepper.walked(
            rows(walkers, filled(len(going))), n_steps, False, with_features=False
        )
        place, n_steps = walkers.place[: len(going)], min(2 * n_steps, _MOST_STEPS)
        in_b[going] = place == Place.IN_B
        going, left = going[place == Place.BETWEEN], np.flatnonzero(place == Place.BETWEEN)
        walkers = rows(walkers, left)
    return in_b.reshape(-1, n_shots).mean(axis=1)
