"""The choice of a method for a chain in JAX: its own level, a learned one, or a tilt."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from jams.engine import JumpStep, Place, draft_plan
from jams.estimating.concluding import Search
from jams.estimating.evidence import Check, Evidence, Method
from jams.estimating.job import Job, OutOfTime
from jams.estimating.pilots import Pilots, seconds_per_step
from jams.learning.learned import LearnedLevel, load_level
from jams.learning.network import Features
from jams.learning.teaching import Teacher, lesson_steps
from jams.learning.tilting import DISCOUNTS, MANNERS, can_be_tilted, steered_by
from jams.learning.trials import Contest
from jams.problem import Problem

OWN = "the given level"
# Up to this imbalance a level hides nothing, and from the next one on it hides much.
_BALANCED, _HIDING = 15.0, 300.0
# The factors by which an ensemble's flux may be off, beyond what its own error shows.
_TOO_HIGH, _TOO_LOW = math.log(2.5), math.log(50)
# What compiling takes on two ordinary cores: for learning with all that follows, and for a method.
_LEARNING_SECONDS, _METHOD_SECONDS = 25.0, 8.0
_HOPELESS = math.log(100)  # Runs that are so much too low need no closer look.
_TIGHT = 0.1  # A run with less relative variance has no heavy tail to be tamed.


class ChainSearch(Search):
    """`recurrent` is as in `Teacher`."""

    recurrent, n_lessons, first_n_rep = False, 3, 128
    first_n_runs: int | None = None

    def __init__(
        self,
        job: Job,
        pilots: Pilots,
        problem: Problem,
        features: Features | None,
        shown: Callable[[float], str],
    ) -> None:
        super().__init__(job, pilots, shown)
        parts = {field.name: getattr(problem, field.name) for field in dataclasses.fields(Problem)}
        self.problem, self.features = Problem(**parts), features
        self.plan = draft_plan(self.problem, n_rep=100)
        self._n_taught, self._interval = 0, 1.0

    def choose(self) -> Evidence:
        job, imbalance, own = self.job, self._explored(), None
        lesson = _LEARNING_SECONDS + lesson_steps(self.plan) * (seconds_per_step(self.plan) or 1)
        can_learn = not math.isnan(imbalance) and 2 * lesson < job.seconds_left
        if not (can_learn and imbalance > _BALANCED):
            own = self.pilots.first(self.method(OWN, self.problem))
            own = own if can_learn else self.pilots.settled(own)
            self.tell_of(own)
            fair = not own.is_heavy and own.summary.log_mean > self.checks[0].log_least
            if can_learn and fair and own.seconds_for(job.target) < 1.5 * lesson:
                job.story.append("Learning a level would take longer than it could save.")
                return self.pilots.settled(own)
            if not can_learn:
                if imbalance > _HIDING:
                    job.doubts.append(
                        "The given level hides ways to B, and there was no time to learn a better "
                        "one. The answer may be far off. Raise max_time."
                    )
                return own
        best = own
        for number in range(1, self.n_lessons + 1):
            found = self.best_with(self._taught(number), number)
            is_better = best is None or best.is_heavy or self.cost(found) < self.cost(best)
            best = self.chosen = found if is_better or best is None else best
            lesson *= 1 + (number > 1)
            if not is_better or self.cost(best) < 2 * lesson or 4 * lesson > job.seconds_left:
                break
        assert best is not None
        if self._is_hopeless(best):  # The learning has failed.
            own = own or self.pilots.first(self.method(OWN, self.problem))
            self.tell_of(best := self.pilots.settled(min(own, best, key=self.cost)))
        return best

    def _is_hopeless(self, evidence: Evidence) -> bool:
        return evidence.summary.log_mean < self.checks[0].log_value - _HOPELESS

    def method(self, name: str, problem: Problem, n_rep: int = 128) -> Method:
        per_step = seconds_per_step(draft_plan(problem, n_rep=n_rep, k=2))
        return Method(name, problem, n_rep, n_rep // 8, per_step)

    def best_with(self, learned: LearnedLevel, number: int) -> Evidence:
        """A tilt if there is one, and the level alone if that could still save time."""
        name = "a learned level" if number == 1 else f"learned level {number}"
        found = []
        if can_be_tilted(self.problem) and not self.recurrent:
            found.append(self._tilted(learned, name))
        if not found or self.cost(found[0]) > 10 * _METHOD_SECONDS:
            self.levels[name] = learned
            method = self.method(name, learned.problem, self.first_n_rep)
            first = self.pilots.first(method, self.first_n_runs)
            rivals = not found or self.cost(first) < self.cost(found[0])
            promising = rivals and not self._is_hopeless(first)
            found.append(self.pilots.settled(first) if promising else first)
        for evidence in found:
            self.tell_of(evidence)
        return min(found, key=self.cost)

    def _tilted(self, learned: LearnedLevel, name: str) -> Evidence:
        contest, tried = Contest(self.job.key("tilts")), dict[str, Evidence]()
        log_p = float(max(learned.history["log_p"][-1], learned.history["predicted_log_p"][-1]))
        n_rep = 256 if self._interval <= 2 else 128  # Large steps spread the weights.
        # Under a bad tilt, weights grow without end and so do the runs. Stopping them is no bias.
        limit = math.ceil((15 - 1.5 * log_p) / -math.log(3 / 4))

        def enter(strength: float, manner: str) -> Evidence:
            label = f"{name} and a tilt of strength {strength:g}{manner}"
            tilt = steered_by(
                self.problem, learned.problem.level, np.asarray(strength), manner, log_p
            )
            self.levels[label] = learned
            method = self.method(label, tilt, n_rep)._replace(k=n_rep // 4, max_iterations=limit)
            tried[label] = self.pilots.first(method)
            contest.record(label, tilt, tried[label].result, DISCOUNTS.get(manner, 1))
            return tried[label]

        manners = [*MANNERS][: 2 if isinstance(self.problem.step, JumpStep) else None]
        first = enter(1.0, manners[0])
        if first.variance < _TIGHT and first.seconds_for(self.job.target) < _METHOD_SECONDS:
            enter(0.85, manners[1])  # As a check.
        else:
            for manner in manners[1:]:
                enter(1.0, manner)
            works = [*map(contest.work, tried)]
            enter(0.85, manners[works.index(min(works))])
        best = tried[min(tried, key=contest.work)]
        return best if self._is_hopeless(best) else self.pilots.settled(best, largest_n_rep=n_rep)

    @functools.cached_property
    def teacher(self) -> Teacher:
        teacher = self.new_teacher()
        with self.job.stage("exploring", 0.4) as tell:
            teacher.explore(tell)
        return teacher

    def new_teacher(self) -> Teacher:
        teacher = Teacher(self.job.key("exploring"), self.problem, self.features, self.recurrent)
        if not self.recurrent and (teacher.starts.place == Place.IN_A).all():
            raise ValueError(
                "x0 is in A, where a path ends at once. Start just outside A, or use "
                "jams.estimate_time for the time that the chain takes from A to B."
            )
        return teacher

    def flux_check(self, teacher: Teacher) -> Check:
        log_value, error = teacher.flux
        if log_value == -math.inf:
            return Check("the exploration", log_value, log_value)
        ends = (log_value - 2.5 * error - _TOO_HIGH, log_value + 2.5 * error + _TOO_LOW)
        return Check("the exploration", log_value, *ends)

    def _explored(self) -> float:
        """The level's imbalance, or NaN if there is no survey to learn from."""
        job = self.job
        if job.noted("exploration") is None:
            try:
                teacher = self.teacher
            except OutOfTime:
                self.checks = [Check("the exploration", -math.inf, -math.inf)]
                job.story.append("The exploration was given up for lack of time.")
                return math.nan
            found = [
                teacher.imbalance,
                teacher.stepper.n_steps,
                teacher.ensemble.interval,
                *self.flux_check(teacher)[1:],
            ]
            job.note("exploration", [*map(repr, map(float, found))])
        imbalance, n_steps, self._interval, *check = map(float, job.noted("exploration"))
        self.checks, job.n_steps = [Check("the exploration", *check)], job.n_steps + n_steps
        job.story.append(self.account_of(imbalance))
        return imbalance

    def account_of(self, imbalance: float) -> str:
        log_value = self.checks[0].log_value
        verdict = "hides no way to B that it found"
        verdict = "is a poor guide to B" if imbalance > _BALANCED else verdict
        verdict = "hides a way to B" if imbalance > _HIDING else verdict
        found = f"gave roughly {self.shown(log_value)}. The given level {verdict}"
        found = "did not reach B" if log_value == -math.inf else found
        return f"An exploration that does not follow the level {found}."

    def account_of_lesson(self, learned: LearnedLevel) -> str:
        found = f"A level was learned in {len(learned.history['loss'])} rounds"
        return found + ", and A was narrowed to where it is low" * self.recurrent + "."

    def _taught(self, number: int) -> LearnedLevel:
        job, path = self.job, self.job.path(f"level {number}.level")
        if path is not None and path.exists():
            learned = load_level(path, self.problem, features=self.features)
        else:
            teacher, reserve = self.teacher, job.seconds_left / 2
            with job.stage("learning") as tell:
                while self._n_taught < number:  # Earlier lessons too, if the call was resumed.
                    learned = teacher.teach(tell, lambda: job.seconds_left < reserve)
                    self._n_taught += 1
            job.note(f"flux {number}", [*map(repr, self.flux_check(teacher)[1:])])
            if path is not None:
                learned.save(path)
        self.checks = [Check("the exploration", *map(float, job.noted(f"flux {number}")))]
        before = max((x.n_steps for x in self.levels.values()), default=None)
        job.n_steps += learned.n_steps - (before or float(job.noted("exploration")[1]))
        job.story.append(self.account_of_lesson(learned))
        return learned
