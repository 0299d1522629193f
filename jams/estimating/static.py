"""A static problem.

Its methods differ in their number of moves, and it is explored with wider inputs.
"""

import math

import equinox as eqx
import jax
import numpy as np

from jams.estimating.decisions import best_method
from jams.estimating.evidence import Check, Evidence, Exploration, Kind
from jams.estimating.job import Job
from jams.estimating.methods import Method
from jams.estimating.subjects import Subject
from jams.learning.pilots import Pilot
from jams.policy import POLICY
from jams.problem import Problem
from jams.static.problem import StaticProblem

_AT_A_TIME, _NUMBERS_AT_A_TIME, _LEAST_AT_A_TIME = 2**12, 2**22, 64


class StaticSubject(Subject):
    def __init__(self, job: Job, problem: StaticProblem) -> None:
        super().__init__(job)
        self.problem, traits = problem, self.counted_traits(Kind.STATIC, problem)
        self.traits = traits._replace(n_moves=int(problem.step.n_moves))

    def problem_for(self, method: Method) -> Problem:
        moves = self.problem.step.n_moves * 0 + method.number
        return eqx.tree_at(lambda x: x.step.n_moves, self.problem, moves)

    def explore(self, seconds: float, evidence: Evidence) -> Exploration:
        journal, tuned = self.job.journal, POLICY.verdicts
        if (noted := journal.noted_numbers("exploration")) is None:
            best = evidence.pilots[best_method(evidence, POLICY)]
            noted = journal.note_numbers("exploration", *_mean_of(self._widely(best)))
        log_p, error, n_evaluations = noted
        self.job.n_steps += n_evaluations
        if error > tuned.wide_error:
            return Exploration(is_whole=True)
        return Exploration(Check(log_p, log_p - tuned.check_errors * error - 1e-3), is_whole=True)

    def _widely(self, best: Pilot) -> np.ndarray:
        """Log weights of importance sampling from normals that are wider in every direction."""
        job, step, tuned = self.job, self.problem.step, POLICY.spending
        size, spent = step.score.inputs.size, best.steps_per_run * best.n_runs
        n = min(_AT_A_TIME, max(min(_NUMBERS_AT_A_TIME // size, int(spent)), _LEAST_AT_A_TIME))
        n_draws = tuned.wide_draws * min(1, tuned.wide_dimension / size)
        width = math.sqrt(1 - 2 * min(best.log_mean, 0) / size)
        rng = np.random.default_rng(np.asarray(jax.random.key_data(job.key("exploring"))))
        score, log_weights = step.score.batched(n), []
        with job.stage("exploring") as tell:
            for i in range(math.ceil((spent if self.traits.expensive else n_draws) / n)):
                tell(f"{i * n:,} inputs")
                u = width * rng.normal(size=(n, size))
                fails = score(u.astype(step.table.dtype)) > step.pilot.thresholds[-1]
                log_ratio = size * math.log(width) - (u**2).sum(axis=1) * (1 - width**-2) / 2
                log_weights.append(np.where(fails, log_ratio, -np.inf))
        return np.concatenate(log_weights)


def _mean_of(log_values: np.ndarray) -> tuple[float, float, float]:
    """The logarithm of the mean, its relative error, and the number of values."""
    if (top := float(log_values.max())) == -math.inf:
        return -math.inf, math.inf, len(log_values)
    values = np.exp(log_values - top)
    error = values.std() / values.mean() / math.sqrt(len(values))
    return top + math.log(values.mean()), float(error), len(values)
