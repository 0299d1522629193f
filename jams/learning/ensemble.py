"""A weighted ensemble (Huber and Kim, 1996), which explores without following a level.

Walkers take a few steps, and are then split and merged so that every cell of the chart, and every
band of the level, holds about equally many. Their weights keep the chain's law. Fresh walkers of
total weight 1 start at each look, so the weight that reaches B at a look settles at p.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray
from numpy.typing import NDArray

from jams._rows import concatenate, rows
from jams._tracing import Traced
from jams.engine import Place, Plan, Point, bound, choose, noise, original_errors
from jams.learning.charting import Chart, charted, hashed_cells, width_for
from jams.problem import State
from jams.result import Status

_PER_CELL, _BANDS, _FRESH = 10, 24, 16  # The last is the walkers for each fresh one.
# Looks come at the interval that gives the chart this slowness: a walker then takes some twenty
# moves to cross what has been explored.
_SLOWNESS, _LONGEST_INTERVAL = 40.0, 10_000
_LOOKS_PER_CHART = 6
# Where one step can lose much ground, a walker seldom gains any, and a cell needs many. So if looks
# are close, the ensemble grows with the rarity that it has reached, up to this factor.
_GROWTH, _NOT_RARE = 16, 12.0
# A cell that holds less than p / exp(_DEPTH) cannot matter, and is not filled up. Until B is found,
# that floor sinks by `_SINKING` at each look.
_DEPTH, _SINKING = 5.0, 0.4


class Walkers(NamedTuple):
    """On the host, with a row for each."""

    state: State
    features: NDArray
    level: NDArray  # The problem's own.
    peak: NDArray  # The highest level since it was last in A.
    place: NDArray
    n_in_a: NDArray  # Steps since the last look.
    log_weight: NDArray


class Move(NamedTuple):
    """The same walkers at two looks."""

    before: Walkers
    after: Walkers


class Ensemble:
    """`starts` are states with a first axis, one for each walker.

    A `recurrent` ensemble passes through A, and takes no fresh walkers. Its flux is then a rate.
    """

    def __init__(
        self, key: PRNGKeyArray, plan: Plan, encode: Traced, starts: State, recurrent: bool = False
    ) -> None:
        self.rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        self.recurrent, self.interval, self.n_steps, self.n_looks = recurrent, 1, 0.0, 0
        self.guide: Callable[[NDArray], NDArray] | None = None  # Features -> log q.
        self.log_flux: list[float] = []  # Into B: at each look or, if recurrent, at each step.
        self.chart: Chart | None = None
        self._walk, self._width, self._floor = bound(_walk, plan, encode), 1.0, -4.0
        self._recent: list[Move] = []
        self.batch = self.size = len(jax.tree.leaves(starts)[0])
        zero = np.zeros(self.size)
        self.starts = self.walked(Walkers(starts, zero, zero, zero - np.inf, zero, zero, zero), 0)
        self.walkers = rows(self.starts, slice(0))

    def look(self, *, adapting: bool = True) -> Move:
        """Split and merge the walkers, and move them on."""
        walkers = self.walkers
        if self.recurrent and len(walkers.level):
            log_total = np.logaddexp.reduce(walkers.log_weight)
            walkers = walkers._replace(log_weight=walkers.log_weight - log_total)
        else:
            n = self.size // (1 if self.recurrent else _FRESH)
            fresh = rows(self.starts, self.rng.integers(self.batch, size=n))
            walkers = concatenate([walkers, fresh._replace(log_weight=np.full(n, -math.log(n)))])
        before = self._resampled(walkers)
        after = self.walked(before, self.interval)
        log_flux = float(np.logaddexp.reduce(after.log_weight[after.place == Place.IN_B]))
        self.log_flux.append(log_flux - self.recurrent * math.log(self.interval))
        self.walkers = rows(after, self._go_on(after))
        self.n_looks += 1
        if adapting:
            self._adapt(Move(before, after))
        return Move(before, after)

    @property
    def log_p(self) -> float:
        """Roughly, from the later half of the looks."""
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

    def walked(self, walkers: Walkers, n_steps: int) -> Walkers:
        """The walkers, so many plain steps later or where their paths end."""

        def walk(first: int) -> Any:
            words = self.rng.integers(2**32, size=2, dtype=np.uint32)
            states = rows(walkers.state, slice(first, first + self.batch))
            return self._walk(words, states, np.int32(n_steps), np.bool(self.recurrent))

        with original_errors():
            found = concatenate([walk(first) for first in range(0, self.size, self.batch)])
        state, features, level, peak, place, n_in_a, n_taken = found
        if place.max() >= Place.NOT_FINITE or np.isnan(level).any():
            status = Status(max(place.max(), Place.NOT_FINITE))
            raise ValueError(f"The exploration failed. {status.message}")
        if not np.isfinite(features[place == Place.BETWEEN]).all():
            raise ValueError("features gave NaN or infinity on a state of the chain; mend them.")
        self.n_steps += float(n_taken.sum())
        peak = np.where(n_in_a, peak, np.maximum(peak, walkers.peak))
        return Walkers(state, features, level, peak, place, n_in_a, walkers.log_weight)

    def _go_on(self, walkers: Walkers) -> NDArray:
        return walkers.place != Place.IN_B if self.recurrent else walkers.place == Place.BETWEEN

    def _resampled(self, walkers: Walkers) -> Walkers:
        """Systematic resampling, cell by cell, toward the mean of two allotments."""
        log_weight, cell = walkers.log_weight, self.cells(walkers)
        if self.guide is None:
            by_level = allotted(log_weight, bands(walkers.level), self._floor)
        else:
            log_q = np.clip(self.guide(walkers.features), self._floor, 0)
            by_level = allotted(log_weight + log_q, bands(log_q), self._floor)
        shares = (allotted(log_weight, cell, self._floor) + by_level) / 2
        order = np.argsort(cell, kind="stable")
        marks = (np.arange(self.size) + self.rng.random()) / self.size
        chosen = order[np.searchsorted(np.cumsum(shares[order]), marks).clip(max=len(order) - 1)]
        found = rows(walkers, chosen)
        return found._replace(log_weight=found.log_weight - np.log(self.size * shares[chosen]))

    def _adapt(self, move: Move) -> None:
        log_p = self.log_p
        sunk = self._floor - _SINKING
        self._floor = sunk if log_p == -math.inf else max(log_p - _DEPTH, sunk)
        some = np.flatnonzero(self._go_on(move.after))[:: self.size // self.batch]
        self._recent.append(rows(Move(*(x._replace(state=None) for x in move)), some))
        if self.n_looks % _LOOKS_PER_CHART and self.n_looks > 2:
            return
        recent, self._recent = concatenate(self._recent), []
        if len(recent.after.level) < 2:
            self.interval = max(self.interval // 2, 1)
            return
        self.chart = charted(self.rng, *map(_coordinates, recent))
        self._width = width_for(self.places(recent.after)[-self.batch :], self.batch // _PER_CELL)
        factor = np.clip((self.chart.slowness / _SLOWNESS) ** 0.5, 0.5, 2)
        if self.chart.slowness == 0:  # No walker has moved yet.
            factor = 2
        self.interval = int(np.clip(round(self.interval * factor), 1, _LONGEST_INTERVAL))
        wanted = 2 ** min((-self._floor - _NOT_RARE) / 2, 10)
        self.size = self.batch * max(1, int(min(wanted, _GROWTH / self.interval)))


def _coordinates(walkers: Walkers) -> NDArray:
    return np.column_stack([walkers.features, _finite(walkers.level)])


def _finite(level: NDArray) -> NDArray:
    usual = level[np.abs(level) < 1e30]
    return level.clip(usual.min(), usual.max()) if usual.size else np.zeros_like(level)


def bands(level: NDArray) -> NDArray[np.intp]:
    level = _finite(level).astype(np.float64)
    return ((level - level.min()) * (_BANDS / (np.ptp(level) or 1))).astype(np.intp)


def allotted(log_weight: NDArray, group: NDArray, log_floor: float) -> NDArray:
    """Equal shares for the groups, but less for those below the floor; within one, by weight."""
    weight = np.exp(np.maximum(log_weight, -700))
    shares = weight / np.maximum(np.bincount(group, weight), math.exp(max(log_floor, -690)))[group]
    return shares / shares.sum()


def _walk(
    plan: Plan, encode: Traced, words: Array, states: State, n_steps: Array, recurrent: Array
) -> Any:
    markov, size = plan.chain, len(jax.tree.leaves(states)[0])
    keys = noise.threefry(noise.Words(*words), jnp.arange(size), 0)

    def step(time: Array, carry: Any) -> Any:
        """The first trip only looks, so that the level and the sets are compiled once."""
        old, _, peak, place, n_in_a, n_taken, drawn = carry
        go = ((place == Place.BETWEEN) | ((place == Place.IN_A) & recurrent)) & (time > 0)
        point = choose(go, jax.vmap(markov.move)(old, drawn), old)
        level, place = jax.vmap(markov.level)(point), jax.vmap(markov.place)(point)
        n_in_a += (place == Place.IN_A) & (go | ~recurrent)
        peak = jnp.where(place == Place.IN_A, level, jnp.maximum(peak, level))
        drawn = jax.vmap(markov.draw, (0, None))(keys, time)
        return point, level, peak, place, n_in_a, n_taken + go, drawn

    zero, lowest = jnp.zeros(size, jnp.int32), jnp.full(size, -jnp.inf, float)
    unused = jax.eval_shape(jax.vmap(markov.draw, (0, None)), keys, n_steps)
    unused = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), unused)
    start = (Point(states, {}), lowest, lowest, zero, zero, zero, unused)
    point, *found, _ = lax.fori_loop(0, n_steps + 1, step, start)
    return point.state, jax.vmap(encode)(point.state), *found
