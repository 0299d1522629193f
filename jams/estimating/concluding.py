"""The final runs, and the verdict on them."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jams.analysis.diagnostics import HeavyTail
from jams.analysis.skew import Z_95
from jams.analysis.summary import Summary
from jams.estimating.evidence import Batch, Check, Evidence, Method
from jams.estimating.job import Job, OutOfTime
from jams.estimating.pilots import Pilots, final_size
from jams.learning.learned import LearnedLevel
from jams.studies.driver import SAVED

_MISSED = 1.25  # The error over its target, from which that is a warning.
_EFFECTIVE_RUNS = 100  # With so many, the skewed interval allows for a heavy tail.
# The runs of a rare event show too little spread more often than too much, and the method was
# chosen for showing little.
_UNSEEN = 1.25


class Search:
    """The choice of a method. What it has found so far counts, if it is cut short.

    `shown` writes the logarithm of an estimate as the user would read it.
    """

    def __init__(self, job: Job, pilots: Pilots, shown: Callable[[float], str]) -> None:
        self.job, self.pilots, self.shown = job, pilots, shown
        self.checks: list[Check] = []
        self.chosen: Evidence | None = None
        self.levels: dict[str, LearnedLevel] = {}  # By the name of the method that uses it.

    @property
    def thorough(self) -> bool:
        """See `final_size`."""
        return True

    def choose(self) -> Evidence:
        raise NotImplementedError

    def cost(self, evidence: Evidence) -> float:
        """In seconds. Runs that are clearly lower than a check have missed a way to B."""
        checks = self.checks + [x.as_check() for x in self.pilots.latest.values()]
        low = evidence.summary.log_mean + 3 * evidence.error < max(x.log_least for x in checks)
        return evidence.seconds_for(self.job.target) * (100 if low else 1)

    def tell_of(self, evidence: Evidence) -> None:
        gave = f"gave {self.shown(evidence.summary.log_mean)} ± {evidence.error:.0%}"
        gave = gave if evidence.error < math.inf else "did not reach B"
        self.job.story.append(f"A pilot with {evidence.method.name} {gave}.")


class Verdict(NamedTuple):
    """Of p, or of the rate of transitions."""

    log_value: float
    log_interval: tuple[float, float]
    relative_error: float
    warnings: tuple[str, ...]
    method: Method | None
    n_runs: int
    stopped_by: str
    found: Any  # What the final runs' call returned.


def conclude(search: Search) -> Verdict:
    job, shown, final, batch = search.job, search.shown, None, Batch(None, 0, "")
    try:
        pilot = search.chosen = search.choose()
        if pilot.error == math.inf:
            raise ValueError(
                f"No run reached B, with up to {pilot.method.n_rep:,} replicas. Check that B can "
                "be reached from x0, and give a level that rises toward it."
            )
        method, n_runs = final_size(pilot, job, search.thorough)
        batch = search.pilots.batch("final runs", method, n_runs)
        final = None if batch.result is None else Evidence(method, (batch.result,), 0.0)
        stopped_by = "target_error" if batch.stopped_by == "n_runs" else batch.stopped_by
    except (KeyboardInterrupt, OutOfTime) as stop:
        stopped_by = "max_time" if isinstance(stop, OutOfTime) else "interrupt"

    others = list(search.pilots.latest.values())
    best = search.chosen or min(others, key=lambda x: x.error, default=None)
    if final is not None and (stopped_by == "target_error" or best is None or _more(final, best)):
        used, origin = final, "final runs"
    elif best is not None and best.error < math.inf:
        used, origin, batch = best, "pilot runs", Batch(None, 0, "")
    else:
        return _without_runs(search, stopped_by)
    method, summary = used.method, used.summary
    job.story.append(
        f"The answer is from {used.n_runs:,} {origin} with {method.name}, "
        f"n_rep={method.n_rep} and k={method.k}."
    )
    error = max(used.error, batch.relative_error)
    expected = math.sqrt(best.variance / _replicas(used) * best.method.n_rep) if best else 0.0
    low, high = _interval(summary, _UNSEEN * max(error, expected))
    checks = search.checks + [x.as_check() for x in others if x.method.name != method.name]
    conflicts = [x for x in checks if x.log_least > high or x.log_most < low]
    warnings = [
        *_of_stop(job, stopped_by, origin),
        *(
            f"The estimates disagree: {x.name} gives {shown(x.log_value)}, and the runs "
            f"{shown(summary.log_mean)}. A way to B may be missed. The interval spans both."
            for x in conflicts
        ),
        *job.doubts,
        *_of_runs(job, summary, error, stopped_by),
        *batch.warnings,
    ]
    if not any(x.log_value > -math.inf for x in checks):
        warnings.append("No second estimate reached B, so this one is unchecked.")
    low = min([low, *(x.log_value for x in conflicts)])
    high = max([high, *(2 * x.log_value - max(x.log_least, x.log_value - 1) for x in conflicts)])
    told = (summary.log_mean, (low, high), error, tuple(warnings))
    return Verdict(*told, method, used.n_runs, stopped_by, batch.found)


def _replicas(evidence: Evidence) -> int:
    return evidence.n_runs * evidence.method.n_rep


def _more(final: Evidence, pilot: Evidence) -> bool:
    return final.error < math.inf and _replicas(final) >= _replicas(pilot)


def _interval(summary: Summary, error: float) -> tuple[float, float]:
    """It holds the skewed interval, and the normal one for `error`."""
    if error == math.inf:
        return -math.inf, math.inf
    few = summary.effective_families > 0
    with np.errstate(divide="ignore"):
        ends = np.array([-1, 1]) * Z_95 * error
        low, high = summary.log_mean + (ends if few else np.log1p(ends.clip(-1)))
    least, most = summary.log_skewed_interval
    return float(np.fmin(low, least)), float(np.fmax(high, most))


def _of_stop(job: Job, stopped_by: str, origin: str) -> Iterator[str]:
    if stopped_by != "target_error":
        cause = "The time ran out" if stopped_by == "max_time" else "The call was interrupted"
        remedy = "Pass out=FOLDER to keep the work and go on with it." if job.out is None else SAVED
        yield f"{cause}. This is the best answer so far, from {origin}. {remedy}"


def _of_runs(job: Job, summary: Summary, error: float, stopped_by: str) -> Iterator[str]:
    if stopped_by == "target_error" and error > _MISSED * job.target:
        yield (
            f"The error is {error:.1%} and not {job.target:.1%}: the final runs spread more than "
            "the pilot's. To make more of them, ask for a smaller target_error."
        )
    above = math.expm1(min(summary.log_skewed_interval[1] - summary.log_mean, 9))
    # The interval here has the skew in it already.
    allowed_for = summary.effective_runs >= _EFFECTIVE_RUNS and above <= max(0.1, 3 * job.target)
    for warning in summary.warnings:
        if not isinstance(warning, HeavyTail):
            yield warning
        elif not allowed_for:
            yield (
                f"{warning.finding} Ask for a smaller target_error, which buys more learning and "
                "more runs, or compare with the answer for another key."
            )


def _without_runs(search: Search, stopped_by: str) -> Verdict:
    rough = next((x for x in search.checks if x.log_value > -math.inf), None)
    origin = "no run at all" if rough is None else f"{rough.name} alone"
    log_value, warnings = (
        rough.log_value if rough else math.nan,
        _of_stop(search.job, stopped_by, origin),
    )
    return Verdict(
        log_value, (-math.inf, math.inf), math.inf, tuple(warnings), None, 0, stopped_by, None
    )
