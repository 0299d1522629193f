"""Questions wrap the user's functions in new ones, which JAX must trace or a worker must run.

So each wrapper has two forms, in `traced_forms.py` and in `plain_forms.py`.
"""

from collections.abc import Callable
from typing import Protocol

from jams.observables import Observable
from jams.problem import ExternalProblem, Problem
from jams.questions import plain_forms, traced_forms
from jams.questions.departures import FirstStage


class Forms(Protocol):
    @property
    def with_deadline(self) -> Callable[..., Problem]:
        """The problem that `jams.with_horizon` returns."""

    @property
    def tail_problem(self) -> Callable[..., tuple[Problem, Observable]]:
        """A problem that ends above the highest level, and which levels a path has passed."""

    @property
    def first_stage(self) -> Callable[..., FirstStage]:
        """The first stage of a transition time.

        It also adds the second stage's clock to the options.
        """

    @property
    def update_anew(self) -> Callable[..., object]:
        """The update of an observable that starts again whenever its path leaves A."""


def forms_for(problem: Problem) -> Forms:
    return plain_forms if isinstance(problem, ExternalProblem) else traced_forms
