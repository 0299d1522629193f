"""Reaching B in time. A chain together with its clock is a Markov chain again."""

import math
from collections.abc import Callable
from typing import Any

from jaxtyping import Array, ArrayLike

from jams.common.arguments import as_function
from jams.problem import Problem, State, as_problem
from jams.questions.forms import forms_for


def with_horizon(
    problem: Problem,
    n_steps: Any = None,
    *,
    time: ArrayLike | None = None,
    level: Callable[[State, Array], ArrayLike] | None = None,
    z_max: ArrayLike | None = None,
) -> Problem:
    """The problem of reaching B at or before step `n_steps`, and before A.

    Its state is the pair `(x, t)`, where `t` counts steps from 0. That pair is
    what observables, rules and recorded paths see. If there is no A, give
    `problem` the set `in_a=lambda x: False`.

    For a jump process, whose state is `(x, time)` already, pass `time` instead. The
    state keeps its form, and a jump that would land after the deadline does not happen.

    Args:
        problem: The problem without a horizon.
        n_steps: The last step that counts. Above 10**6, raise `max_path_length` too.
        time: The last time that counts, on the state's own clock.
        level: A coordinate `(x, t) -> scalar` in place of the problem's. One that
            falls as time runs out keeps hopeless replicas from being copied.
        z_max: Default: the problem's, or none if `level` is given.
    """
    problem = as_problem(problem)
    if (n_steps is None) == (time is None):
        raise TypeError("Pass n_steps, or time for a jump process, and not both.")
    if z_max is None:
        z_max = problem.z_max if level is None else math.inf
    if level is not None:
        as_function("level", level, "(x, t) -> scalar")
    return forms_for(problem).with_deadline(problem, n_steps, time, level, z_max)
