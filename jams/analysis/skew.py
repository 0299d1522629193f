"""A 95% interval for p that allows for skew. docs/evidence/intervals.md measures its coverage."""

import math

from jams.analysis.tally import Tally

Z_95 = 1.96
# These set the allowance for runs that are larger than any seen. They were fitted on log-normal
# distributions and on the drift model with n_rep of 10 and 50, none of which is in the table of
# coverage.
_UNSEEN, _LIGHT, _HEAVIEST = 1.5, 0.3, 0.8
# Ends that move by less than this share of the normal half-width are not worth showing.
_NOTICEABLE = 0.15


def skewed_bounds(tally: Tally) -> tuple[float, float]:
    """The ends of the interval, divided by the mean.

    Hall's transformation (1992) removes the skew from the studentized mean. It uses only the runs
    that were made, so the upper end is also raised by the mass of a Pareto tail beyond the largest
    run.
    """
    n, error = tally.n_runs, tally.relative_error
    if not error > 0:
        return 1 + error, 1 + error
    a = tally.p_cubes / float(tally.p.spread) ** 1.5 / 3  # The skewness, over 3 sqrt(n).
    student = Z_95 + (Z_95**3 + Z_95) / (4 * (n - 1))

    def end(quantile: float) -> float:
        y = quantile - a / 2
        # Below -1/2, more skew would make the interval narrower again.
        root = max(math.cbrt(1 + 3 * a * y), -0.5)
        return 1 - error * 3 * y / (root**2 + root + 1)

    heaviness = 0.0 if math.isnan(index := tally.tail_index) else min(1 / index, _HEAVIEST)
    unseen = _UNSEEN * tally.largest_share * max(heaviness - _LIGHT, 0) / (1 - heaviness)
    return max(end(student), 0.0), end(-student) + unseen


def differs(bounds: tuple[float, float], relative_error: float) -> bool:
    """Whether these bounds differ noticeably from the normal interval."""
    half = Z_95 * relative_error
    return max(abs(1 - half - bounds[0]), abs(1 + half - bounds[1])) > _NOTICEABLE * half + 1e-9
