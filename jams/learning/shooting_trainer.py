"""Learns a level from time-reversed paths, for large states with inertia.

A path down from the barrier, with its velocities reversed, is a path up to it. `classifier.py`
learns from those. This module finds them, and the states of the basin from which they must be
distinguished.
"""

import functools
import math
import time
from collections.abc import Callable

import numpy as np

from jams.common.rows import concatenate, n_rows, rows
from jams.common.types import Tell
from jams.engine import Place
from jams.learning import shooting
from jams.learning.basin import narrowed, outside_b
from jams.learning.classifier import Classifier, Sample, WaysUp
from jams.learning.ensemble import GuidedEnsemble
from jams.learning.ensemble_trainer import EnsembleTrainer
from jams.learning.learned import LearnedLevel
from jams.learning.network import LogCommittor
from jams.learning.refiner import log_q_of
from jams.learning.stepper import Stepper, Walkers
from jams.policy.learning import Shooting
from jams.problem import State


class ShootingTrainer(EnsembleTrainer):
    """Its exploration is the shooting, and its ensemble comes with the training."""

    def __init__(self, stepper: Stepper, tuned: Shooting) -> None:
        super().__init__(stepper, recurrent=True)
        assert stepper.memory is not None
        self._tuned, self._memory = tuned, stepper.memory
        self._crossings: shooting.Crossings | None = None

    @property
    def imbalance(self) -> float:
        return math.nan if self._crossings is None else math.inf

    def explore(self, tell: Tell) -> None:
        stepper, tuned = self.stepper, self._tuned
        stride = max(1, round(self._memory / tuned.looks_in_memory))
        walkers, basin = self.starts, []
        for _ in range(2):
            looks = shooting.watched(stepper, walkers, stride, tuned, tell)
            walkers = outside_b(rows(looks, -1), self.starts)
            basin.append(looks._replace(state=None))
        features, place = concatenate([(x.features, x.place) for x in basin])
        late = (np.arange(len(place))[:, None] >= len(place) // 4) & (place != Place.IN_B)
        self._basin, self._places, self.ensemble.starts = features[late], place[late], walkers
        seeds = shooting.transits(stepper, walkers, stride, tuned, tell)
        if seeds and late.any():
            self._crossings = shooting.shoot(stepper, seeds, stride, tuned, tell)

    def train(self, tell: Tell, hurry: Callable[[], bool]) -> LearnedLevel:
        stepper, tuned = self.stepper, self._tuned
        ways, span = self._ways_up(tell)
        classifier = Classifier(stepper, ways, self._basin, tuned.classifier_updates)
        classifier.fit(tell)
        self.ensemble = ensemble = GuidedEnsemble(stepper, self.ensemble.starts, recurrent=True)
        ensemble.interval = max(1, min(round(self._memory / tuned.climb_looks_in_memory), 2 * span))
        ensemble.size = max(tuned.climb_walkers, stepper.size)
        for _ in range(tuned.n_climbs):
            if hurry():
                break
            classifier.samples.append(self._climb(classifier.level, tell))
            classifier.fit(tell)
        level, loss = classifier.level, classifier.loss
        problem = stepper.with_level(level, math.inf)
        in_basin = log_q_of(level, self._basin[:: len(self._basin) // 20_000 + 1])
        places = self._places[:: len(self._basin) // 20_000 + 1]
        row = {"log_p": self.ensemble.log_p, "predicted_log_p": np.median(in_basin), "loss": loss}
        return LearnedLevel(
            problem=narrowed(problem, in_basin, places),
            history={
                k: np.array([x], float)
                for k, x in (row | {"n_steps": self.stepper.n_steps}).items()
            },
            n_steps=int(self.stepper.n_steps),
            seconds=time.monotonic() - self._began,
            warnings=(),
            _examples=stepper.examples(rows(self.ensemble.starts.state, slice(16))),
            _given=self.problem,
        )

    def _ways_up(self, tell: Tell) -> tuple[WaysUp, int]:
        """Paths up to the barrier, and the number of steps in each class of time."""
        assert self._crossings is not None
        (states, leg), stepper, turned = self._crossings, self.stepper, self.stepper.turned
        duration = self._descent(states, leg, tell) + 2 * leg
        span = math.ceil(duration / self._tuned.n_times)
        is_whole = self._tuned.settled_excess is None
        n_times = self._tuned.n_times if is_whole else math.ceil(duration / span)
        order = stepper.rng.permutation(n_rows(states))
        features, times, top = [], [], []
        batches = order[: len(order) - len(order) % stepper.size].reshape(-1, stepper.size)

        def followed(walkers: Walkers, n_spans: int, through_a: bool) -> list[Walkers]:
            looks = [stepper.walked(walkers, int(stepper.rng.integers(span)), through_a)]
            while len(looks) < n_spans:
                looks.append(stepper.walked(looks[-1], span, through_a))
            return looks

        for i, batch in enumerate(batches):
            tell(f"{i * stepper.size:,} of {batches.size:,} ways up")
            down = followed(stepper.at(rows(states, batch)), n_times, True)
            start = stepper.at(turned(rows(states, batch)))
            on = followed(start, math.ceil(leg / span), False)
            up = [stepper.at(turned(x.state)) for x in reversed(down)]
            valid = [down[-1].place != Place.IN_B] * len(up)
            valid += [on[-1].place != Place.IN_A] * len(on)
            for label, (walkers, kept) in enumerate(zip([*up, *on], valid, strict=True), 1):
                features.append(walkers.features[kept])
                times.append(np.full(kept.sum(), label, np.int32))
            top.append(start.features)
        return WaysUp(*map(np.concatenate, (features, times, top))), span

    def _descent(self, states: State, leg: float, tell: Tell) -> float:
        """The steps after which a path from the barrier looks like the basin again.

        The friction sets a limit. Other atoms may take the energy much sooner, as in a solid.
        """
        stepper, tuned, basin = self.stepper, self._tuned, self._basin
        longest, stride = tuned.descent * self._memory, math.ceil(leg / 2)
        if tuned.settled_excess is None:
            return longest
        centre, variance = basin.mean(axis=0), basin.var(axis=0) + 1e-12 * (basin**2).mean(axis=0)
        walkers = stepper.at(rows(states, stepper.rng.integers(n_rows(states), size=stepper.size)))
        n_steps, excess = 0, list[np.ndarray]()
        while tuned.descent_margin * n_steps < longest:
            tell("the way down")
            walkers, n_steps = stepper.walked(walkers, stride, True), n_steps + stride
            own = outside_b(walkers, self.ensemble.starts).features
            excess.append(((own - centre) ** 2).mean(axis=0) / (variance + 1e-30))
            if len(excess) >= 4 and np.mean(excess[-4:], axis=0).max() < tuned.settled_excess:
                break
        return min(tuned.descent_margin * n_steps, longest)

    def _climb(self, level: LogCommittor, tell: Tell) -> Sample:
        """The first quarter of the looks only gets the walkers to the top."""
        ensemble, tuned, found = self.ensemble, self._tuned, list[Walkers]()
        ensemble.guide = functools.partial(log_q_of, level)
        for i in range(tuned.climb_looks):
            tell(f"the basin's rare states, {i / tuned.climb_looks:.0%}")
            ensemble.look(adapting=False)
            found.append(ensemble.walkers._replace(state=None))
        walkers = concatenate(found[tuned.climb_looks // 4 :])
        weight = np.exp(walkers.log_weight)
        return Sample(walkers.features, weight / weight.sum())
