"""A transition time and its error, from its two stages, by the Hill relation.

Restart the chain from x0 whenever it reaches B. In the long run, the time
between two arrivals is the mean length of a cycle over the chance p that a
cycle reaches B. That is exact, if cycles start from their stationary law.

From an x0 outside A, the first leg may be far likelier to reach B than any other
cycle, and the chains would hardly ever sample it. So it is simulated by itself.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jams.analysis.diagnostics import Uneven
from jams.analysis.families import Spread
from jams.analysis.summary import Z_95, Estimate, Summary
from jams.analysis.tally import FEW_RUNS, Floats
from jams.questions.along_paths import PREFIX
from jams.questions.departures import BLOCKS, FEW_RETURN, ExitSamples
from jams.questions.exits import Counting, Exits
from jams.studies.driver import Study


class NoArrival(ValueError):
    def __init__(self, message: str, runs: Study | None = None) -> None:
        super().__init__(message)
        self.runs = runs


def estimated(departures: ExitSamples, runs: Study, n_rep: int, cause: str = "") -> dict[str, Any]:
    """The estimates, steps and warnings of a `TransitionTime`.

    `cause` is the likely cause that a warning names if the runs are poor.
    """
    (exits, legs, counting, n_groups), edges = departures, departures.edges
    n_starts = edges[-1]
    summary, result = runs.summary, runs.result
    if not summary.nonzero_share:
        remedy = "Check that B can be reached, and try more replicas, more runs or a better level."
        raise NoArrival(
            f"No run reached B, so the time cannot be estimated. {cause or remedy}", runs
        )

    group = np.arange(runs.n_runs) % n_groups
    weight = np.diff(edges)[: runs.n_runs] / n_starts

    def by_group(values: Any) -> Floats:
        return weight * np.bincount(group, values) / np.bincount(group)

    run_p = np.exp(np.asarray(result.log_p, np.float64))
    p, reactive = by_group(run_p), by_group(run_p * result.given_b["time"])
    wait = np.repeat(exits.wait, n_starts // len(exits.wait))
    cycle = by_group(result.observables["time"])
    cycle += np.add.reduceat(wait, edges[:-1])[: len(weight)] / n_starts
    if not (np.isfinite(cycle).all() and cycle.min() >= 0):
        raise ValueError("dt must be positive and finite in every state that the chain leaves.")

    rate, chance = _ratio(p, cycle), _ratio(p, weight)
    loop_time, reactive_time = _ratio(cycle - reactive, weight - p), _ratio(reactive, p)
    names = [name for name in summary.given_b if name.startswith(PREFIX)]
    if few := summary.effective_families > 0:
        of_cycle, of_p = _variance_of_cycles(exits, summary, n_rep), summary.relative_error**2
        chance, rate = _rescaled(chance, of_p, summary), _rescaled(rate, of_p + of_cycle, summary)
        loop_time, reactive_time = _rescaled(loop_time, of_cycle, summary), summary.given_b["time"]
    if legs is not None and counting == Counting.LEFT_OUT:
        rate = _with_first_leg(rate, legs)
        rate = _rescaled(rate, (rate.std_error / rate.mean) ** 2, summary) if few else rate

    def along_paths(name: str) -> Estimate:
        values = np.asarray(result.given_b[name], float)
        each = [_ratio(by_group(run_p * x), p) for x in values.reshape(len(values), -1).T]
        numbers = np.array([(x.mean, x.std_error, *x.interval) for x in each])
        mean, error, low, high = numbers.T.reshape(4, *values.shape[1:])
        return Estimate(mean, error, (low, high))

    observables = {x: summary.given_b[x] if few else along_paths(x) for x in names}
    poor = summary.nonzero_share < 0.5 or any(isinstance(x, Uneven) for x in summary.warnings)
    n_steps = sum(part.n_steps.sum() for part in (exits, legs) if part is not None)
    warnings = tuple(_warnings(departures, chance))
    return dict(
        time=_inverse(rate),
        rate=rate,
        p=chance,
        loop_time=loop_time,
        reactive_time=reactive_time,
        observables={name.removeprefix(PREFIX): x for name, x in observables.items()},
        n_steps=int(n_steps + summary.steps_per_run * summary.n_runs),
        warnings=(*[cause] * bool(cause and poor), *summary.warnings, *warnings),
        _warnings_of_exits=warnings,
    )


def _variance_of_cycles(exits: Exits, summary: Summary, n_rep: int) -> float:
    """The relative variance of the mean cycle. The plain chains show how much cycles differ.

    It includes the error of their own mean, and at most that of the runs' first paths.
    """
    cycles = exits.cycles.ravel() / exits.cycles.mean()
    blocks = [x.mean() for x in np.array_split(cycles, min(BLOCKS, len(cycles)))]
    of_blocks = np.var(blocks, ddof=1) / len(blocks) if len(blocks) > 1 else np.nan
    return float(of_blocks + cycles.var() / (n_rep * summary.n_runs))


def _rescaled(found: Estimate, variance: float, summary: Summary) -> Estimate:
    """With the error of a few runs, which the spread among their groups does not show."""
    low, high = map(float, Spread(variance, summary.effective_families).bounds())
    return Estimate(found.mean, found.mean * variance**0.5, (found.mean * low, found.mean * high))


def _with_first_leg(rate: Estimate, legs: Exits) -> Estimate:
    """The rate from x0, given the `rate` from an exit.

    A first leg ends either at an exit or in B.
    """
    onward = _inverse(rate)
    times = legs.cycles + legs.from_a * onward.mean
    error = np.hypot(times.std(ddof=1) / np.sqrt(times.size), legs.from_a.mean() * onward.std_error)
    mean, error = 1 / float(times.mean()), float(error / times.mean()) / float(times.mean())
    return Estimate(mean, error, (mean - Z_95 * error, mean + Z_95 * error))


def _warnings(departures: ExitSamples, p: Estimate) -> Iterator[str]:
    exits, legs = departures.exits, departures.legs
    if (n_starts := exits.from_a.size) < FEW_RUNS:
        yield f"Too few independent starts for an interval: {n_starts}. Pass at least {FEW_RUNS}."
    if legs is not None and legs.from_a.mean() < FEW_RETURN:
        yield (
            f"Only {legs.from_a.sum():,} of {legs.from_a.size:,} paths from x0 came to A before B. "
            "If such paths take long, the time is too short: ask for the time from A instead."
        )
    expected = 2 * n_starts * (p.mean + 3 * np.nan_to_num(p.std_error))
    if (n_arrivals := exits.n_arrivals.sum()) > 5 + 3 * expected:
        yield (
            f"The plain chains reached B {n_arrivals:,} times, far more often than p allows. "
            "Either the runs miss a way to B, or A is so wide that the time depends on where x0 "
            "lies in it. Make A smaller, and compare with another level."
        )


def _ratio(top: Floats, bottom: Floats) -> Estimate:
    """The ratio of two sums over independent groups, with its error by the delta method."""
    n = len(top)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = float(top.sum() / bottom.sum())
        # `hypot` does not underflow where the squares would.
        spread = np.hypot.reduce(top - mean * bottom) * np.sqrt(np.divide(n, n - 1))
        error = abs(float(spread / bottom.sum()))
    return Estimate(mean, error, (mean - Z_95 * error, mean + Z_95 * error))


def _inverse(rate: Estimate) -> Estimate:
    low, high = (np.inf if edge <= 0 else 1 / edge for edge in reversed(rate.interval))
    return Estimate(1 / rate.mean, rate.std_error / rate.mean / rate.mean, (low, high))
