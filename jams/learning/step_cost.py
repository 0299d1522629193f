"""Measures the cost of a step, where that cannot be predicted from its operations."""

import math
import time

import numpy as np

from jams.common.rows import concatenate, rows
from jams.common.types import Tell
from jams.engine import Place
from jams.learning.stepper import Stepper, Walkers
from jams.policy import POLICY

_TUNED = POLICY.slow


def measured(stepper: Stepper, recurrent: bool, tell: Tell) -> tuple[float, float]:
    """The seconds for a step on all cores and, if that is slow, the steps in a cycle."""
    starts = stepper.at(stepper.first_states())
    seconds = _seconds_per_step(stepper, starts, recurrent, tell)
    if seconds < _TUNED.seconds_per_step:
        return seconds, math.nan
    # Learning and splitting evaluate the state after nearly every slow step, so this does too.
    before = stepper.seconds, stepper.n_steps
    cycle = _steps_per_cycle(stepper, starts, recurrent, tell)
    return (stepper.seconds - before[0]) / max(stepper.n_steps - before[1], 1), cycle


def _seconds_per_step(stepper: Stepper, starts: Walkers, recurrent: bool, tell: Tell) -> float:
    """The fastest of several walks, since the first may include a worker's set-up."""
    found, n_steps, seconds = list[float](), 1, 0.0
    while len(found) < 2 or (seconds < _TUNED.timed_seconds and n_steps <= _TUNED.timed_steps):
        before = stepper.seconds, stepper.n_steps
        stepper.walked(starts, n_steps, recurrent, with_features=False)
        seconds, n_steps = stepper.seconds - before[0], 2 * n_steps
        found.append(seconds / max(stepper.n_steps - before[1], stepper.size))
        tell(f"{min(found):.2g} s")
    return min(found)


def _steps_per_cycle(stepper: Stepper, starts: Walkers, recurrent: bool, tell: Tell) -> float:
    """The mean steps in a cycle. It is too low if the time runs out before any cycle has ended."""
    walkers, n_cycles, before = starts, 0, stepper.n_steps
    deadline = time.monotonic() + _TUNED.cycle_seconds
    while n_cycles < _TUNED.n_cycles and time.monotonic() < deadline:
        after = stepper.walked(walkers, 1, recurrent)
        ended = after.place == Place.IN_B if recurrent else after.place != Place.BETWEEN
        n_cycles += np.sum(ended | ((walkers.place == Place.IN_A) & (after.place != Place.IN_A)))
        walkers = rows(concatenate([after, starts]), np.arange(len(ended)) + len(ended) * ended)
        tell(f"{n_cycles} short paths")
    return max((stepper.n_steps - before) / max(int(n_cycles), 1), 1.0)
