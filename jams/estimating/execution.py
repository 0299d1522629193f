"""The loop that carries out what `next_action` decides. No answer uses the noise of a pilot."""

import dataclasses
import math
import time
from typing import Any, NamedTuple

import numpy as np

from jams.analysis.summary import summarize_one
from jams.common.progress import Progress
from jams.common.rows import concatenate
from jams.estimating import decisions, forecasts
from jams.estimating.decisions import Explore, Finish, Measure, NoArrival, Train, Try
from jams.estimating.evidence import Evidence, Kind
from jams.estimating.job import Job, OutOfTime
from jams.estimating.methods import Basis, Method, final_runs_in, stage_of
from jams.estimating.sizes import Size
from jams.estimating.subjects import Batch, Question, Subject
from jams.learning.pilots import Pilot
from jams.policy import POLICY
from jams.problem import Problem
from jams.result import Result
from jams.store.folder import Store


class Runs(NamedTuple):
    """The runs of one method and size."""

    method: Method
    problem: Problem
    options: dict[str, Any]
    batches: tuple[Batch, ...]
    is_final: bool

    @property
    def result(self) -> Result:
        return concatenate([x.result for x in self.batches if x.result is not None])


class Outcome(NamedTuple):
    evidence: Evidence
    pilots: dict[Method, Runs]
    final: Runs | None  # None unless some of them have finished.
    stopped_by: str


def execute(job: Job, subject: Subject, question: Question) -> Outcome:
    """Carry out the actions. If the call is cut short, the outcome holds what was found so far."""
    execution = _Execution(job, subject, question)
    try:
        stopped_by = execution.finish(execution.stored_finish() or execution.search())
    except (KeyboardInterrupt, OutOfTime) as stop:
        stopped_by = "max_time" if isinstance(stop, OutOfTime) else "interrupt"
    return Outcome(execution.evidence, execution.pilots, execution.final, stopped_by)


class _Execution:
    def __init__(self, job: Job, subject: Subject, question: Question) -> None:
        self.job, self.subject, self.question = job, subject, question
        self.evidence, self.pilots = Evidence(subject.traits, job.target), dict[Method, Runs]()
        self.final: Runs | None = None
        self._announced = 0.0, 0.0

    def search(self) -> Finish:
        while True:
            self.job.go_on()
            self.update(seconds_left=self.job.seconds_left)
            self.forecast(action := decisions.next_action(self.evidence, POLICY))
            match action:
                case Measure():
                    self.update(traits=self.subject.measure())
                case Try(method, size):
                    self.add_to_pilot(method, size)
                case Explore(seconds):
                    self.update(exploration=self.subject.explore(seconds, self.evidence))
                case Train(number):
                    self.evidence = self.subject.train(number, self.evidence)
                case Finish():
                    return action
                case NoArrival(n_rep):
                    raise ValueError(
                        f"No run reached B, with up to {n_rep:,} replicas. Check that B can be "
                        "reached from x0, and give a level that rises toward it."
                    )

    def finish(self, action: Finish) -> str:
        runs = self.sample(*action, number=None)
        (batch,) = runs.batches
        self.final = None if batch.result is None else runs
        return "target_error" if batch.stopped_by == "n_runs" else batch.stopped_by

    def forecast(self, action: decisions.Action) -> None:
        if (to_come := forecasts.seconds_to_come(self.evidence, action, POLICY)) is None:
            return
        whole = self.job.seconds + to_come[0], self.job.seconds + to_come[1]
        self.job.line.label = text = forecasts.as_text(*whole)
        if forecasts.is_worth_announcing(whole, self._announced):
            self._announced = whole
            self.job.line.announce(f"jams expects this to take {text}.")

    def update(self, **news: Any) -> None:
        self.evidence = dataclasses.replace(self.evidence, **news)

    def add_to_pilot(self, method: Method, size: Size) -> None:
        old = self.evidence.pilots.get(method)
        earlier = self.pilots[method].batches if old and old.n_rep == size.n_rep else ()
        began = time.monotonic()
        runs = self.sample(method, size, len(earlier) + 1)
        (batch,), seconds = runs.batches, time.monotonic() - began
        if batch.result is not None:
            self.pilots[method] = runs = runs._replace(batches=(*earlier, batch))
            if self.subject.traits.timed:
                per_step = min(self.timed(runs, seconds), old.seconds_per_step if old else math.inf)
            elif old:
                per_step = old.seconds_per_step
            elif self.subject.traits.slow:
                per_step = self.subject.traits.seconds_per_step
            else:
                per_step = self.subject.seconds_per_step(runs.problem)
            pilot = Pilot.of(runs.result, size.n_rep, per_step)
            pilot = pilot._replace(
                n_batches=1 + (old.n_batches if old else 0),
                log_chance=pilot.log_mean + max(x.log_cycle for x in runs.batches),
                steps_per_cycle=batch.steps_per_cycle,
            )
            self.update(pilots={**self.evidence.pilots, method: pilot})
        if batch.stopped_by == "interrupt":
            raise KeyboardInterrupt
        if batch.stopped_by == "max_time":
            raise OutOfTime

    def timed(self, runs: Runs, seconds: float) -> float:
        """The seconds for a step of the last batch. They are noted for a repeated call."""
        journal, batch = self.job.journal, runs.batches[-1]
        n_steps = np.asarray(batch.result.n_steps, float)  # type: ignore[union-attr]
        number = len(runs.batches) - 1
        name = f"seconds, {runs.method.identifier}, {runs.options['n_rep']}, {number}"
        if journal.noted(name) is None and batch.stopped_by == "n_runs":
            journal.note(name, seconds / len(n_steps))
        return float(journal.noted(name) or seconds / len(n_steps)) / max(float(n_steps.mean()), 1)

    def sample(self, method: Method, size: Size, number: int | None) -> Runs:
        """`number` is that of a pilot's batch, or None for the final runs."""
        job, (n_rep, n_runs), problem = self.job, size, self.subject.problem_for(method)
        job.go_on()
        stage = stage_of(method, n_rep, number)
        options = {"n_rep": n_rep, "k": method.k(n_rep, POLICY)}
        if (limit := self.subject.max_iterations(method, n_rep, self.evidence)) is not None:
            options["max_iterations"] = job.journal.stored_max_iterations(stage) or limit
        options |= self.question.options(stage, method, size, self.evidence)
        seconds = job.seconds_left
        goal = {"n_runs": n_runs, "max_time": None if seconds == math.inf else max(seconds, 1e-6)}
        with Progress("pilot" if number else "final runs"):
            batch = self.question.sample(
                job.key(stage), problem, out=job.journal.path(stage), **options | job.options | goal
            )
        job.n_steps += batch.n_steps
        return Runs(method, problem, options, (batch,), number is None)

    def stored_finish(self) -> Finish | None:
        """Continue the most precise final runs that an earlier policy has left in the folder."""
        found = []
        for folder in self.job.journal.final_runs_of_earlier_rules():
            named = final_runs_in(folder.name, POLICY)
            if named and 0 in Store(folder).firsts():
                summary = summarize_one(folder)
                if summary.relative_error >= 0:
                    found.append((summary.relative_error, summary.n_runs, *named))
        if not found:
            return None
        error, n_runs, method, n_rep = min(found, key=lambda x: x[0])
        if self.subject.traits.kind is not Kind.EXTERNAL and self.job.journal.noted("exploration"):
            self.update(exploration=self.subject.explore(math.inf, self.evidence))
        if method.basis is Basis.LEARNED:
            self.evidence = self.subject.train(method.number, self.evidence)
        if self.subject.traits.kind is Kind.EXTERNAL:  # Its pilots are its only checks.
            while action := decisions.try_two_levels(self.evidence, POLICY):
                self.add_to_pilot(*action)
        if (excess := error / self.job.target) > POLICY.verdicts.missed_target:
            n_runs = math.ceil(n_runs * POLICY.sizing.margin * excess**2)
        return Finish(method, Size(n_rep, n_runs))
