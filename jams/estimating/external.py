"""An external problem. Nothing is learned for it, but a second level checks the given one."""

import dataclasses
import math
from typing import Any

from jams.estimating.evidence import Evidence, Kind, Traits
from jams.estimating.job import Job
from jams.estimating.methods import GIVEN, Basis, Method
from jams.estimating.subjects import Subject
from jams.policy import POLICY
from jams.problem import ExternalProblem, Problem, a_start
from jams.remote import plain


class ExternalSubject(Subject):
    def __init__(self, job: Job, problem: ExternalProblem, features: Any) -> None:
        super().__init__(job)
        if features is not None and not callable(features):
            raise TypeError(f"features must be a function x -> array; got {features!r}.")
        self.problem, self._distance = problem, plain.Distance(a_start(problem), features)
        has_distance = bool(self._distance.origin.size)
        self.traits = Traits(Kind.EXTERNAL, expensive=True, timed=True, has_distance=has_distance)

    def problem_for(self, method: Method) -> Problem:
        if method.basis is not Basis.DISTANCE:
            return self.problem
        return dataclasses.replace(self.problem, level=self._distance, z_max=math.inf)

    def max_iterations(self, method: Method, n_rep: int, evidence: Evidence) -> int | None:
        if method.basis is not Basis.DISTANCE:
            return None
        tuned, log_p = POLICY.spending, evidence.pilots[GIVEN].log_mean
        depth = tuned.second_level_depth * min(-log_p, tuned.deepest) + tuned.second_level_margin
        return math.ceil(depth * POLICY.sizing.per_retired)
