"""The choice of a method where nothing can be learned: for static and external problems."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jams.engine import draft_plan
from jams.estimating.chains import OWN
from jams.estimating.concluding import Search
from jams.estimating.evidence import Check, Evidence, Method
from jams.estimating.job import Job
from jams.estimating.pilots import Pilots, seconds_per_step
from jams.problem import ExternalProblem, a_start
from jams.remote import plain
from jams.static.problem import StaticProblem

_MORE_MOVES, _WIDE_DRAWS, _AT_A_TIME = 4, 2**18, 2**12


class StaticSearch(Search):
    """Between the given number of moves and more. Inputs from a wider law explore."""

    def __init__(
        self, job: Job, pilots: Pilots, problem: StaticProblem, shown: Callable[[float], str]
    ) -> None:
        super().__init__(job, pilots, shown)
        self.problem = problem

    def choose(self) -> Evidence:
        n_moves, found = int(self.problem.step.n_moves), []
        per_step = seconds_per_step(draft_plan(self.problem, n_rep=2))
        for n in (n_moves, _MORE_MOVES * n_moves):
            moves = self.problem.step.n_moves * 0 + n
            problem = eqx.tree_at(lambda x: x.step.n_moves, self.problem, moves)
            method = Method(f"{n} moves at a stage", problem, 512, 1, per_step)
            found.append(self.pilots.first(method.sized(128) if method.is_dear else method))
            self.tell_of(found[-1])
        best = self.pilots.settled(min(found, key=self.cost))
        if best.error < math.inf:
            self.checks = [self._widely(best)]
        return best

    def _widely(self, best: Evidence) -> Check:
        """Importance sampling from normals that are wider, in every direction alike."""
        job, step, name = self.job, self.problem.step, "a wider law of the inputs"
        size, spent = step.score.inputs.size, best.summary.steps_per_run * best.n_runs
        n = min(_AT_A_TIME, max(2**22 // size, 64), max(int(spent), 64))
        n_draws = spent if best.method.is_dear else _WIDE_DRAWS * min(1, 16 / size)
        if job.noted("exploration") is None:
            width = math.sqrt(1 - 2 * min(best.summary.log_mean, 0) / size)
            rng = np.random.default_rng(np.asarray(jax.random.key_data(job.key("exploring"))))
            score, log_weights = step.score.batched(n), []
            with job.stage("exploring") as tell:
                for i in range(math.ceil(n_draws / n)):
                    tell(f"{i * n:,} inputs")
                    u = width * rng.normal(size=(n, size))
                    fails = score(u.astype(step.table.dtype)) > step.pilot.thresholds[-1]
                    log_ratio = size * math.log(width) - (u**2).sum(axis=1) * (1 - width**-2) / 2
                    log_weights.append(np.where(fails, log_ratio, -np.inf))
            job.note("exploration", [*map(repr, _mean_of(np.concatenate(log_weights)))])
        log_p, error, n_evaluations = map(float, job.noted("exploration"))
        job.n_steps += n_evaluations
        if error > 0.5:
            job.story.append(f"Too few inputs from {name} failed for an estimate.")
            return Check(name, -math.inf, -math.inf)
        job.story.append(f"Inputs from {name} gave {self.shown(log_p)} ± {error:.0%}.")
        return Check(name, log_p, log_p - 4 * error - 1e-3)


class ExternalSearch(Search):
    """Between the given level and the distance from the start, which favours no way out."""

    def __init__(
        self,
        job: Job,
        pilots: Pilots,
        problem: ExternalProblem,
        features: Any,
        shown: Callable[[float], str],
    ) -> None:
        super().__init__(job, pilots, shown)
        if features is not None and not callable(features):
            raise TypeError(f"features must be a function x -> array; got {features!r}.")
        self.problem, self.features = problem, features

    def choose(self) -> Evidence:
        own = self.pilots.first(Method(OWN, self.problem, 32, 4, None))
        own = self.pilots.settled(own, largest_n_rep=2048)
        self.tell_of(own)
        level, name = (
            plain.Distance(a_start(self.problem), self.features),
            "the distance from x0 as the level",
        )
        if not level.origin.size:
            self.job.story.append(
                "The state holds no numbers to explore by; features can give some."
            )
            other = own.method._replace(name=f"{OWN} and half as many retired", k=own.method.k // 2)
        else:
            # A level that leads nowhere would split for very long. Stopping it is no bias.
            depth = 3 * min(-own.summary.log_mean, 30) + 10
            limit = math.ceil(depth * own.method.n_rep / own.method.k)
            problem = dataclasses.replace(self.problem, level=level, z_max=math.inf)
            other = own.method._replace(name=name, problem=problem, max_iterations=limit)
        second = self.pilots.add(other, min(own.n_runs, 16))
        self.tell_of(second)
        if self.cost(second) < self.cost(own) / 2:
            return self.pilots.settled(second, largest_n_rep=2048)
        return own


def _mean_of(log_values: np.ndarray) -> tuple[float, float, float]:
    """Its logarithm, its relative error, and the number of values."""
    if (top := float(log_values.max())) == -math.inf:
        return -math.inf, math.inf, len(log_values)
    values = np.exp(log_values - top)
    error = values.std() / values.mean() / math.sqrt(len(values))
    return top + math.log(values.mean()), float(error), len(values)
