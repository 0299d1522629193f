"""Learns a committor from an ensemble.

A network imitates the coarse one, and trials then refine it.

Each round moves the ensemble under the current level, makes trials from its walkers, and fits the
network to them.
"""

import dataclasses
import functools
import math
from collections import deque
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jams.common.rows import concatenate, rows
from jams.learning import short_trials
from jams.learning.ensemble import Ensemble, allotted, bands
from jams.learning.losses import descend, parameters, relation_loss
from jams.learning.network import LogCommittor
from jams.learning.short_trials import Ends, Probes
from jams.learning.stepper import Walkers
from jams.learning.surveys import Survey
from jams.policy import POLICY
from jams.problem import State

_TUNED = POLICY.training


class Round(NamedTuple):
    log_p: float  # The ensemble's estimate.
    predicted_log_p: float
    loss: float
    n_steps: float


class Refiner:
    """For `leak`, see `surveys.survey`."""

    def __init__(
        self,
        ensemble: Ensemble,
        survey: Survey,
        blank: LogCommittor,
        leak: float,
        optimizer: Any,
        n_states: int | None,
    ) -> None:
        self.ensemble, self.rng, seen = ensemble, ensemble.rng, ensemble.stepper.seen
        self.n_states = n_states or _TUNED.states_per_walker * ensemble.batch
        self.log_p = ensemble.log_p - math.log(leak)
        self._leak, self.n_steps = leak, 0  # The steps of the trials.
        self.history: list[Round] = []
        self.change = math.inf  # How much the last round changed log q along the ways to B.
        features = survey.walkers.features
        spread = np.maximum(features.std(axis=0), np.ptp(features, axis=0) / _TUNED.widest_range)
        usable = seen & (spread > 1e-6 * np.abs(features).max(axis=0))
        self.level = dataclasses.replace(
            blank,
            centre=jnp.asarray(features.mean(axis=0)),
            spread=jnp.asarray(np.where(usable, spread, np.where(seen, 1, np.inf)), float),
            scale=jnp.asarray(max(2.0, -self.log_p / 2), float),
        )
        self._optimizer = _default_optimizer() if optimizer is None else optimizer
        # What a user's optimizer closes over may have changed since it was last compiled.
        self._fit_stamp = (
            ensemble.stepper.stamp(self.level),
            None if optimizer is None else object(),
        )
        self._optimizer_state = self._optimizer.init(parameters(self.level))
        self._probes: deque[Probes] = deque(maxlen=_TUNED.rounds_kept)
        self._survey = survey
        self._outposts: State = None
        self.examples = rows(survey.walkers.state, slice(0, None, len(features) // 16 + 1))

    @property
    def has_sunk(self) -> bool:
        return self.history[-1].predicted_log_p < self.log_p - _TUNED.depth + _TUNED.sunk_margin

    def one_round(self) -> Round:
        if not self.history:
            imitation = self._imitation(self._survey)
            self._anchors = rows(imitation, self.rng.choice(len(imitation.start), self.n_states))
            self.level = self._fit(imitation)[0]
        old, found = self.level, self._trials(self.level, self._visited(self.level))
        self._probes.append(found)
        n_kept = _TUNED.rounds_kept
        kept = (list(self._probes) * n_kept)[-n_kept:]  # The shapes stay the same.
        if len(self.history) < _TUNED.anchored_rounds or self.has_sunk:
            kept[0] = self._anchors
        self.level, loss = self._fit(concatenate(kept))
        self.log_p = max(self.log_p, self.ensemble.log_p - math.log(self._leak))
        start = np.asarray(found.start)
        moved = log_q_of(self.level, start) - log_q_of(old, start)
        self.change = float(np.subtract(*np.percentile(moved, [84, 16])) / 2)
        at_start = log_q_of(self.level, self.ensemble.starts.features)
        with np.errstate(invalid="ignore"):  # NaN means that a fit has diverged.
            predicted = float(np.logaddexp.reduce(at_start)) - math.log(len(at_start))
        earlier = sum(x.n_steps for x in self.history)
        n_steps = self.ensemble.stepper.n_steps + self.n_steps - earlier
        self.history.append(Round(self.ensemble.log_p, predicted, loss, n_steps))
        return self.history[-1]

    def _log_q(self, level: LogCommittor, features: NDArray) -> NDArray:
        """A fit that has diverged must not stop the round.

        The round's loss then shows the divergence.
        """
        return np.nan_to_num(log_q_of(level, features), nan=self.log_p)

    def _visited(self, level: LogCommittor) -> Walkers:
        self.ensemble.guide = functools.partial(self._log_q, level)
        return concatenate(
            [self.ensemble.look(adapting=False).before for _ in range(_TUNED.n_looks)]
        )

    def _trials(self, level: LogCommittor, walkers: Walkers) -> Probes:
        """Trials from all cells that could matter.

        If states were drawn by q alone, a channel that the level underrates would get too few
        trials to correct that.
        """
        log_q = self._log_q(level, walkers.features).clip(self.log_p - _TUNED.depth, 0)
        log_flow = walkers.log_weight + log_q - math.log(_TUNED.n_looks)
        least = self.ensemble.log_p - _TUNED.depth
        in_cells, in_bands = _TUNED.flow_powers
        cells = self.ensemble.cells(walkers)
        evenly = allotted(in_cells * log_flow, cells, in_cells * least + _TUNED.cell_margin)
        by_level = allotted(in_bands * log_flow, bands(log_q), in_bands * least)
        chance = _TUNED.evenly * evenly + (1 - _TUNED.evenly) * by_level
        states = rows(walkers.state, self.rng.choice(len(chance), self.n_states, p=chance))
        if self._outposts is not None:
            states = rows(concatenate([self._outposts, states]), slice(self.n_states))
        self.n_steps += self.n_states * short_trials.LANES * short_trials.STEPS
        misses = self._survey.near_misses
        found, ends = self.ensemble.stepper.trials(level, states, self._leak, misses)
        self._outposts = self._far_from(found, ends)
        return found

    def _far_from(self, probes: Probes, ends: Ends) -> State:
        """The ends of trials that are farthest from any start.

        At the ends, the level is fitted to its own values. If no trial began there, it could sink
        at the top of a pass, and so close that way to B.
        """
        from scipy.spatial import KDTree  # Imported here, since it would slow `import jams`.

        some = np.flatnonzero(ends.usable & np.isfinite(np.asarray(ends.features)).all(axis=1))
        # With many features, every end is far from every start.
        if not len(some) or ends.features.shape[1] > _TUNED.few_features:
            return None
        spread = np.asarray(self.level.spread, np.float64)
        here, there = probes.start / spread, ends.features[some] / spread
        distance = KDTree(np.nan_to_num(here)).query(there)[0] * self.rng.uniform(0.5, 1, len(some))
        return rows(ends.state, some[np.argsort(-distance)[: self.n_states // _TUNED.per_outpost]])

    def _imitation(self, survey: Survey) -> Probes:
        """Trials that all end in B, with weights that add up to the coarse q."""
        n, real = _TUNED.rounds_kept * self.n_states, survey.walkers.features.dtype
        which = np.resize(np.arange(len(survey.log_q)), n)
        start, lanes = survey.walkers.features[which], (n, short_trials.LANES)
        log_weight = np.broadcast_to(survey.log_q[which, None] - math.log(lanes[1]), lanes)
        end, always = np.repeat(start[:, None], lanes[1], axis=1), np.ones(lanes, bool)
        fields: Any = (start, end, log_weight.astype(real), always, always[:, 0])
        return Probes(*fields)

    def _fit(self, probes: Probes) -> tuple[LogCommittor, float]:
        floor = np.full(len(probes.usable), self.log_p - _TUNED.depth, probes.log_weight.dtype)
        usable = np.flatnonzero(probes.usable | ~probes.usable.any())
        batches = self.rng.choice(usable, (_TUNED.n_updates, _TUNED.batch)).astype(np.int32)
        state, examples = self._optimizer_state, probes._replace(floor=floor)
        level, self._optimizer_state, loss = descend(
            relation_loss, self._optimizer, self.level, state, examples, batches, self._fit_stamp
        )
        return level, float(loss)


def log_q_of(level: LogCommittor, features: NDArray) -> NDArray:
    """The level at many states, computed in batches of one size so that they share their code."""
    pieces = np.resize(features, (-(-len(features) // 2048), 2048, features.shape[1]))
    numbers = dataclasses.replace(level, features=None)  # type: ignore[arg-type]
    return np.concatenate([_of_features(numbers, piece) for piece in pieces])[: len(features)]


@jax.jit
def _of_features(level: LogCommittor, features: Array) -> Array:
    return jax.vmap(level.of_features)(features)


@functools.cache
def _default_optimizer() -> Any:
    """Each round ends at a low learning rate, so that any round can be the last."""
    import optax  # Imported here, since few programs need it and it would slow `import jams`.

    def rate(count: Array) -> Array:
        n_rounds, within = jnp.divmod(count, _TUNED.n_updates)
        highest = _TUNED.learning_rate / (1 + n_rounds / _TUNED.halving_rounds)
        return highest * jnp.minimum(1, 2.02 - 2 * within / _TUNED.n_updates)

    return optax.adam(rate)
