"""When not to trust an interval. docs/statistics.md measures how well these warnings do."""

import math

import numpy as np

from jams.analysis.tally import TAIL, Tally
from jams.result import Status

FEW_RUNS = 30
_FEW_EFFECTIVE_RUNS = 100
_LARGE_SHARE = 0.05
_HEAVY_TAIL = 2.0


def largest_share(tally: Tally) -> float:
    """The largest run's share of the sum. The tally's unit is that run's estimate."""
    return 1 / float(tally.p.mean * tally.n_runs) if tally.n_nonzero else math.nan


def effective_runs(tally: Tally) -> float:
    """(sum of p)² / sum of p²: the number of equal runs that would be as concentrated."""
    if not tally.n_nonzero:
        return 0.0
    return tally.n_runs / float(1 + tally.p.spread / (tally.n_runs * tally.p.mean**2))


def tail_index(tally: Tally) -> float:
    """Hill's estimate of α in P(p > x) ~ x^-α, from the largest 3 sqrt(N) runs.

    Below 2, the runs behave as if their variance were infinite.
    """
    n = min(int(3 * math.sqrt(tally.n_runs)), tally.n_nonzero // 5, TAIL)
    if n < 10:
        return math.nan
    excess = float(np.mean(tally.log_largest[:n] - tally.log_largest[n]))
    return 1 / excess if excess > 0 else math.inf


def warnings(tally: Tally) -> tuple[str, ...]:
    n, found = tally.n_runs, []
    if limited := tally.counts[Status.ITERATION_LIMIT]:
        found.append(
            f"{limited:,} of {n:,} runs ended in ITERATION_LIMIT. {Status.ITERATION_LIMIT.message}"
        )
    if n < FEW_RUNS:
        found.append(f"Too few runs for an interval: {n}. Make at least {FEW_RUNS}.")
    if not tally.n_nonzero and not tally.n_steps:
        found.append(
            "All runs are zero because x0 is in A, where a path ends at once. Start just outside "
            "A, or use jams.transition_time for the time that the chain takes from A to B."
        )
    elif not tally.n_nonzero:
        found.append(
            "All runs are zero, which does not show that p is. Check that B can be reached, "
            "and try more replicas, more runs or a better coordinate."
        )
    elif n >= FEW_RUNS and _is_concentrated(tally):
        tail = "" if math.isnan(index := tail_index(tally)) else f", tail index {index:.2g}"
        found.append(
            f"A few runs carry the mean (the largest {largest_share(tally):.1%} of it, effective "
            f"sample size {effective_runs(tally):,.0f} of {n:,}{tail}). The interval may be too "
            "narrow and too low. Make more runs, and compare with another coordinate."
        )
    for name, moments in tally.observables.items():
        if not np.all(np.isfinite(moments.mean)):
            found.append(f"The observable {name!r} was NaN or infinite on some path.")
    return tuple(found)


def _is_concentrated(tally: Tally) -> bool:
    # Among few runs, even equal ones have large shares.
    return (
        largest_share(tally) > max(_LARGE_SHARE, 6 / tally.n_runs)
        or effective_runs(tally) < min(_FEW_EFFECTIVE_RUNS, tally.n_runs / 2)
        or tail_index(tally) < _HEAVY_TAIL
    )
