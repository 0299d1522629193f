"""The backend that a call needs, and whether the call may be under `jit`."""

from typing import Any

from jaxtyping import PRNGKeyArray

from jams.backends.executors import ExecutorBackend
from jams.backends.external import ExternalBackend
from jams.backends.protocol import Backend
from jams.backends.threads import ThreadBackend
from jams.common.arguments import as_count
from jams.engine import Chain, is_traced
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


def is_transformed(key: PRNGKeyArray, problem: Problem) -> bool:
    """Under `vmap` or `grad`, the traced values may be hidden in the problem's closures."""
    return is_traced(key) or (can_be_traced(problem) and is_traced((problem, Chain(problem, {}))))


def refuse_tracing(key: PRNGKeyArray, problem: Problem) -> None:
    if is_transformed(key, problem):
        raise TypeError(
            "This call makes its choices on the host, so it cannot be under jit, vmap or grad. Use "
            "jams.run there, or jams.sensitivity for a derivative with its error."
        )
