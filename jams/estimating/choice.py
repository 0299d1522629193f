"""The subject that a problem needs."""

from typing import Any

from jams.estimating.external import ExternalSubject
from jams.estimating.job import Job
from jams.estimating.static import StaticSubject
from jams.estimating.subjects import Subject
from jams.estimating.traced import TracedSubject
from jams.learning.network import Features
from jams.problem import ExternalProblem, Problem
from jams.static.problem import StaticProblem


def subject_for(job: Job, problem: Problem, features: Features | None, dt: Any = None) -> Subject:
    if isinstance(problem, ExternalProblem):
        return ExternalSubject(job, problem, features, dt)
    if isinstance(problem, StaticProblem):
        return StaticSubject(job, problem)
    return TracedSubject(job, problem, features, dt)
