"""`jams.estimate_time`. What its methods estimate is the rate, which is a mean like p."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from jams.dynamics.thermal import has_inertia
from jams.engine import MAX_PATH_LENGTH
from jams.estimating.answers import TimeAnswer
from jams.estimating.chains import ChainSubject
from jams.estimating.evidence import Check
from jams.estimating.external import ExternalSubject
from jams.estimating.job import Job, refuse_tracing
from jams.estimating.methods import DIRECT
from jams.estimating.probability import answered
from jams.estimating.subjects import Batch, Question, Subject
from jams.learning.molecular import features_of
from jams.learning.network import Features
from jams.learning.reversing import ShootingTrainer
from jams.learning.trainer import EnsembleTrainer
from jams.policy import POLICY
from jams.problem import ExternalProblem, Problem, State, as_problem
from jams.questions.hill import NoArrival
from jams.questions.timing import timing_of
from jams.questions.transitions import transition_time
from jams.static.problem import StaticProblem
from jams.store.folder import PathLike
from jams.workers.progress import Progress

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
        subject: Subject
        if isinstance(problem, ExternalProblem):
            subject = ExternalSubject(job, problem, features)
        else:
            subject = _RecurrentChain(job, problem, features, dt)
        job.open({"asked": "time", "dt": "a function" if callable(dt) else dt}, problem)
        rate = _Rate(dt, subject.traits.expensive or job.journal.has_earlier_rules)
        verdict, fields = answered(job, subject, rate, problem)
    (low, high), runs, parts = verdict.log_interval, verdict.runs, None
    if runs is not None and runs.is_final and (parts := runs.batches[0].found) is not None:
        # Reactive paths are to be had from its problem, so that one must split.
        z_max = problem.z_max if runs.method == DIRECT else parts.problem.z_max
        from_exits = dataclasses.replace(parts.problem, z_max=z_max)
        parts = dataclasses.replace(parts, unit=unit, problem=from_exits)
    return TimeAnswer(
        time=math.exp(-verdict.log_value),
        interval=(math.exp(-high), math.exp(-low)),
        unit=unit,
        parts=parts,
        _key=job.key("paths"),
        **fields | {"options": fields["options"] | {"dt": dt}},
    )


class _RecurrentChain(ChainSubject):
    """Its level sees through A, and it is not tilted."""

    def __init__(self, job: Job, problem: Problem, features: Any, dt: Any) -> None:
        super().__init__(job, problem, features_of(problem.step) if features is None else features)
        self._dt = self.plan.chain.scalar("dt", dt if callable(dt) else lambda x: dt)
        shoots = has_inertia(problem.step) and self.n_features > POLICY.shooting.from_features
        self.traits, self.tiltable = self.traits._replace(shoots=shoots), None

    def new_trainer(self) -> EnsembleTrainer:
        kind = ShootingTrainer if self.traits.shoots else EnsembleTrainer
        return kind(self.job.key("exploring"), self.problem, self.features, recurrent=True)

    def check(self) -> Check:
        """The ensemble's rate is that from the basin, and for a step."""
        trainer = self.trainer
        mean_dt = float(np.mean(jax.jit(jax.vmap(self._dt))(trainer.ensemble.starts.state)))
        if not 0 < mean_dt < math.inf:
            raise ValueError("dt must be positive and finite in every state that the chain leaves.")
        value, least, most = (x - math.log(mean_dt) for x in super().check())
        return Check(value, least, most if (trainer.starts.n_in_a > 0).all() else math.inf)


@dataclasses.dataclass(frozen=True)
class _Rate(Question):
    dt: Any
    more_exits: bool  # Otherwise their number stays the same, and so does their compiled code.

    def options(self, n_rep: int) -> dict[str, Any]:
        """A few runs of many replicas would learn no more than their few exits hold."""
        return {"n_exits": n_rep // 2} if self.more_exits and n_rep // 2 > _EXITS else {}

    def sample(self, key: PRNGKeyArray, problem: Problem, **options: Any) -> Batch:
        try:
            found = transition_time(key, problem, dt=self.dt, **options)
        except NoArrival as error:
            assert error.runs is not None
            result = error.runs.result
            return Batch(result, float(result.n_steps.sum(dtype=float)), error.runs.stopped_by)
        if found._runs is None:
            return Batch(None, 0, found.stopped_by)
        result, summary, rate = found._runs.result, found._runs.summary, found.rate
        log_rate = np.asarray(result.log_p, float) + math.log(rate.mean) - summary.log_mean
        result = dataclasses.replace(result, log_p=log_rate, p=np.exp(log_rate))
        error_of_both, doubts = rate.std_error / rate.mean, found._doubts_of_exits
        return Batch(result, found.n_steps, found.stopped_by, error_of_both, doubts, found)

    def shown(self, log_value: float) -> str:
        return f"{math.exp(min(-log_value, 700)):.3g}"
