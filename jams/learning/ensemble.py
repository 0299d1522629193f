"""A weighted ensemble (Huber and Kim, 1996), which explores without following a level.

Its members are called *walkers*. They take a few steps, and are then split and merged so that every
cell of the chart, and every band of the level, holds about equally many. One such cycle is called a
*look*. The weights preserve the chain's distribution. Fresh walkers of total weight 1 start at each
look, so the weight that reaches B in a look converges to p.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jams.common.rows import concatenate, rows
from jams.engine import Place
from jams.learning.chart import Chart, charted, hashed_cells, width_for
from jams.learning.stepper import Stepper, Walkers
from jams.policy import POLICY

_TUNED = POLICY.exploring


class Move(NamedTuple):
    """The same walkers at two looks."""

    before: Walkers
    after: Walkers


class Ensemble:
    """A `recurrent` ensemble passes through A, and gets no fresh walkers.

    Its flux is then a rate.
    """

    def __init__(self, stepper: Stepper, starts: Walkers, recurrent: bool = False) -> None:
        self.stepper, self.rng, self.starts = stepper, stepper.rng, starts
        self.recurrent, self.interval, self.n_looks = recurrent, 1, 0
        self.guide: Callable[[NDArray], NDArray] | None = None  # Features -> log q.
        # The flux into B in each look or, if the ensemble is recurrent, in each step.
        self.log_flux: list[float] = []
        self.chart: Chart | None = None
        self._width, self._floor = 1.0, _TUNED.first_floor
        self._recent, self._next_chart = deque[Move](maxlen=_TUNED.looks_per_chart), 1
        self._ending: list[float] = []  # The share of the leading walkers that ended in A.
        self.has_deadline = False
        self.batch = self.size = stepper.size
        self.walkers = rows(self.starts, slice(0))

    def look(self, *, adapting: bool = True) -> Move:
        """Split and merge the walkers, and move them on."""
        walkers = self.walkers
        if self.recurrent and len(walkers.level):
            log_total = np.logaddexp.reduce(walkers.log_weight)
            walkers = walkers._replace(log_weight=walkers.log_weight - log_total)
        else:
            n = self.size // (1 if self.recurrent else _TUNED.per_fresh_walker)
            fresh = rows(self.starts, self.rng.integers(self.batch, size=n))
            walkers = concatenate([walkers, fresh._replace(log_weight=np.full(n, -math.log(n)))])
        before = self._resampled(walkers)
        most = math.ceil(_TUNED.jitter * self.interval) if self.interval > 1 else 0
        n_steps = self.interval + int(self.rng.integers(-most, most + 1))
        after = self.stepper.walked(before, n_steps, self.recurrent)
        log_flux = float(np.logaddexp.reduce(after.log_weight[after.place == Place.IN_B]))
        self.log_flux.append(log_flux - self.recurrent * math.log(n_steps))
        self.walkers = rows(after, self._go_on(after))
        self.n_looks += 1
        if adapting:
            self._adapt(Move(before, after))
        return Move(before, after)

    @property
    def log_p(self) -> float:
        """A rough estimate, from the later half of the looks."""
        late = self.log_flux[len(self.log_flux) // 2 :]
        return float(np.logaddexp.reduce(late)) - math.log(max(len(late), 1))

    def places(self, walkers: Walkers) -> NDArray:
        assert self.chart is not None
        return self.chart(_coordinates(walkers))

    def cells(self, walkers: Walkers) -> NDArray:
        """The grid is shifted at random each time."""
        if self.chart is None:
            return np.zeros(len(walkers.level), np.uint16)
        places = self.places(walkers)
        return hashed_cells(places + self._width * self.rng.random(places.shape[1]), self._width)

    def _go_on(self, walkers: Walkers) -> NDArray:
        return walkers.place != Place.IN_B if self.recurrent else walkers.place == Place.BETWEEN

    def _shares(self, walkers: Walkers) -> tuple[NDArray, NDArray]:
        """Each walker's cell, and its share of the next look.

        That is the mean of two allotments.
        """
        log_weight, cell = walkers.log_weight, self.cells(walkers)
        if self.guide is None:
            band = _bands_by_age(walkers) if self.has_deadline else bands(walkers.level)
            by_level = allotted(log_weight, band, self._floor)
        else:
            log_q = np.clip(self.guide(walkers.features), self._floor, 0)
            by_level = allotted(log_weight + log_q, bands(log_q), self._floor)
        return cell, (allotted(log_weight, cell, self._floor) + by_level) / 2

    def _resampled(self, walkers: Walkers) -> Walkers:
        """Systematic resampling, cell by cell."""
        cell, shares = self._shares(walkers)
        order = np.argsort(cell, kind="stable")
        marks = (np.arange(self.size) + self.rng.random()) / self.size
        chosen = order[np.searchsorted(np.cumsum(shares[order]), marks).clip(max=len(order) - 1)]
        found = rows(walkers, chosen)
        return found._replace(log_weight=found.log_weight - np.log(self.size * shares[chosen]))

    def _adapt(self, move: Move) -> None:
        log_p = self.log_p
        sunk = self._floor - _TUNED.sinking
        self._floor = sunk if log_p == -math.inf else max(log_p - _TUNED.depth, sunk)
        weight, band = move.before.log_weight, bands(move.before.level)
        leading = (weight < weight.max() - _TUNED.depth) & (band > _TUNED.n_bands // 2)
        if leading.any() and not self.recurrent:
            self._ending.append(float(np.mean(move.after.place[leading] == Place.IN_A)))
        some = np.flatnonzero(self._go_on(move.after))[:: self.size // self.batch]
        self._recent.append(rows(Move(*(x._replace(state=None) for x in move)), some))
        if self.n_looks < self._next_chart:
            return
        wait = max(min(self.n_looks, _TUNED.looks_per_chart), _TUNED.chart_growth * self.n_looks)
        recent, self._next_chart = concatenate(self._recent), self.n_looks + int(wait)
        self._recent.clear()
        if len(recent.after.level) < 2:
            self.interval = max(self.interval // 2, 1)
            return
        self.chart = charted(self.rng, *map(_coordinates, recent))
        self._width = width_for(
            self.places(recent.after)[-self.batch :], self.batch // _TUNED.per_cell
        )
        factor = np.clip((self.chart.slowness / _TUNED.slowness) ** 0.5, 0.5, 2)
        if self.chart.slowness == 0:  # No walker has moved yet.
            factor = 2
        if self._ending and (ending := np.mean(self._ending)) > 0:
            factor = min(factor, max(_TUNED.ending_share / ending, 0.5))
            self.has_deadline |= bool(ending > _TUNED.deadline_share)
        self._ending = []
        self.interval = int(np.clip(round(self.interval * factor), 1, _TUNED.longest_interval))
        wanted = 2 ** min((-self._floor - _TUNED.growth_from) / 2, 10)
        most = _TUNED.growth / self.interval
        if self.chart.slowness > 2 * _TUNED.slowness:
            most = min(most, _TUNED.deadline_growth)
        self.size = self.batch * max(1, int(min(wanted, most)))


class GuidedEnsemble(Ensemble):
    """A recurrent ensemble that is spread only along its `guide`, in bands of a fixed width."""

    def _shares(self, walkers: Walkers) -> tuple[NDArray, NDArray]:
        assert self.guide is not None
        log_q = np.minimum(self.guide(walkers.features), 0).astype(np.float64)
        weight = np.exp(walkers.log_weight)
        log_q = np.maximum(log_q, np.average(log_q, weights=weight))
        band = ((log_q - log_q.min()) / POLICY.shooting.band).astype(np.intp)
        return band, allotted(walkers.log_weight + log_q, band, self.log_p - _TUNED.depth)


def _coordinates(walkers: Walkers) -> NDArray:
    return np.column_stack([walkers.features, _finite(walkers.level)])


def _finite(level: NDArray) -> NDArray:
    usual = level[np.abs(level) < 1e30]
    return level.clip(usual.min(), usual.max()) if usual.size else np.zeros_like(level)


def bands(level: NDArray) -> NDArray[np.intp]:
    level = _finite(level).astype(np.float64)
    return ((level - level.min()) * (_TUNED.n_bands / (np.ptp(level) or 1))).astype(np.intp)


def _bands_by_age(walkers: Walkers) -> NDArray[np.intp]:
    """Bands of the level above its mean, for each band of ages.

    At a given level old walkers outweigh young ones, but only the young have time to go further.
    """
    n, level, weight = _TUNED.n_ages, _finite(walkers.level), np.exp(walkers.log_weight) + 1e-300
    centred = walkers.age - np.average(walkers.age, weights=weight)
    trend = np.sum(weight * centred * level) / max(np.sum(weight * centred**2), 1e-300)
    level = level - trend * centred  # A running sum may mostly count the steps.
    age = (walkers.age * (n / (walkers.age.max() + 1))).astype(np.intp)
    mean = (np.bincount(age, weight * level) / np.bincount(age, weight).clip(1e-300))[age]
    above, highest = np.maximum(level - mean, 0), np.full(n, 1e-300)
    np.maximum.at(highest, age, above)
    return age + n * (above / highest[age] * (_TUNED.n_bands // 2)).astype(np.intp)


def allotted(log_weight: NDArray, group: NDArray, log_floor: float) -> NDArray:
    """Give the groups equal shares, but less to those below the floor.

    Within a group, share by weight.
    """
    weight = np.exp(np.maximum(log_weight, -700))
    shares = weight / np.maximum(np.bincount(group, weight), math.exp(max(log_floor, -690)))[group]
    return shares / shares.sum()
