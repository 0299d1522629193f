"""Pilot runs, which measure a method and size its final runs. No answer uses their noise."""

import math
import time

from jams.engine import Plan, profile_of
from jams.estimating.evidence import Batch, Evidence, Method, Sampler
from jams.estimating.job import Job, OutOfTime
from jams.workers.progress import Progress

# Seconds for an operation of `Profile.operations` on two ordinary cores, and the engine's own
# operations in a step. They decide what pays, and a factor of 3 either way changes little.
_SECONDS_PER_OPERATION, _BOOKKEEPING = 1e-10, 400
MANY_RUNS = 48  # Enough for an interval from their spread.
_FEW, _TRUSTED_RUNS = 12, 200
_LARGEST_N_REP, _MOST_BATCHES = 8192, 9
# A pilot needs this error at most. It makes at least the first share of the final runs, which shows
# the tail that those will meet, and goes on up to the second while its variance is in doubt.
_ROUGH, _LEAST_SHARE, _SHARE = 0.3, 0.08, 0.3
_EVEN = 0.03  # Runs with less variance show no sign of a tail.
_CHEAP_SECONDS, _FOR_A_TAIL = 1.5, 7.0  # What the final runs may always take, and what a tail adds.
_UNEVEN, _WORTH_COMPILING = 0.15, 10.0  # A run's variance, and the seconds of all runs.


def seconds_per_step(plan: Plan) -> float | None:
    if plan.chain.at_rest is not None:
        return None
    return (profile_of(plan).operations + _BOOKKEEPING) * _SECONDS_PER_OPERATION


class Pilots:
    """`latest` has each method's runs at its largest size."""

    def __init__(self, job: Job, sample: Sampler) -> None:
        self.job, self._sample = job, sample
        self.latest: dict[str, Evidence] = {}

    def batch(self, stage: str, method: Method, n_runs: int) -> Batch:
        job = self.job
        job.go_on()
        stage = f"{stage}, {method.name}, {method.n_rep}"
        limit = None if job.max_time == math.inf else job.seconds_left
        options = method.options | job.options | {"n_runs": n_runs, "max_time": limit}
        with Progress(stage.rpartition(",")[0]):
            batch = self._sample(job.key(stage), method.problem, out=job.path(stage), **options)
        job.n_steps += batch.n_steps
        return batch

    def add(self, method: Method, n_runs: int) -> Evidence:
        old = self.latest.get(method.name)
        old = old if old is not None and old.method.n_rep == method.n_rep else None
        earlier, began = () if old is None else old.results, time.monotonic()
        batch = self.batch(f"pilot {len(earlier) + 1}", method, n_runs)
        if batch.result is not None:
            timed = f"seconds, {method.name}, {method.n_rep}, {len(earlier)}"
            if self.job.noted(timed) is None and batch.stopped_by == "n_runs":
                self.job.note(timed, (time.monotonic() - began) / n_runs)
            seconds = min(self.job.noted(timed) or math.inf, old.wall_seconds if old else math.inf)
            evidence = Evidence(method, (*earlier, batch.result), seconds)
            evidence.summary  # noqa: B018  (It raises if a run has failed.)
            self.latest[method.name] = evidence
        if batch.stopped_by == "interrupt":
            raise KeyboardInterrupt
        if batch.stopped_by == "max_time":
            raise OutOfTime
        return self.latest[method.name]

    def first(self, method: Method, n_runs: int | None = None) -> Evidence:
        return self.add(method, n_runs or (4 if method.is_dear else MANY_RUNS))

    def settled(self, evidence: Evidence, largest_n_rep: int = _LARGEST_N_REP) -> Evidence:
        """Add runs, or replicas, until the variance is known well enough to count on it."""
        job = self.job
        for _ in range(_MOST_BATCHES):
            method, n_runs = evidence.method, evidence.n_runs
            needed, spent = evidence.runs_for(job.target), n_runs * evidence.seconds_per_run
            enough = 30 if not evidence.is_heavy else 300
            known = evidence.effective >= enough and n_runs >= _LEAST_SHARE * needed
            known |= n_runs >= _SHARE * needed
            if (known and evidence.error <= _ROUGH) or 12 * spent > job.seconds_left:
                break
            if evidence.variance > 2 and 4 * method.n_rep <= largest_n_rep:
                evidence = self.add(method.sized(4 * method.n_rep), 4 if n_runs < 30 else 32)
            elif evidence.error == math.inf:
                break
            else:
                more = min(2 * n_runs, _SHARE * needed - n_runs * evidence.is_costly)
                evidence = self.add(method, max(2, n_runs // 2, math.ceil(more)))
        return evidence


def final_size(evidence: Evidence, job: Job, thorough: bool) -> tuple[Method, int]:
    """The method and the number of its runs, which are fixed before any of them is made.

    If `thorough`, uneven runs get some seconds more, in case the pilot has shown too little spread.
    """
    method, each = evidence.method, evidence.seconds_per_run
    n_runs = math.ceil(evidence.runs_for(job.target))
    if (factor := _merging(evidence, n_runs, job)) > 1:
        return method.sized(factor * method.n_rep), math.ceil(n_runs / factor)
    if not evidence.is_costly:  # Runs that cost little beside the search show more of the tail.
        spare = max(_CHEAP_SECONDS, job.n_steps * (method.seconds_per_step or 0) * 0.75)
        spare += _FOR_A_TAIL * (thorough and evidence.variance > _EVEN)
        return method, max(n_runs, min(8 * n_runs, int(spare / (each or 1))), MANY_RUNS)
    if n_runs >= _TRUSTED_RUNS:
        return method, n_runs
    # A few runs have their error bars from their families, and want many replicas for that.
    largest, factor = 512 if method.seconds_per_step is None else _LARGEST_N_REP, 1
    while n_runs > _FEW * factor and 2 * factor * method.n_rep <= largest:
        if 6 * factor * each > job.seconds_left:
            break
        factor *= 2
    return method.sized(factor * method.n_rep), max(math.ceil(n_runs / factor), 2)


def _merging(evidence: Evidence, n_runs: int, job: Job) -> int:
    """How many uneven runs to make as one. That takes the same steps, and thins their tail.

    A tilt's tail comes from the weights of single paths, and stays.
    """
    method, each, factor = evidence.method, evidence.seconds_per_run, 1
    if method.is_tilted or method.seconds_per_step is None or n_runs * each < _WORTH_COMPILING:
        return 1
    while (
        n_runs >= max(2 * factor * MANY_RUNS, _TRUSTED_RUNS)
        and evidence.variance > factor * _UNEVEN
        and 2 * factor * method.n_rep <= _LARGEST_N_REP
        and 2 * factor * each * MANY_RUNS < job.seconds_left
    ):
        factor *= 2
    return factor
