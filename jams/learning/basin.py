"""The basin of A, and the part of A in which a transition has not yet begun.

With inertia, a path gathers its energy while it is still in A, so an A that depends only on
positions ends exactly those paths. The mean time from x0 is the same for any A that the chain
visits often, so A may be narrowed.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from jams.common.rows import rows
from jams.engine import Place
from jams.learning.forms import forms_for
from jams.learning.stepper import Stepper, Walkers
from jams.policy import POLICY
from jams.problem import Problem

_TUNED = POLICY.exploring


def narrowed(problem: Problem, log_q: NDArray, places: NDArray) -> Problem:
    """Narrow A to where the level is below its median in A.

    `log_q` and `places` are for states of the basin.
    """
    in_a = places == Place.IN_A
    if not in_a.any():
        return problem
    return forms_for(problem).narrowed_at(problem, float(np.median(log_q[in_a])))


def threshold_of(learned: Problem, given: Problem) -> float | None:
    """None unless learning has narrowed the A of `given`."""
    return None if learned.in_a is given.in_a else forms_for(learned).threshold_in(learned.in_a)


def settled(stepper: Stepper, starts: Walkers, tell: Callable[[str], None]) -> tuple[Walkers, int]:
    """Walkers that have spread over the basin, and the steps in which they forget their past.

    A feature that only ever grows is a clock, and is no longer `seen` afterwards. A level that read
    it would be wrong at any later time.
    """

    def later(walkers: Walkers, n_steps: int) -> Walkers:
        tell(f"the basin, {stepper.n_steps:.2g} steps")
        return stepper.walked(outside_b(walkers, starts), n_steps, True)

    after, n_steps = starts, 1
    while True:
        before = outside_b(later(after, 2 * n_steps), starts)
        after = later(before, n_steps)
        grew = _grew(before, after)
        memory = _memory(before.features[:, ~grew], after.features[:, ~grew])
        if n_steps >= _TUNED.longest_memory or memory < _TUNED.forgotten:
            break
        n_steps *= 2
    after = outside_b(later(after, 2 * n_steps), starts)
    if grew.any():  # It may just have been falling into the basin.
        before, after = after, later(after, max(8 * n_steps, _TUNED.clock_steps))
        stepper.seen = stepper.seen & ~(grew & _grew(before, after))
        after = stepper.at(outside_b(after, starts).state)
    return after, n_steps


def _grew(before: Walkers, after: Walkers) -> NDArray:
    return np.all(after.features > before.features, axis=0)


def outside_b(walkers: Walkers, starts: Walkers) -> Walkers:
    """Replace the walkers in B by copies of the others or, if all are in B, by `starts`."""
    left = np.flatnonzero(walkers.place != Place.IN_B)
    return rows(walkers, np.resize(left, len(walkers.place))) if len(left) else starts


def _memory(before: NDArray, after: NDArray) -> float:
    """The largest canonical correlation.

    Unlike a plain correlation, it does not oscillate with a vibration.

    It is 1 while the states have hardly begun to spread.
    """
    bases = []
    for features in (before.astype(np.float64), after.astype(np.float64)):
        spread = features.std(axis=0)
        varies = spread > 1e-6 * np.abs(features).max(axis=0)
        if not varies.any():
            return 1.0
        standard = (features - features.mean(axis=0))[:, varies] / spread[varies]
        basis, sizes, _ = np.linalg.svd(standard, full_matrices=False)
        bases.append(basis[:, sizes > 1e-4 * sizes[0]][:, : _TUNED.memory_components])
    return float(np.linalg.norm(bases[0].T @ bases[1], 2))
