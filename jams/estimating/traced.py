"""A chain in JAX. Its cost is counted from its operations, and it may be tilted."""

import functools
import math
from typing import Any

import numpy as np

from jams.engine import JumpStep
from jams.estimating.chains import ChainSubject
from jams.estimating.evidence import Evidence, Kind
from jams.estimating.job import Job
from jams.estimating.methods import Method
from jams.learning.network import Features
from jams.learning.tilts import plain_problem, steered_by, tiltable
from jams.policy import POLICY
from jams.problem import Problem


class TracedSubject(ChainSubject):
    def __init__(
        self, job: Job, problem: Problem, features: Features | None, dt: Any = None
    ) -> None:
        super().__init__(job, plain_problem(problem), features, dt)
        traits = self.counted_traits(Kind.CHAIN, self.problem)
        may_be_slow = traits.expensive and traits.seconds_per_step >= POLICY.slow.seconds_per_step
        self.traits = self.with_learning(
            traits._replace(to_measure=may_be_slow, has_distance=False)
        )

    def problem_for(self, method: Method) -> Problem:
        problem = super().problem_for(method)
        if method.tilt is None:
            return problem
        assert self.tiltable is not None
        return steered_by(self.tiltable, problem.level, method.tilt, self._log_p(method))

    def max_iterations(self, method: Method, n_rep: int, evidence: Evidence) -> int | None:
        if method.tilt is None:
            return None
        depth = POLICY.tilting.depth_margin - POLICY.tilting.depth * self._log_p(method)
        return math.ceil(depth / -math.log1p(-1 / POLICY.sizing.per_retired_tilted))

    @functools.cached_property
    def tiltable(self) -> Problem | None:
        return None if self.recurrent else tiltable(self.problem)

    def tilting_seconds(self) -> float:
        if self.tiltable is None:
            return math.inf
        seconds = POLICY.tilting.search_compilations * self.traits.compiling
        # A tilted jump evaluates the network for each outcome, which is too much for the kernel.
        return seconds + POLICY.costs.xla_compiling * isinstance(self.problem.step, JumpStep)

    def _log_p(self, method: Method) -> float:
        history = self.levels[method.number].history
        return float(np.maximum(history["log_p"][-1], history["predicted_log_p"][-1]))
