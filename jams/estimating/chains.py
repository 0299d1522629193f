"""A chain in JAX: exploring it, training a level for it, and tilting it."""

import dataclasses
import functools
import math

import numpy as np

from jams.engine import JumpStep, Place, draft_plan
from jams.estimating.evidence import Check, Evidence, Exploration, Kind
from jams.estimating.job import Job, OutOfTime
from jams.estimating.methods import Basis, Method
from jams.estimating.subjects import Subject
from jams.learning.learned import load_level
from jams.learning.network import Features, encoder
from jams.learning.tilting import plain_problem, steered_by, tiltable
from jams.learning.trainer import EnsembleTrainer, training_steps
from jams.policy import POLICY
from jams.problem import Problem


class ChainSubject(Subject):
    def __init__(self, job: Job, problem: Problem, features: Features | None) -> None:
        super().__init__(job)
        self.problem, self.features = plain_problem(problem), features
        self.plan = draft_plan(self.problem, n_rep=100)
        # Wrong features are refused now, although they may never be needed.
        self.n_features = encoder(self.plan.chain.point_like.state, features).shapes.size
        traits = self.counted_traits(Kind.CHAIN, self.problem)
        self.traits = traits._replace(training_steps=training_steps(self.plan))
        self._n_trained = self._counted_steps = 0

    def problem_for(self, method: Method) -> Problem:
        if method.basis is Basis.DIRECT:
            return dataclasses.replace(self.problem, z_max=-math.inf)
        if method.basis is Basis.GIVEN:
            return self.problem
        learned = self.levels[method.number].problem
        if method.tilt is None:
            return learned
        assert self.tiltable is not None
        return steered_by(self.tiltable, learned.level, method.tilt, self._log_p(method))

    def max_iterations(self, method: Method, n_rep: int, evidence: Evidence) -> int | None:
        if method.tilt is None:
            return None
        depth = POLICY.tilting.depth_margin - POLICY.tilting.depth * self._log_p(method)
        return math.ceil(depth / -math.log1p(-1 / POLICY.sizing.per_retired_tilted))

    def explore(self, seconds: float, evidence: Evidence) -> Exploration:
        journal = self.job.journal
        if (noted := journal.noted_numbers("exploration")) is None:
            trainer = self.new_trainer()
            try:
                self._explore(trainer, seconds)
            except OutOfTime:
                self.job.n_steps += trainer.stepper.n_steps
                return Exploration(allowed=seconds)
            self.trainer, steps = trainer, (trainer.stepper.n_steps, trainer.ensemble.interval)
            noted = journal.note_numbers("exploration", trainer.imbalance, *steps, *self.check())
        elif journal.has_earlier_rules and noted[0] > POLICY.spending.poor_imbalance:
            noted[0] = math.inf  # Their measure was lower, and they learned a level from here on.
        self._count(noted[1])
        return Exploration(Check(*noted[3:]), noted[0], is_whole=True)

    def train(self, number: int, evidence: Evidence) -> Evidence:
        job, path = self.job, self.job.journal.path(f"level {number}.level")
        if path is not None and path.exists():
            learned = load_level(path, self.problem, features=self.features)
        else:
            trainer, reserve = self.trainer, job.seconds_left / POLICY.spending.training_reserve
            with job.stage("learning") as tell:
                while self._n_trained < number:  # Earlier passes too, if the call was resumed.
                    learned = trainer.train(tell, lambda: job.seconds_left < reserve)
                    self._n_trained += 1
            job.journal.note_numbers(f"flux {number}", *self.check())
            if path is not None:
                learned.save(path)
        self.levels[number] = learned
        self._count(learned.n_steps)
        check = Check(*job.journal.noted_numbers(f"flux {number}") or ())
        explored = (evidence.exploration or Exploration())._replace(check=check)
        news = {"exploration": explored, "n_levels": number, "tilting": self._tilting_seconds()}
        return dataclasses.replace(evidence, **news)  # type: ignore[arg-type]

    @functools.cached_property
    def tiltable(self) -> Problem | None:
        return tiltable(self.problem)

    @functools.cached_property
    def trainer(self) -> EnsembleTrainer:
        """A resumed call knows what the exploration found, but must repeat it to train."""
        self._explore(trainer := self.new_trainer(), math.inf)
        return trainer

    def new_trainer(self) -> EnsembleTrainer:
        trainer = EnsembleTrainer(self.job.key("exploring"), self.problem, self.features)
        if (trainer.starts.place == Place.IN_A).all():
            raise ValueError(
                "x0 is in A, where a path ends at once. Start just outside A, or use "
                "jams.estimate_time for the time that the chain takes from A to B."
            )
        return trainer

    def check(self) -> Check:
        """From the trainer's ensemble."""
        (log_value, error), tuned = self.trainer.flux, POLICY.verdicts
        if log_value == -math.inf:
            return Check()
        least = log_value - tuned.flux_errors * error - math.log(tuned.flux_too_high)
        most = log_value + tuned.flux_errors * error + math.log(tuned.flux_too_low)
        return Check(log_value, least, most)

    def _explore(self, trainer: EnsembleTrainer, seconds: float) -> None:
        """The seconds are counted, and not timed, so that a key always gives the same answer."""
        stepper = trainer.stepper
        with self.job.stage("exploring", POLICY.spending.exploring_share) as tell:

            def within_budget(text: str) -> None:
                tell(text)
                of_looks = stepper.n_moves * POLICY.costs.walker_look
                if stepper.n_steps * self.traits.seconds_per_step + of_looks > seconds:
                    raise OutOfTime

            trainer.explore(within_budget)

    def _tilting_seconds(self) -> float:
        if self.tiltable is None:
            return math.inf
        seconds = POLICY.tilting.search_compilations * self.traits.compiling
        # A tilted jump evaluates the network for each outcome, which is too much for the kernel.
        return seconds + POLICY.costs.xla_compiling * isinstance(self.problem.step, JumpStep)

    def _log_p(self, method: Method) -> float:
        history = self.levels[method.number].history
        return float(np.maximum(history["log_p"][-1], history["predicted_log_p"][-1]))

    def _count(self, n_steps: float) -> None:
        """From the trainer's total so far."""
        self.job.n_steps += n_steps - self._counted_steps
        self._counted_steps = int(n_steps)
