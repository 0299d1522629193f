"""The backend that a call needs."""

from typing import Any

from jams.backends.executors import ExecutorBackend
from jams.backends.external import ExternalBackend
from jams.backends.protocol import Backend
from jams.backends.threads import ThreadBackend
from jams.common.arguments import as_count
from jams.problem import ExternalProblem, Problem


def backend_for(
    problem: Problem, options: dict[str, Any], executor: Any = None, n_workers: Any = None
) -> Backend:
    n_workers = None if n_workers is None else as_count("n_workers", n_workers)
    if isinstance(problem, ExternalProblem):
        return ExternalBackend(problem, options, executor, n_workers)
    if executor is not None:
        return ExecutorBackend(problem, options, executor, n_workers)
    return ThreadBackend(problem, options, n_workers)


def can_be_traced(problem: Problem, executor: Any = None, n_workers: Any = None) -> bool:
    """Whether the call leaves all work to JAX in this process, so that it may be under `jit`."""
    return not isinstance(problem, ExternalProblem) and executor is None and n_workers is None
