"""`jams.estimate`."""

import math
from typing import Any

from jaxtyping import PRNGKeyArray

from jams.analysis.tables import from_log
from jams.backends.choice import refuse_tracing
from jams.engine import MAX_PATH_LENGTH
from jams.estimating.account import account, described
from jams.estimating.answers import Answer
from jams.estimating.chains import ChainSubject
from jams.estimating.choice import subject_for
from jams.estimating.execution import execute
from jams.estimating.job import Job
from jams.estimating.methods import DIRECT, Basis
from jams.estimating.subjects import Batch, Question, Subject
from jams.estimating.verdicts import Verdict, verdict_on
from jams.learning.network import Features
from jams.mechanism.sampling import Source
from jams.policy import POLICY
from jams.problem import Problem, as_problem
from jams.questions.time_units import STEPS
from jams.store.folder import PathLike
from jams.studies.driver import study


def estimate(
    key: PRNGKeyArray,
    problem: Problem,
    target_error: float = 0.05,
    max_time: float | None = None,
    out: PathLike | None = None,
    *,
    features: Features | None = None,
    max_path_length: int = MAX_PATH_LENGTH,
    executor: Any = None,
    n_workers: int | None = None,
    progress: bool | None = None,
) -> Answer:
    """Estimate the probability of B before A to a given error, choosing the method for you.

    It simulates directly if that is fast enough. Otherwise it looks for ways to B that the level
    hides, and learns a better level and a tilt if they save time. Small pilot runs then determine
    the size of the final runs. Those use fresh noise, so their mean is unbiased. Ctrl-C returns the
    best answer so far.

    Args:
        key: A JAX random key.
        problem: Any problem, including a static or an external one. Its level may be poor.
        target_error: The standard error to aim for, divided by the mean.
        max_time: After this many seconds, it returns the best answer so far, with a warning.
            Compilation is not interrupted.
        out: A folder in which to store the work. Repeating the call resumes it, also with a smaller
            `target_error` or a larger `max_time`.
        features: `x -> array`, the numbers that describe a state to the exploration and the learned
            level. Default: every number that affects whether A or B is reached.
        max_path_length: As in `jams.run`.
        executor: As in `jams.study`.
        n_workers: As in `jams.study`.
        progress: Whether to show a progress line. Default: on a terminal or in a notebook.
    """
    refuse_tracing(key, problem := as_problem(problem))
    options = {"max_path_length": max_path_length, "executor": executor, "n_workers": n_workers}
    job = Job(key, target_error, max_time, out, options, progress)
    with job:
        subject = subject_for(job, problem, features)
        job.open({"asked": "p"}, problem)
        verdict, fields = answered(job, subject, _Probability(), problem)
    low, high = (min(end, 0.0) for end in verdict.log_interval)
    source, learned = None, fields["learned"]
    if isinstance(subject, ChainSubject) and verdict.runs is not None:
        splitting = subject.problem if learned is None else learned.problem  # Without any tilt.
        source = source_of(subject, verdict, splitting, subject.problem, 1.0, STEPS)
    return Answer(
        p=math.exp(verdict.log_value),
        log_p=verdict.log_value,
        interval=(math.exp(low), math.exp(high)),
        _log_interval=(low, high),
        _source=source,
        **fields,
    )


def source_of(
    subject: Subject, verdict: Verdict, splitting: Problem, given: Problem, dt: Any, unit: str
) -> Source:
    """By default, paths take no more replicas than the answer's own runs did."""
    assert verdict.runs is not None
    tuned, n_rep = POLICY.sizing, verdict.runs.options["n_rep"]
    fewer, (least, most) = min(n_rep, tuned.largest_recorded), tuned.recorded_runs
    n_runs = min(max(verdict.n_runs * n_rep // fewer, least), most)
    if subject.traits.slow and verdict.runs.method == DIRECT:
        fewer, n_runs = POLICY.slow.first[0], least  # A replica costs far more than a plain path.
    return Source(splitting, given, dt, unit, fewer, n_runs, subject.job.options)


def answered(
    job: Job, subject: Subject, question: Question, given: Problem
) -> tuple[Verdict, dict[str, Any]]:
    """Do all the work. Also returns the fields that all answers have, except for the interval."""
    outcome = execute(job, subject, question)
    verdict = verdict_on(outcome, question.shown, job.journal.out is not None)
    runs, limit = verdict.runs, job.options["max_path_length"]
    sentences = account(outcome.evidence, subject, runs and runs.method, question.shown)
    problem, options, learned = given, {"n_rep": POLICY.sizing.first[0]}, None
    if runs is not None:
        method, problem, options = runs[:3]
        learned = subject.levels[method.number] if method.basis is Basis.LEARNED else None
        sizes = f"n_rep={options['n_rep']} and k={options['k']}"
        sentences.append(
            f"The answer is from {verdict.n_runs:,} {'final' if runs.is_final else 'pilot'} "
            f"runs with {described(method)}, "
            + (
                f"each of {options['n_rep']:,} paths."
                if method.basis is Basis.DIRECT
                else f"{sizes}."
            )
        )
    return verdict, dict(
        relative_error=verdict.relative_error,
        warnings=verdict.warnings,
        problem=problem,
        options=options | ({} if limit == MAX_PATH_LENGTH else {"max_path_length": limit}),
        learned=learned,
        account=tuple(sentences),
        n_runs=verdict.n_runs,
        n_steps=int(job.n_steps),
        seconds=job.seconds,
        stopped_by=outcome.stopped_by,
        _key=job.key("paths"),
    )


class _Probability(Question):
    def sample(self, key: PRNGKeyArray, problem: Problem, **options: Any) -> Batch:
        found = study(key, problem, **options)
        if not found.n_runs:
            return Batch(None, 0, found.stopped_by)
        return Batch(found.result, found.summary.steps_per_run * found.n_runs, found.stopped_by)

    def shown(self, log_value: float) -> str:
        digits, e, exponent = from_log(log_value).partition("e")
        return f"{float(digits):.3g}{e}{exponent}"
