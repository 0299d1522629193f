"""From the runs that were made to an estimate, its interval and its warnings."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jams.analysis.diagnostics import Uneven
from jams.analysis.summary import Summary, summarize_one
from jams.estimating.account import Shown, described, explorer
from jams.estimating.decisions import best_method, is_common
from jams.estimating.evidence import Check, Evidence
from jams.estimating.execution import Outcome, Runs
from jams.estimating.methods import DIRECT, GIVEN, Method
from jams.policy import POLICY
from jams.studies.driver import SAVED

_TUNED = POLICY.verdicts


class Verdict(NamedTuple):
    """An estimate of p or of the transition rate. `runs` are the runs that it comes from."""

    log_value: float
    log_interval: tuple[float, float]
    relative_error: float
    warnings: tuple[str, ...]
    runs: Runs | None = None
    n_runs: int = 0


def verdict_on(outcome: Outcome, shown: Shown, is_stored: bool) -> Verdict:
    evidence, stopped_by = outcome.evidence, outcome.stopped_by
    if (runs := _best_runs(outcome)) is None:
        log_value = evidence.check.log_value
        origin = "no run at all" if log_value == -math.inf else f"{explorer(evidence)} alone"
        stop = _of_stop(stopped_by, origin, is_stored)
        log_value = math.nan if log_value == -math.inf else log_value
        return Verdict(log_value, (-math.inf, math.inf), math.inf, (*stop,))
    summary, is_final = summarize_one(runs.result), runs.is_final
    error = max(_error(summary), runs.batches[0].relative_error if is_final else 0)
    # Runs that happen to be low also look precise. The pilot's variance is independent of them.
    pilot, n_replicas = evidence.pilots.get(runs.method), summary.n_runs * runs.options["n_rep"]
    foreseen = math.sqrt(pilot.n_rep * math.log1p(pilot.variance) / n_replicas) if pilot else 0.0
    error = max(error, foreseen) if foreseen < math.inf else error
    low, high = _interval(summary, error)
    checks = _checks(evidence, runs.method)
    conflicts = {name: x for name, x in checks.items() if x.log_least > high or x.log_most < low}
    warnings = [
        *_of_stop(stopped_by, "final runs" if is_final else "pilot runs", is_stored),
        *(
            f"The estimates disagree: {name} gives {shown(x.log_value)}, and the runs "
            f"{shown(summary.log_mean)}. A way to B may be missed. The interval spans both."
            for name, x in conflicts.items()
        ),
        *_of_search(evidence, runs.method, checks),
        *_of_runs(summary, error, evidence.target, stopped_by),
        *(runs.batches[0].warnings if is_final else ()),
    ]
    for x in conflicts.values():
        low = min(low, x.log_value)
        high = max(high, 2 * x.log_value - max(x.log_least, x.log_value - 1))
    return Verdict(summary.log_mean, (low, high), error, tuple(warnings), runs, summary.n_runs)


def _best_runs(outcome: Outcome) -> Runs | None:
    """The final runs or, if those were cut short and are fewer, the best pilot's."""
    evidence, final = outcome.evidence, outcome.final
    if final is not None and outcome.stopped_by == "target_error":
        return final
    method = best_method(evidence, POLICY) if evidence.pilots else None
    if method is None or (pilot := evidence.pilots[method]).error == math.inf:
        return final
    if final is not None and _error(summary := summarize_one(final.result)) < math.inf:
        is_larger = summary.n_runs * final.options["n_rep"] >= pilot.n_runs * pilot.n_rep
        return final if is_larger else outcome.pilots[method]
    return outcome.pilots[method]


def _error(summary: Summary) -> float:
    return summary.relative_error if summary.relative_error >= 0 else math.inf


def _interval(summary: Summary, error: float) -> tuple[float, float]:
    """An interval that contains both the skewed interval and the normal one for `error`."""
    if error == math.inf:
        return -math.inf, math.inf
    few = summary.effective_families > 0
    with np.errstate(divide="ignore"):
        ends = np.array([-1, 1]) * _TUNED.interval_errors * error
        low, high = summary.log_mean + (ends if few else np.log1p(ends.clip(-1)))
    least, most = summary.log_skewed_interval
    return float(np.fmin(low, least)), float(np.fmax(high, most))


def _checks(evidence: Evidence, used: Method) -> dict[str, Check]:
    """The other estimates, by the names that a warning gives them.

    A few lucky plain paths do not count.
    """
    checks = {
        f"the pilot with {described(method)}": Check(pilot.log_mean, pilot.log_least(POLICY))
        for method, pilot in evidence.pilots.items()
        if method != used and (method != DIRECT or pilot.log_least(POLICY) > -math.inf)
    }
    return {explorer(evidence): evidence.check} | checks


def _of_stop(stopped_by: str, origin: str, is_stored: bool) -> Iterator[str]:
    if stopped_by != "target_error":
        remedy = SAVED if is_stored else "Pass out=FOLDER to keep the work and go on with it."
        if stopped_by == "max_time":
            cause, remedy = "The time ran out", f"Raise max_time. {remedy}"
        else:
            cause = "The call was interrupted"
        yield f"{cause}. This is the best answer so far, from {origin}. {remedy}"


def _of_search(evidence: Evidence, used: Method, checks: dict[str, Check]) -> Iterator[str]:
    if used == GIVEN and evidence.imbalance > POLICY.spending.hiding_imbalance:
        cause = "there was no time to learn a better one. Raise max_time"
        if evidence.n_levels:
            cause = "the learned one did no better. Pass features that distinguish the ways to B"
        yield f"The answer may be far off: the given level hides ways to B, and {cause}."
    is_plain = used == DIRECT or is_common(evidence, POLICY)
    if not is_plain and not any(x.log_value > -math.inf for x in checks.values()):
        given_up = evidence.exploration is not None and not evidence.exploration.is_whole
        remedy = (
            "Raise max_time" if given_up else "Pass features that measure the progress toward B"
        )
        yield (
            f"No second estimate reached B, so this one is unchecked. {remedy}, or compare with "
            "the answer for another level."
        )


def _of_runs(summary: Summary, error: float, target: float, stopped_by: str) -> Iterator[str]:
    """Warnings about the runs.

    A summary's own advise on `n_rep` and `n_runs`, which this caller cannot set.
    """
    is_whole = stopped_by == "target_error"
    advice = (
        " Ask for a smaller target_error, which leads to more runs and more learning." * is_whole
    )
    if is_whole and error > _TUNED.missed_target * target:
        yield (
            f"The error is {error:.1%} and not {target:.1%}: the final runs spread more than the "
            f"pilot's.{advice}"
        )
    above = math.expm1(min(summary.log_skewed_interval[1] - summary.log_mean, 9))
    reach = max(_TUNED.least_reach, _TUNED.skew_reach * target)
    # The interval already allows for the skew.
    allowed_for = summary.effective_runs >= _TUNED.skew_runs and above <= reach
    if any(isinstance(x, Uneven) for x in summary.warnings) and not allowed_for:
        effective = np.fmin(summary.effective_families, summary.effective_runs)
        yield (
            "Few runs or families of replicas carry the estimate: their effective number is "
            f"{effective:.1f}. The interval may be too narrow and too low.{advice}"
        )
