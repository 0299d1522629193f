"""What an ensemble's moves reveal: p, a coarse committor, and what the given level hides."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jams.common.rows import concatenate, rows
from jams.engine import Place
from jams.learning.chart import cells, width_for
from jams.learning.ensemble import Ensemble, Move
from jams.learning.near_misses import Endings, NearMisses, near_misses
from jams.learning.stepper import Walkers
from jams.policy import POLICY

_TUNED = POLICY.exploring


class Flux(NamedTuple):
    """An ensemble's estimate of p. Its error is that of log p, from blocks of looks."""

    log_p: float
    error: float


class Survey(NamedTuple):
    """`imbalance` is about the variance that one replica of AMS has at the worst level.

    It is E[q²] / E[q]² among the states at which paths cross that level upward, and is 1 at best.
    Only first crossings matter to AMS, but few walkers show those of a hidden way.
    """

    imbalance: float
    walkers: Walkers  # A sample from all over the chart.
    log_q: NDArray  # Of their cells.
    near_misses: NearMisses | None


def spread_out(ensemble: Ensemble, tell: Callable[[str], None]) -> None:
    """Advance the ensemble until it has found B, and the flux into B has stopped growing."""
    while ensemble.n_looks < _TUNED.most_looks:
        ensemble.look()
        flux, n = np.array(ensemble.log_flux), ensemble.n_looks
        tell(
            f"{ensemble.stepper.n_steps:.2g} steps"
            + ", B not found yet" * bool(flux.max() == -np.inf)
        )
        arrival = np.argmax(flux > ensemble.log_p - _TUNED.arrived_flux)
        if n >= max(_TUNED.least_looks, _TUNED.patience * int(arrival)):
            earlier, later = (np.logaddexp.reduce(x) for x in np.array_split(flux, 4)[2:])
            if later > -np.inf and later < earlier + _TUNED.settled_flux:
                return


def survey(ensemble: Ensemble, tell: Callable[[str], None], leak: float = 1.0) -> Survey | None:
    """Measure over further looks, with the chart fixed. None if no way to B was found.

    `leak` is the probability that a step in A ends a path, for the purpose of `log_q`.
    """
    moves, places, sample, endings = list[Move](), [], [], []
    for i in range(_TUNED.measured_looks):
        move = ensemble.look(adapting=False)
        tell(f"{ensemble.stepper.n_steps:.2g} steps")
        if ensemble.chart is None:
            return None
        sample.append(rows(move.before, slice(0, None, ensemble.size // _TUNED.kept_per_look + 1)))
        last = move.after
        ended = Endings(last.level, last.log_weight, last.place == Place.IN_B)
        endings.append(rows(ended, last.place != Place.BETWEEN))
        if len(moves) * ensemble.size <= _TUNED.n_moves * (i + 1) / _TUNED.measured_looks:
            places.append([ensemble.places(x) for x in move])
            moves.append(Move(*(x._replace(state=None, features=x.level) for x in move)))
    if flux_of(ensemble).log_p == -math.inf:
        return None
    (before, after), walkers = concatenate(moves), concatenate(sample)
    here, there = (np.concatenate(x) for x in zip(*places, strict=True))
    width, n = width_for(here[:: max(len(here) // 20_000, 1)], _TUNED.n_cells), len(here)
    cell = cells(np.concatenate([here, there, ensemble.places(walkers)]), width)
    start, end, of_sample = cell[:n], cell[n : 2 * n], cell[2 * n :]
    in_b = (after.place == Place.IN_B).astype(float)
    committor = functools.partial(_committor, start, end, int(cell.max()) + 1, after)
    q = committor(1.0, in_b)
    imbalance = _imbalance(before, after, np.where(in_b, 1, q[end]))
    misses = None if ensemble.recurrent else near_misses(concatenate(endings))
    if misses is not None:
        of_misses = np.exp(np.minimum(misses.slope * (after.level - misses.threshold), 0))
        q = committor(1.0, np.where(after.place == Place.IN_A, of_misses, in_b))
    elif leak < 1:
        q = committor(leak, in_b)
    with np.errstate(divide="ignore"):
        return Survey(imbalance, walkers, np.log(q[of_sample]), misses)


def flux_of(ensemble: Ensemble) -> Flux:
    """From the later half of the looks."""
    log_flux = np.array(ensemble.log_flux[ensemble.n_looks // 2 :])
    if (top := log_flux.max(initial=-np.inf)) == -np.inf:
        return Flux(-math.inf, math.inf)
    blocks = np.array([x.mean() for x in np.array_split(np.exp(log_flux - top), _TUNED.n_blocks)])
    error = blocks.std(ddof=1) / blocks.mean() / math.sqrt(_TUNED.n_blocks)
    return Flux(float(top + math.log(blocks.mean())), float(error))


def _committor(
    start: NDArray, end: NDArray, n_cells: int, after: Walkers, leak: float, won: NDArray
) -> NDArray:
    """The committor of the chain between cells.

    `won` is the share of each move that counts as reaching B.

    The elimination is that of Grassmann, Taksar and Heyman (1985). It has no subtractions, and so
    keeps the digits of a q as small as 1e-100.
    """
    used, start = np.unique(start, return_inverse=True)
    n, index = len(used), np.zeros(n_cells, np.intp)
    index[used] = 2 + np.arange(n)  # Columns 0 and 1 are for A and for B.
    weight = np.exp(after.log_weight)
    kept = weight * (1 - leak) ** after.n_in_a * (after.place != Place.IN_B)
    flow: NDArray = np.bincount(start * (n + 2) + index[end], kept, n * (n + 2)).reshape(n, n + 2)
    flow[:, 1] += np.bincount(start, weight * won)
    flow[:, 0] += np.bincount(start, weight * (1 - won) - kept).clip(0)
    flow[:, 0] += 1e-9 * np.bincount(start, weight)
    flow[:, 0] += 1e-300
    for i in reversed(range(n)):
        flow[i, : i + 2] /= flow[i, : i + 2].sum()
        into = np.flatnonzero(flow[:i, i + 2])
        flow[into, : i + 2] += flow[into, i + 2, None] * flow[i, : i + 2]
    q = np.concatenate([[0, 1], np.zeros(n)])
    for i in range(n):
        q[i + 2] = flow[i, : i + 2] @ q[: i + 2]
    return q[index]


def _imbalance(before: Walkers, after: Walkers, q: NDArray) -> float:
    rose = (after.level > before.level) & (after.n_in_a == 0)
    low, high, q = before.level[rose], after.level[rose], q[rose]
    if not rose.any():
        return math.inf  # The level does not lead to B at all.
    weight = np.exp(after.log_weight[rose])
    thresholds = np.quantile(low, np.linspace(0, 1, _TUNED.n_thresholds), method="nearest")
    worst = 1.0
    for z in np.unique(thresholds):
        w, own = (x[(low <= z) & (z < high)] for x in (weight, q))
        if (mean := w @ own / w.sum()) > 0:
            worst = max(worst, float(w @ (own / mean) ** 2 / w.sum()))
    return worst
