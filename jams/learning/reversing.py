"""A level from paths that are turned round, for large states with inertia.

A way down from the barrier, with its velocities reversed, is a way up. `classifying.py` learns from
those. This finds them, and the states of the basin that they must be told from.
"""

import dataclasses
import functools
import math
import time
from collections.abc import Callable

import numpy as np

from jams.common.rows import concatenate, n_rows, rows
from jams.common.types import Tell
from jams.dynamics import thermal
from jams.engine import Place, draft_plan
from jams.learning import shooting
from jams.learning.classifying import Classifier, Sample, WaysUp
from jams.learning.ensemble import GuidedEnsemble
from jams.learning.learned import LearnedLevel
from jams.learning.narrowing import narrowed, outside_b
from jams.learning.network import LogCommittor
from jams.learning.refining import log_q_of
from jams.learning.trainer import EnsembleTrainer
from jams.learning.walking import Stepper, Walkers
from jams.policy import POLICY

_TUNED = POLICY.shooting


class ShootingTrainer(EnsembleTrainer):
    """Its exploration is the shooting, and its ensemble comes with the training."""

    _crossings: shooting.Crossings | None = None

    @property
    def imbalance(self) -> float:
        return math.nan if self._crossings is None else math.inf

    def explore(self, tell: Tell) -> None:
        step, stepper, hot = self.problem.step, self.stepper, list[Stepper]()
        stride = max(1, round(thermal.memory_of(step) / _TUNED.looks_in_memory))
        walkers, basin = self.starts, []
        for _ in range(2):
            looks = shooting.watched(stepper, walkers, stride, lambda _: tell("the basin"))
            walkers = outside_b(rows(looks, -1), self.starts)
            basin.append(looks._replace(state=None))
        features, place = concatenate([(x.features, x.place) for x in basin])
        late = (np.arange(len(place))[:, None] >= len(place) // 4) & (place != Place.IN_B)
        self._basin, self._places, self.ensemble.starts = features[late], place[late], walkers

        def at(factor: float) -> Stepper:
            problem = dataclasses.replace(self.problem, step=thermal.heated(step, factor))
            hot.append(Stepper(stepper.rng, draft_plan(problem, n_rep=100), self._encode))
            return hot[-1]

        seeds = shooting.transits(at, walkers, stride, tell)
        stepper.n_steps += sum(x.n_steps for x in hot)
        self._dynamics = shooting.Reversible(step, self.plan.chain.point_like.state, stepper)
        if seeds and late.any():
            self._crossings = shooting.shoot(
                self._dynamics, seeds, stride, _TUNED.n_crossings, tell
            )

    def train(self, tell: Tell, hurry: Callable[[], bool]) -> LearnedLevel:
        like, stepper = self.plan.chain.point_like.state, self.stepper
        classifier = Classifier(stepper.rng, like, self._features, self._ways_up(tell), self._basin)
        classifier.fit(tell)
        self.ensemble = ensemble = GuidedEnsemble(stepper, self.ensemble.starts, recurrent=True)
        ensemble.interval = max(
            1, round(thermal.memory_of(self.problem.step) / _TUNED.climb_looks_in_memory)
        )
        ensemble.size = max(_TUNED.climb_walkers, stepper.size)
        for _ in range(_TUNED.n_climbs):
            if hurry():
                break
            classifier.samples.append(self._climb(classifier.level, tell))
            classifier.fit(tell)
        level, loss = classifier.level, classifier.loss
        problem = dataclasses.replace(self.problem, level=level, z_max=math.inf)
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
            _examples=rows(self.ensemble.starts.state, slice(16)),
            _given=self.problem,
        )

    def _ways_up(self, tell: Tell) -> WaysUp:
        assert self._crossings is not None
        (states, leg), stepper, turned = self._crossings, self.stepper, self._dynamics.turned
        span = math.ceil(
            (_TUNED.descent * thermal.memory_of(self.problem.step) + 2 * leg) / _TUNED.n_times
        )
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
            down = followed(stepper.at(rows(states, batch)), _TUNED.n_times, True)
            start = stepper.at(turned(rows(states, batch)))
            on = followed(start, math.ceil(leg / span), False)
            up = [stepper.at(turned(x.state)) for x in reversed(down)]
            valid = [down[-1].place != Place.IN_B] * len(up)
            valid += [on[-1].place != Place.IN_A] * len(on)
            for label, (walkers, kept) in enumerate(zip([*up, *on], valid, strict=True), 1):
                features.append(walkers.features[kept])
                times.append(np.full(kept.sum(), label, np.int32))
            top.append(start.features)
        return WaysUp(*map(np.concatenate, (features, times, top)))

    def _climb(self, level: LogCommittor, tell: Tell) -> Sample:
        """The first quarter of the looks only gets the walkers to the top."""
        ensemble, found = self.ensemble, list[Walkers]()
        ensemble.guide = functools.partial(log_q_of, level)
        for i in range(_TUNED.climb_looks):
            tell(f"the basin's rare states, {i / _TUNED.climb_looks:.0%}")
            ensemble.look(adapting=False)
            found.append(ensemble.walkers._replace(state=None))
        walkers = concatenate(found[_TUNED.climb_looks // 4 :])
        weight = np.exp(walkers.log_weight)
        return Sample(walkers.features, weight / weight.sum())
