"""`jams.estimate_time`. What its methods estimate is the rate, which is a mean like p."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from jams.dynamics.thermal import has_inertia
from jams.engine import MAX_PATH_LENGTH
from jams.estimating.answers import TimeAnswer
from jams.estimating.chains import ChainSearch
from jams.estimating.concluding import Search, conclude
from jams.estimating.evidence import Batch, Check
from jams.estimating.job import Job, refuse_tracing
from jams.estimating.pilots import Pilots
from jams.estimating.probability import reasons
from jams.estimating.unlearned import ExternalSearch
from jams.learning.learned import LearnedLevel
from jams.learning.molecular import features_of
from jams.learning.network import Features, encoder
from jams.learning.reversing import Reverser
from jams.learning.teaching import Teacher
from jams.problem import ExternalProblem, Problem, State, as_problem
from jams.questions.hill import NoArrival
from jams.questions.timing import timing_of
from jams.questions.transitions import transition_time
from jams.static.problem import StaticProblem
from jams.store.folder import PathLike
from jams.workers.progress import Progress

_FEW_FEATURES = 8  # With more, an ensemble's chart cannot hold the velocities that count.
_LARGE_PILOT = 512, 12  # Replicas and runs.
_EXITS = 200  # The default of `transition_time`.


def estimate_time(
    key: PRNGKeyArray,
    problem: Problem,
    *,
    dt: ArrayLike | Callable[[State], ArrayLike] | None = None,
    target_error: float = 0.1,
    max_time: float | None = None,
    out: PathLike | None = None,
    features: Features | None = None,
    max_path_length: int = MAX_PATH_LENGTH,
    executor: Any = None,
    n_workers: int | None = None,
    progress: bool | None = None,
) -> TimeAnswer:
    """Estimate the mean time from x0 to B to a given error, and make all the choices.

    A, B and the level may all go by positions. Where that will not do, as with inertia, it learns a
    level from the whole state and narrows A, which leaves the time as it is. The arguments that are
    not listed are those of `jams.estimate`.

    Args:
        dt: How long a step lasts, as in `jams.transition_time`.
        features: `x -> array`. Default: for a molecule from `from_openmm`, some that do not change
            when it is moved or turned; else every number that has a say in reaching A or B.
    """
    if isinstance(problem := as_problem(problem), StaticProblem):
        raise TypeError("problem is static, and has no time. Use jams.estimate for its chance.")
    refuse_tracing(key, problem)
    problem, dt, unit = timing_of(problem, dt)
    options = {"max_path_length": max_path_length, "executor": executor, "n_workers": n_workers}
    job = Job(key, target_error, max_time, out, options)
    with Progress(show=progress), job.stop:
        pilots = Pilots(job, functools.partial(_sample, dt))
        search: Search
        if isinstance(problem, ExternalProblem):
            search = ExternalSearch(job, pilots, problem, features, _shown)
        else:
            search = _TimeSearch(job, pilots, problem, features, dt)
        job.open({"asked": "time", "dt": "a function" if callable(dt) else dt}, problem)
        verdict = conclude(search)
    fields, (low, high) = reasons(search, verdict, problem), verdict.log_interval
    fields["options"] = _with_exits(fields["options"], dt)
    usual = getattr(search, "mean_dt", math.nan) if callable(dt) else dt
    return TimeAnswer(
        time=math.exp(-verdict.log_value),
        interval=(math.exp(-high), math.exp(-low)),
        unit=unit,
        parts=verdict.found and dataclasses.replace(verdict.found, unit=unit),
        _key=job.key("paths"),
        _step_time=1.0 if math.isnan(usual) else usual,
        **fields,
    )


class _TimeSearch(ChainSearch):
    recurrent, mean_dt = True, math.nan

    def __init__(self, job: Job, pilots: Pilots, problem: Problem, features: Any, dt: Any) -> None:
        features = features_of(problem.step) if features is None else features
        super().__init__(job, pilots, problem, features, _shown)
        self._dt = self.plan.chain.scalar("dt", dt if callable(dt) else lambda x: dt)
        n_features = encoder(self.plan.chain.point_like.state, features).shapes.size
        self._reverses = has_inertia(problem.step) and n_features > _FEW_FEATURES
        if self._reverses:  # Such a level is rougher, and runs of few replicas would die out.
            self.n_lessons, (self.first_n_rep, self.first_n_runs) = 1, _LARGE_PILOT

    @property
    def thorough(self) -> bool:
        """Where the given level serves, the call should take little longer than runs by hand."""
        return bool(self.levels)

    def new_teacher(self) -> Teacher:
        kind = Reverser if self._reverses else Teacher
        return kind(self.job.key("exploring"), self.problem, self.features, True)

    def flux_check(self, teacher: Teacher) -> Check:
        """The ensemble's rate is that from the basin, and for a step."""
        name, *logarithms = super().flux_check(teacher)
        self.mean_dt = float(np.mean(jax.vmap(self._dt)(teacher.ensemble.starts.state)))
        if not 0 < self.mean_dt < math.inf:
            raise ValueError("dt must be positive and finite in every state that the chain leaves.")
        value, least, most = (x - math.log(self.mean_dt) for x in logarithms)
        from_basin = (teacher.starts.n_in_a > 0).all()
        return Check(str(name), value, least, most if from_basin else math.inf)

    def account_of(self, imbalance: float) -> str:
        if not self._reverses:
            return super().account_of(imbalance)
        if math.isnan(imbalance):
            return "Heating and shooting found no way to B."
        return "Paths to B were found by heating, and cooled by shooting from the barrier."

    def account_of_lesson(self, learned: LearnedLevel) -> str:
        if not self._reverses:
            return super().account_of_lesson(learned)
        log_rate = self.checks[0].log_value
        return (
            "A level was learned from those paths, and A was narrowed to where it is low."
            + f" A weighted ensemble then gave roughly {_shown(log_rate)}." * (log_rate > -math.inf)
        )


def _shown(log_rate: float) -> str:
    return f"{math.exp(min(-log_rate, 700)):.3g}"


def _with_exits(options: dict[str, Any], dt: Any) -> dict[str, Any]:
    """A run of many replicas would learn no more than its few exits hold."""
    n_exits = options["n_rep"] // 2
    return options | {"dt": dt} | ({"n_exits": n_exits} if n_exits > _EXITS else {})


def _sample(dt: Any, key: PRNGKeyArray, problem: Problem, **options: Any) -> Batch:
    try:
        found = transition_time(key, problem, **_with_exits(options, dt))
    except NoArrival as error:
        assert error.runs is not None
        result = error.runs.result
        return Batch(result, float(result.n_steps.sum(dtype=float)), error.runs.stopped_by)
    if found._runs is None:
        return Batch(None, 0, found.stopped_by)
    result, summary, rate = found._runs.result, found._runs.summary, found.rate
    log_rate = np.asarray(result.log_p, float) + math.log(rate.mean) - summary.log_mean
    result = dataclasses.replace(result, log_p=log_rate, p=np.exp(log_rate))
    cut_short = found.stopped_by in ("interrupt", "max_time")  # Its last warning says so.
    own = (x for x in found.warnings[: -1 if cut_short else None] if x not in summary.warnings)
    error_of_both = rate.std_error / rate.mean
    return Batch(result, found.n_steps, found.stopped_by, error_of_both, tuple(own), found)
