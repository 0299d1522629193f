"""`jams.estimate_time`. Its methods estimate the rate, which is a mean in the same way as p is."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from jams.backends.choice import refuse_tracing
from jams.engine import MAX_PATH_LENGTH
from jams.estimating import sizes
from jams.estimating.answers import TimeAnswer
from jams.estimating.choice import subject_for
from jams.estimating.evidence import Evidence
from jams.estimating.job import Job
from jams.estimating.journal import Journal
from jams.estimating.methods import DIRECT, Basis, Method
from jams.estimating.probability import answered, source_of
from jams.estimating.sizes import Size
from jams.estimating.subjects import Batch, Question
from jams.learning.network import Features
from jams.observables import Observable
from jams.policy import POLICY
from jams.problem import Problem, State, as_problem
from jams.questions.along_paths import as_observables, from_last_exit
from jams.questions.departures import GROUPS
from jams.questions.hill import NoArrival
from jams.questions.time_units import timing_of
from jams.questions.transitions import transition_time
from jams.static.problem import StaticProblem
from jams.store.folder import PathLike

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
    observables: Mapping[str, Observable] | None = None,
    max_path_length: int = MAX_PATH_LENGTH,
    executor: Any = None,
    n_workers: int | None = None,
    progress: bool | None = None,
) -> TimeAnswer:
    """Estimate the mean time from x0 to B to a given error, choosing the method for you.

    A, B and the level may all depend on positions alone. If that is not enough, as with inertia, it
    learns a level from the whole state and narrows A, which does not change the mean time. The
    arguments that are not listed are those of `jams.estimate`.

    Args:
        dt: How long a step lasts, as in `jams.transition_time`.
        features: `x -> array`, the numbers on which a learned level depends. For atoms from OpenMM
            or ASE, the default ones are invariant under translation and rotation. Otherwise the
            default is every number that affects whether A or B is reached.
        observables: Functions of a path, by name. The answer has their means over the reactive
            paths, which last from the chain's last exit from A to its arrival in B.
    """
    if isinstance(problem := as_problem(problem), StaticProblem):
        raise TypeError(
            "problem is static, and has no time. Use jams.estimate for its probability."
        )
    refuse_tracing(key, problem)
    (problem, dt, unit), observables = timing_of(problem, dt), as_observables(observables)
    options = {"max_path_length": max_path_length, "executor": executor, "n_workers": n_workers}
    job = Job(key, target_error, max_time, out, options, progress)
    with job:
        subject = subject_for(job, problem, features, dt)
        question: dict[str, Any] = {"asked": "time", "dt": "a function" if callable(dt) else dt}
        job.open(question | ({"observables": sorted(observables)} if observables else {}), problem)
        rate = _Rate(dt, job.journal, observables, problem)
        verdict, fields = answered(job, subject, rate, problem)
    (low, high), runs, parts, source = verdict.log_interval, verdict.runs, None, None
    if runs is not None and runs.is_final and (parts := runs.batches[0].found) is not None:
        # Reactive paths are sampled from this problem later, so it must split.
        z_max = problem.z_max if runs.method == DIRECT else parts.problem.z_max
        from_exits = dataclasses.replace(parts.problem, z_max=z_max)
        parts = dataclasses.replace(parts, unit=unit, problem=from_exits)
        splitting = dataclasses.replace(from_exits, x0=from_exits.x0.pooled())
        source = source_of(subject, verdict, splitting, problem, dt, unit)
    return TimeAnswer(
        time=math.exp(-verdict.log_value),
        interval=(math.exp(-high), math.exp(-low)),
        unit=unit,
        parts=parts,
        observables={} if parts is None else parts.observables,
        _source=source,
        **fields | {"options": fields["options"] | {"dt": dt}},
    )


@dataclasses.dataclass(frozen=True)
class _Rate(Question):
    dt: Any
    journal: Journal
    observables: dict[str, Observable]
    given: Problem

    def options(self, stage: str, method: Method, size: Size, evidence: Evidence) -> dict[str, Any]:
        """The number of exits, and the observables.

        A few runs of many replicas would be limited by their few exits, so with expensive steps
        they get more. With light steps the number stays the same, so that compiled code is reused.
        """
        may_grow = evidence.traits.expensive or self.journal.has_earlier_rules
        n_exits = max(size.n_rep // 2 * may_grow, _EXITS)
        if evidence.traits.slow and self.journal.noted(name := f"exits, {stage}") is None:
            self.journal.note(name, sizes.n_exits(method, size, n_exits, evidence, POLICY))
        n_exits = self.journal.noted(f"exits, {stage}") or n_exits
        options: dict[str, Any] = {} if n_exits == _EXITS else {"n_exits": n_exits}
        observables = self.observables
        if method.basis is Basis.LEARNED:
            observables = {name: from_last_exit(x, self.given) for name, x in observables.items()}
        return options | ({"observables": observables} if observables else {})

    def sample(self, key: PRNGKeyArray, problem: Problem, **options: Any) -> Batch:
        try:
            found = transition_time(key, problem, dt=self.dt, **options)
        except NoArrival as error:
            assert error.runs is not None
            result = error.runs.result
            n_steps = float(result.n_steps.sum(dtype=float))
            return Batch(result, n_steps, error.runs.stopped_by, log_cycle=-math.inf)
        if found._runs is None:
            return Batch(None, 0, found.stopped_by)
        result, summary, rate = found._runs.result, found._runs.summary, found.rate
        log_rate = np.asarray(result.log_p, float) + math.log(rate.mean) - summary.log_mean
        result = dataclasses.replace(result, log_p=log_rate, p=np.exp(log_rate))
        error_of_both, warnings = rate.std_error / rate.mean, found._warnings_of_exits
        batch = Batch(result, found.n_steps, found.stopped_by, error_of_both, warnings, found)
        n_cycles = 1.5 * options.get("n_exits", _EXITS) * min(found.n_runs, GROUPS)
        return batch._replace(
            log_cycle=summary.log_mean - math.log(rate.mean),
            steps_per_cycle=(found.n_steps - summary.steps_per_run * found.n_runs) / n_cycles,
        )

    def shown(self, log_value: float) -> str:
        return f"{math.exp(min(-log_value, 700)):.3g}"
