"""The stepper that a problem needs."""

from typing import Any

from jams.engine import MAX_PATH_LENGTH
from jams.learning.network import Features
from jams.learning.stepper import Stepper
from jams.learning.traced_stepper import TracedStepper
from jams.learning.worker_stepper import WorkerStepper
from jams.problem import ExternalProblem, Problem


def stepper_for(
    problem: Problem,
    features: Features | None,
    max_path_length: int = MAX_PATH_LENGTH,
    **workers: Any,
) -> Stepper:
    """`workers` are the `executor` and `n_workers` of an external problem."""
    if isinstance(problem, ExternalProblem):
        return WorkerStepper(problem, features, max_path_length=max_path_length, **workers)
    return TracedStepper(problem, features, max_path_length)
