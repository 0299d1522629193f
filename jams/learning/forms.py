"""A learned level is made of functions that JAX must trace or that a worker must run.

So each has two forms, in `traced_forms.py` and in `plain_forms.py`. Both give the same numbers.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

from numpy.typing import NDArray

from jams.learning import plain_forms, traced_forms
from jams.learning.network import Features
from jams.problem import ExternalProblem, Problem, State
from jams.remote.features import Tables


class Forms(Protocol):
    def narrowed_at(self, problem: Problem, threshold: float) -> Problem:
        """A keeps only its states up to this level. Those that it loses stay out of B."""

    def threshold_in(self, in_a: Any) -> float:
        """The threshold of a narrowed A."""

    def as_features(self, tables: Tables) -> Features: ...

    def tables_of(self, features: Any) -> Tables | None:
        """None unless the features are from `as_features`."""

    def atoms_of(self, problem: Problem) -> tuple[State, Any, NDArray | None] | None:
        """A start, its bonds and the edges of its box. None if the state has no atoms."""

    def effects(self, change: Callable[[Any, Any], Any], n_atoms: int, size: float) -> NDArray:
        """How much each atom changes the level if it moves by `size`."""

    def restored(
        self, file: Path, header: Any, arrays: Any, problem: Problem, features: Any, network: Any
    ) -> tuple[Problem, State]:
        """The problem with a file's level, and the file's states if it has any."""


def forms_for(problem: Problem) -> Forms:
    return plain_forms if isinstance(problem, ExternalProblem) else traced_forms
