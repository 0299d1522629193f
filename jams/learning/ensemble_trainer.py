"""From a problem to a level, by an ensemble. `jams.learn_level` and `jams.estimate` share it."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jams.common.types import Tell
from jams.learning.basin import narrowed, settled
from jams.learning.ensemble import Ensemble
from jams.learning.learned import LearnedLevel
from jams.learning.network import Network
from jams.learning.refiner import Refiner, Round, log_q_of
from jams.learning.stepper import Stepper, Walkers
from jams.learning.surveys import Flux, Survey, flux_of, spread_out, survey
from jams.policy import POLICY

_TUNED = POLICY.training


class EnsembleTrainer:
    """Trains a level from a weighted ensemble.

    With `recurrent`, the level is for a transition time: paths continue through A, and A is
    narrowed. `starts` replace the draws of x0. The arguments after it are those of
    `jams.learn_level`.
    """

    def __init__(
        self,
        stepper: Stepper,
        recurrent: bool = False,
        starts: Walkers | None = None,
        network: Network | None = None,
        optimizer: Any = None,
        n_states: int | None = None,
    ) -> None:
        self.stepper, self.problem, self._began = stepper, stepper.problem, time.monotonic()
        self._blank = functools.cache(lambda: stepper.blank(network))
        if network is not None:  # An invalid network is refused before any work is done.
            self._blank()
        self._optimizer, self._n_states = optimizer, n_states
        self.starts = stepper.at(stepper.first_states()) if starts is None else starts
        self.ensemble = Ensemble(stepper, self.starts, recurrent)
        self.leak = 1.0
        self.survey: Survey | None = None

    @property
    def flux(self) -> Flux:
        return flux_of(self.ensemble)

    @property
    def imbalance(self) -> float:
        """See `Survey`. It is NaN if the exploration has found nothing to learn from."""
        return math.nan if self.survey is None else self.survey.imbalance

    def explore(self, tell: Tell) -> None:
        if self.ensemble.recurrent:
            self.ensemble.starts, memory = settled(self.stepper, self.starts, tell)
            self.leak = 1 / max(memory, 2)
        spread_out(self.ensemble, tell)
        self.survey = survey(self.ensemble, tell, self.leak)

    @functools.cached_property
    def refiner(self) -> Refiner:
        assert self.survey is not None
        settings = (self.leak, self._optimizer, self._n_states)
        return Refiner(self.ensemble, self.survey, self._blank(), *settings)

    def train(self, tell: Tell, hurry: Callable[[], bool]) -> LearnedLevel:
        """One pass of training: rounds until the level has converged.

        A further pass makes as many again.
        """
        refiner = self.refiner
        n_before = len(refiner.history)
        for i in range(1, max(_TUNED.most_rounds, n_before) + 1):
            tell(f"round {n_before + i}")
            refiner.one_round()
            has_settled = i >= _TUNED.least_rounds and refiner.change < _TUNED.settled
            if hurry() or (has_settled and not n_before):
                break
        return self.learned()

    def learned(self) -> LearnedLevel:
        """The level as it is now."""
        refiner = self.refiner
        problem = self.stepper.with_level(refiner.level, _TUNED.z_max)
        if self.ensemble.recurrent:
            basin = self.ensemble.starts
            problem = narrowed(problem, log_q_of(refiner.level, basin.features), basin.place)
        return LearnedLevel(
            problem=problem,
            history=dict(zip(Round._fields, np.array(refiner.history).T, strict=True)),
            n_steps=int(self.stepper.n_steps + refiner.n_steps),
            seconds=time.monotonic() - self._began,
            warnings=(),
            _examples=self.stepper.examples(refiner.examples),
            _given=self.problem,
        )
