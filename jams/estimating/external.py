"""An external problem. Its cost is measured, and a second level may check the given one."""

import dataclasses
import math
from typing import Any

from jams.estimating.chains import ChainSubject
from jams.estimating.evidence import Evidence, Kind, Traits
from jams.estimating.job import Job
from jams.estimating.methods import GIVEN, Basis, Method
from jams.learning.molecular import default_features
from jams.policy import POLICY
from jams.problem import ExternalProblem, Problem, a_start
from jams.remote import plain


class ExternalSubject(ChainSubject):
    def __init__(self, job: Job, problem: ExternalProblem, features: Any, dt: Any = None) -> None:
        super().__init__(
            job, problem, default_features(problem) if features is None else features, dt
        )
        self._distance = plain.Distance(a_start(problem), features)
        # Atoms that diffuse would get far from x0 without coming any nearer to B.
        wanders = features is None and getattr(problem.step, "edges", None) is not None
        has_distance = bool(self._distance.origin.size) and not wanders
        traits = Traits(Kind.EXTERNAL, expensive=True, timed=True, to_measure=True)
        self.traits = self.with_learning(traits._replace(has_distance=has_distance))

    def problem_for(self, method: Method) -> Problem:
        if method.basis is not Basis.DISTANCE:
            return super().problem_for(method)
        return dataclasses.replace(self.problem, level=self._distance, z_max=math.inf)

    def max_iterations(self, method: Method, n_rep: int, evidence: Evidence) -> int | None:
        if method.basis is not Basis.DISTANCE:
            return None
        tuned, log_p = POLICY.spending, evidence.pilots[GIVEN].log_mean
        depth = tuned.second_level_depth * min(-log_p, tuned.deepest) + tuned.second_level_margin
        return math.ceil(depth * POLICY.sizing.per_retired)
