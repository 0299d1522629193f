"""What the loop needs of a problem, whatever its kind, and of the question that is asked of it."""

import abc
import math
from typing import Any, NamedTuple

from jaxtyping import PRNGKeyArray

from jams.backends.threads import n_threads
from jams.engine import draft_plan, profile_of
from jams.estimating.evidence import Evidence, Exploration, Kind, Traits
from jams.estimating.job import Job
from jams.estimating.methods import Method
from jams.estimating.sizes import Size
from jams.learning import costs
from jams.learning.learned import LearnedLevel
from jams.policy import POLICY
from jams.problem import Problem
from jams.result import Result


class Batch(NamedTuple):
    """One call's runs. Each `log_p` estimates what is asked: p, or the rate of transitions."""

    result: Result | None  # None if no run has finished.
    n_steps: float
    stopped_by: str
    relative_error: float = 0.0  # The whole error, if it is more than the spread of the runs.
    warnings: tuple[str, ...] = ()  # Any warnings beyond those about the runs.
    found: Any = None  # What the call returned.
    # For a rate, the logarithm of a cycle's duration. The rate times that is one cycle's
    # probability.
    log_cycle: float = 0.0
    steps_per_cycle: float = math.nan


class Question(abc.ABC):
    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, problem: Problem, **options: Any) -> Batch:
        """Make a batch of runs, with the options of `jams.study`."""

    @abc.abstractmethod
    def shown(self, log_value: float) -> str:
        """An estimate as the user would read it."""

    def options(self, stage: str, method: Method, size: Size, evidence: Evidence) -> dict[str, Any]:
        """What it adds to the options of the runs."""
        return {}


class Subject(abc.ABC):
    """A problem, and the methods that are available for it."""

    traits: Traits

    def __init__(self, job: Job) -> None:
        self.job = job
        self.levels: dict[int, LearnedLevel] = {}  # By the number of their pass.

    @abc.abstractmethod
    def problem_for(self, method: Method) -> Problem: ...

    def max_iterations(self, method: Method, n_rep: int, evidence: Evidence) -> int | None:
        """A limit for a method that could split without end. Stopping there causes no bias."""
        return None

    def measure(self) -> Traits:
        raise NotImplementedError

    def explore(self, seconds: float, evidence: Evidence) -> Exploration:
        raise NotImplementedError

    def train(self, number: int, evidence: Evidence) -> Evidence:
        raise NotImplementedError

    def seconds_per_step(self, problem: Problem) -> float:
        """The cost of a step with all cores at work, predicted from its operations."""
        cores = self.job.options.get("n_workers") or n_threads()
        return costs.seconds_per_step(draft_plan(problem, n_rep=_N_REP, k=_K)) / cores

    def counted_traits(self, kind: Kind, problem: Problem) -> Traits:
        """The traits of a problem in JAX, predicted from its operations."""
        plan = draft_plan(problem, n_rep=_N_REP, k=_K)
        hosted = plan.chain.at_rest is not None
        return Traits(
            kind=kind,
            expensive=hosted or profile_of(plan).operations > POLICY.costs.expensive_operations,
            timed=costs.must_be_timed(plan),
            compiling=costs.seconds_to_compile(plan),
            seconds_per_step=self.seconds_per_step(problem),
        )


# The replicas of a first pilot, so that choosing its engine also prepares its code.
_N_REP = POLICY.sizing.first[0]
_K = _N_REP // POLICY.sizing.per_retired
