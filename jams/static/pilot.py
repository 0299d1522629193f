"""A small subset simulation that chooses the stages. No estimate uses its samples."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jams.analysis.tables import Rows, Tabular, numbers
from jams.common.progress import Progress
from jams.static.inputs import in_order
from jams.static.marginals import Table
from jams.static.precision import REMEDY, check_precision
from jams.static.scores import Score

# The share that passes a stage, and the share of moves accepted. With two moves a stage, variance
# times cost is flat around these values.
SHARE, _ACCEPTED = 1 / 3, 0.4
_MOVES, _SEARCHES, _SMALLEST_P, _NARROW = 3, 100, 1e-50, 0.02


@dataclasses.dataclass(frozen=True, repr=False)
class Pilot(Tabular):
    """What the pilot of `jams.static_problem` chose, and what it cost.

    Attributes:
        n_evaluations: The number of evaluations of the score. They are not counted in any run's
            `n_steps`.
        thresholds: The score that each stage must pass. The last one is the user's.
        move_sizes: The share of fresh noise in each stage's moves, as a standard deviation.
        log_p: Its own rough estimate, which is biased.
        warnings: Reasons to expect noisy runs, with remedies.
    """

    n_evaluations: int
    thresholds: tuple[float, ...]
    move_sizes: tuple[float, ...]
    log_p: float
    warnings: tuple[str, ...]

    def _table(self) -> tuple[Rows, Sequence[str]]:
        rows = [
            ("stages", str(len(self.thresholds))),
            ("thresholds", numbers(self.thresholds, 4)),
            ("rough p", f"{math.exp(self.log_p):.0e}"),
            ("evaluations", f"{self.n_evaluations:,}"),
        ]
        return rows, [f"Warning: {warning}" for warning in self.warnings]


class _Samples:
    """Normals whose scores are above a floor."""

    def __init__(self, rng: np.random.Generator, score: Score, n: int) -> None:
        self.rng, self.inputs, self.evaluate = rng, score.inputs, score.batched(n)
        self.normals = np.zeros((n, score.inputs.size), jnp.result_type(float))
        self.scores = np.zeros(n, self.normals.dtype)
        self.floor, self.size, self.n_evaluations = -math.inf, 1.0, 0

    def move(self) -> None:
        """Move the samples, and adapt the size of the moves."""
        noise = self.rng.standard_normal(self.normals.shape, np.float32)
        proposed = math.sqrt(1 - self.size**2) * self.normals + self.size * noise
        scores, self.n_evaluations = self.evaluate(proposed), self.n_evaluations + len(proposed)
        for i in np.flatnonzero(np.isnan(scores))[:1]:
            where = jax.tree.map(numbers, self.inputs(jnp.asarray(proposed[i])))
            raise ValueError(
                f"score is NaN at {in_order(where, self.inputs.names)}. Return a value above the "
                "threshold if that is a failure, and one below if it is not."
            )
        accepted = scores > self.floor
        self.normals[accepted], self.scores[accepted] = proposed[accepted], scores[accepted]
        self.size = min(1.0, self.size * math.exp(1.5 * (accepted.mean() - _ACCEPTED)))

    def rise(self, floor: float) -> float:
        """Keep those above a new floor, and search a plateau for some. Returns their share."""
        for n_tries in range(1, _SEARCHES + 1):
            if len(above := np.flatnonzero(self.scores > floor)):
                chosen = np.resize(self.rng.permutation(above), len(self.scores))
                self.normals, self.scores = self.normals[chosen], self.scores[chosen]
                self.floor = floor
                self.inputs.check_range(self.normals)
                return len(above) / len(chosen) / n_tries
            self.move()
        return 0.0


def run_pilot(
    rng: np.random.Generator,
    score: Score,
    tables: Sequence[Table],
    threshold: float,
    n: int,
    line: Progress,
) -> Pilot:
    samples = _Samples(rng, score, n)
    line.describe = lambda: (f"{samples.n_evaluations:,} evaluations, score {samples.floor:.4g}", 0)
    samples.move()
    last = float(samples.scores.dtype.type(threshold))
    thresholds: list[float] = []
    sizes: list[float] = []
    shares: list[float] = []
    while samples.floor < last:
        floor = _next_floor(samples.scores, last)
        thresholds, sizes = [*thresholds, floor], [*sizes, samples.size]
        if not (share := samples.rise(floor)):
            if samples.scores.dtype == np.float32 and 0 < abs(threshold - floor) < 1e-5 * abs(
                floor
            ):
                raise ValueError(f"float32 is too coarse for threshold={threshold:.9g}. {REMEDY}")
            _refuse(
                threshold,
                f"the score stays at {floor:.7g} or below in {_SEARCHES * n:,} more tries. That is "
                "its maximum or a plateau. On a plateau, let it rise with the nearness of failure",
            )
        shares.append(share)
        if floor < last and math.prod(shares) < _SMALLEST_P:
            _refuse(threshold, f"the score {floor:.7g} has a chance of about {_SMALLEST_P:.0e}")
        for _ in range(_MOVES if floor < last else 0):
            samples.move()
    log_p, narrow = float(np.log(shares).sum()), int(np.argmin(shares))
    warning = (
        f"The score has a plateau at {thresholds[narrow]:.7g}, which about 1 sample in "
        f"{1 / shares[narrow]:,.0f} leaves. Take n_rep well above that, or a score without steps."
    )
    warnings = (warning,) if shares[narrow] < _NARROW else ()
    coarse, n_more = check_precision(score, tables, threshold, samples.normals, samples.scores)
    n_evaluations = samples.n_evaluations + n_more
    return Pilot(n_evaluations, tuple(thresholds), tuple(sizes), log_p, warnings + coarse)


def _next_floor(scores: NDArray, last: float) -> float:
    """A last stage may be somewhat harder than the others, if that saves one."""
    if np.mean(scores > last) >= 0.6 * SHARE:
        return last
    floor = np.sort(scores)[int((1 - SHARE) * len(scores))]
    if floor == scores.max() and (scores < floor).any():
        floor = scores[scores < floor].max()
    return min(float(floor), last)


def _refuse(threshold: float, cause: str) -> NoReturn:
    raise ValueError(
        f"The pilot found no input with a score above threshold={threshold:.7g}: {cause}. "
        "Failure must be a large score; negate a margin that is negative at failure."
    )
