"""Warnings that an interval may be wrong. docs/evidence/intervals.md measures how well they do."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jams.analysis.families import Spread
from jams.analysis.skew import Z_95, skewed_bounds
from jams.analysis.tally import FEW_RUNS, Tally
from jams.result import Status

# A summary does not know its problem, so it cannot tell whether that has inertia.
_OR_LEARN = (
    " If the level misleads, or misses the velocities of a chain with inertia, more runs will not "
    "help: jams.estimate and jams.estimate_time learn a better one."
)
_NARROW = "The interval may be too narrow and too low."
_FEW_FAMILIES = 10
_FEW_EFFECTIVE_RUNS = 100
_LARGE_SHARE = 0.05
_HEAVY_TAIL = 2.0
# The relative precision at which p counts as known, and the effective number of runs that is needed
# to predict how many runs that will take.
_SETTLED, _TELLING = 0.1, 4


class Uneven(str):
    """A warning that few runs or families carry the estimate."""


def warnings(tally: Tally, spread: Spread | None) -> tuple[str, ...]:
    n, found = tally.n_runs, []
    if limited := tally.counts[Status.ITERATION_LIMIT]:
        found.append(
            f"{limited:,} of {n:,} runs ended in ITERATION_LIMIT. {Status.ITERATION_LIMIT.message}"
        )
    if n < FEW_RUNS:
        found += _of_few_runs(tally, spread)
    if not tally.n_nonzero and not tally.n_steps:
        found.append(
            "All runs are zero because x0 is in A, where a path ends at once. Start just outside "
            "A, or use jams.transition_time for the time that the chain takes from A to B."
        )
    elif not tally.n_nonzero:
        found.append(
            "All runs are zero, which does not prove that p is 0. Check that B can be reached, "
            f"and try more replicas, more runs or a better coordinate.{_OR_LEARN}"
        )
    elif n >= FEW_RUNS and _is_concentrated(tally):
        tail = "" if math.isnan(index := tally.tail_index) else f", tail index {index:.2g}"
        text = (
            f"A few runs carry the mean (the largest {tally.largest_share:.1%} of it, effective "
            f"sample size {tally.effective_runs:,.0f} of {n:,}{tail}). {_NARROW} "
            f"{_advice(tally)}, and compare with another coordinate."
        )
        found.append(Uneven(text + _OR_LEARN * (tally.effective_runs < 10)))
    for name, moments in tally.observables.items():
        if not np.all(np.isfinite(moments.mean)):
            found.append(f"The observable {name!r} was NaN or infinite on some path.")
    return tuple(found)


def _of_few_runs(tally: Tally, spread: Spread | None) -> Iterator[str]:
    n, n_zero = tally.n_runs, tally.n_runs - tally.n_nonzero
    if spread is None:
        why = (
            " With fewer runs, the error comes from their genealogy. That needs the default "
            "branching rule or FixedFactor, at least two replicas, and a study that has stored it."
        )
        yield f"Too few runs for an interval: {n}. Make at least {FEW_RUNS}." + why * (n_zero < n)
    elif spread.effective < _FEW_FAMILIES:
        more = math.ceil(2 * _FEW_FAMILIES / spread.effective)
        yield Uneven(
            f"Few families carry the estimate: their effective number is {spread.effective:.1f}. "
            f"{_NARROW} Take {more} times the replicas or more, and compare with another "
            "coordinate."
        )
    if n > 1 and tally.n_nonzero == 1:
        yield Uneven(f"One run carries the whole mean, and the other {n - 1} gave 0.")
    elif n > 2 and tally.largest_share > max(0.5, 2.5 / n):
        yield Uneven(f"One run of {n} carries {tally.largest_share:.0%} of the mean.")
    if n_zero and tally.n_steps:
        yield from _why_runs_died(tally)


def _why_runs_died(tally: Tally) -> Iterator[str]:
    runs: Any = tally.few
    statuses = runs.status[runs.log_p == -np.inf]
    if n := np.count_nonzero(statuses == Status.EXTINCT):
        yield (
            f"{n} of {tally.n_runs} runs died out: their replicas all ended at one level, with "
            "none above it to copy. That happens where the level is flat or misleads, or where a "
            "step up is too rare for n_rep. Take more replicas, a level that rises all the way "
            "to B, or redraw_crossing=True."
        )
    if n := np.count_nonzero(statuses == Status.DONE):
        yield (
            f"{n} of {tally.n_runs} runs gave 0: splitting had stopped, and no replica went on to "
            "B. Raise z_max or leave it out, let the rules split for longer, or take more replicas."
        )


def _advice(tally: Tally) -> str:
    if tally.effective_runs < _TELLING:
        return "These runs cannot tell how many it would take: make ten times as many or more"
    above = skewed_bounds(tally)[1] - 1
    # The normal half-width alone would ask for too few runs. The skewed one would ask for too many,
    # because skew fades faster.
    needed = tally.n_runs * above * Z_95 * tally.relative_error / _SETTLED**2
    if above <= _SETTLED:
        return f"With skew it is still within {_SETTLED:.0%} of the mean: use skewed_interval"
    rounded = float(f"{max(needed, 2 * tally.n_runs):.1g}")
    return (
        f"Make about {rounded:,.0f} runs for an interval within {_SETTLED:.0%} of the mean, "
        "or more if larger ones turn up"
    )


def _is_concentrated(tally: Tally) -> bool:
    # If there are few runs, each has a large share even when they are all equal.
    return (
        tally.largest_share > max(_LARGE_SHARE, 6 / tally.n_runs)
        or tally.effective_runs < min(_FEW_EFFECTIVE_RUNS, tally.n_runs / 2)
        or tally.tail_index < _HEAVY_TAIL
    )
