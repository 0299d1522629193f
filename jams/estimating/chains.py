"""A Markov chain, in JAX or external: timing it, exploring it, and training a level for it."""

import dataclasses
import math
from typing import Any

from jams.engine import Place
from jams.estimating.evidence import Check, Evidence, Exploration, Traits
from jams.estimating.job import Job, OutOfTime
from jams.estimating.learning_costs import shooting_sizes
from jams.estimating.methods import Basis, Method
from jams.estimating.subjects import Subject
from jams.learning import step_cost
from jams.learning.ensemble_trainer import EnsembleTrainer
from jams.learning.learned import load_level
from jams.learning.molecular import default_features
from jams.learning.network import Features
from jams.learning.shooting_trainer import ShootingTrainer
from jams.learning.steppers import stepper_for
from jams.policy import POLICY
from jams.problem import Problem


class ChainSubject(Subject):
    """If there is a `dt`, the question is a mean time.

    Paths then continue through A, and A is narrowed.
    """

    def __init__(self, job: Job, problem: Problem, features: Features | None, dt: Any) -> None:
        super().__init__(job)
        self.problem, self.recurrent, self._dt = problem, dt is not None, dt
        if features is None and self.recurrent:
            features = default_features(problem)
        self.features = features
        # Wrong features are refused now, although they may never be needed.
        self.stepper = job.contexts.enter_context(stepper_for(problem, features, **job.options))
        self.stepper.between_tasks = job.go_on
        self._trainer: EnsembleTrainer | None = None
        self._n_trained = self._counted_steps = 0

    def with_learning(self, traits: Traits) -> Traits:
        n_features, memory = len(self.stepper.seen), self.stepper.memory or 0.0
        pays = traits.slow or n_features > POLICY.shooting.from_features
        shoots = self.recurrent and memory > 0 and pays
        return traits._replace(
            n_features=n_features, n_walkers=self.stepper.size, memory=memory, shoots=shoots
        )

    def problem_for(self, method: Method) -> Problem:
        if method.basis is Basis.DIRECT:
            return dataclasses.replace(self.problem, z_max=-math.inf)
        return self.levels[method.number].problem if method.basis is Basis.LEARNED else self.problem

    def measure(self) -> Traits:
        if (noted := self.job.journal.noted_numbers("cost")) is None:
            stepper = self.stepper.seeded(self.job.key("timing"), POLICY.slow.n_walkers)
            with self.job.stage("timing the step") as tell:
                cost = step_cost.measured(stepper, self.recurrent, tell)
            self.job.n_steps += stepper.n_steps
            noted = self.job.journal.note_numbers("cost", *cost)
        seconds, cycle = noted
        traits = self.traits._replace(to_measure=False, slow=not math.isnan(cycle))
        self.traits = self.with_learning(
            traits._replace(seconds_per_step=seconds, steps_per_cycle=cycle)
        )
        return self.traits

    def explore(self, seconds: float, evidence: Evidence) -> Exploration:
        journal = self.job.journal
        if (noted := journal.noted_numbers("exploration")) is None:
            trainer = self._new_trainer(evidence)
            try:
                self._explore(trainer, seconds)
            except OutOfTime:
                self.job.n_steps += trainer.stepper.n_steps
                return Exploration(allowed=seconds)
            self._trainer, steps = trainer, (trainer.stepper.n_steps, trainer.ensemble.interval)
            noted = journal.note_numbers(
                "exploration", trainer.imbalance, *steps, *self._check(trainer)
            )
        elif journal.has_earlier_rules and noted[0] > POLICY.spending.poor_imbalance:
            # Those rules measured a lower imbalance, and always learned a level above this value.
            noted[0] = math.inf
        self._count(noted[1])
        return Exploration(Check(*noted[3:]), noted[0], is_whole=True)

    def train(self, number: int, evidence: Evidence) -> Evidence:
        job, path = self.job, self.job.journal.path(f"level {number}.level")
        if path is not None and path.exists():
            learned = load_level(path, self.problem, features=self.features)
        else:
            if self._trainer is None:  # A resumed call must repeat the exploration to train.
                self._trainer = self._new_trainer(evidence)
                self._explore(self._trainer, math.inf)
            trainer, reserve = self._trainer, job.seconds_left / POLICY.spending.training_reserve
            with job.stage("learning") as tell:
                while self._n_trained < number:  # Earlier passes too, if the call was resumed.
                    learned = trainer.train(tell, lambda: job.seconds_left < reserve)
                    self._n_trained += 1
            job.journal.note_numbers(f"flux {number}", *self._check(trainer))
            if path is not None:
                learned.save(path)
        self.levels[number] = learned
        self._count(learned.n_steps)
        check = Check(*job.journal.noted_numbers(f"flux {number}") or ())
        explored = (evidence.exploration or Exploration())._replace(check=check)
        news = {"exploration": explored, "n_levels": number, "tilting": self.tilting_seconds()}
        return dataclasses.replace(evidence, **news)  # type: ignore[arg-type]

    def tilting_seconds(self) -> float:
        return math.inf

    def _new_trainer(self, evidence: Evidence) -> EnsembleTrainer:
        key = self.job.key("exploring")
        if self.traits.shoots:
            tuned = shooting_sizes(evidence, POLICY)
            size = min(tuned.n_walkers, self.stepper.size)
            return ShootingTrainer(self.stepper.seeded(key, size), tuned)
        trainer = EnsembleTrainer(self.stepper.seeded(key), self.recurrent)
        if not self.recurrent and (trainer.starts.place == Place.IN_A).all():
            raise ValueError(
                "x0 is in A, where a path ends at once. Start just outside A, or use "
                "jams.estimate_time for the time that the chain takes from A to B."
            )
        return trainer

    def _check(self, trainer: EnsembleTrainer) -> Check:
        """The second estimate, from the trainer's ensemble.

        The trainer's flux is from the basin, and per step.
        """
        (log_value, error), tuned = trainer.flux, POLICY.verdicts
        if (dt := self._dt) is not None:
            dt = trainer.stepper.mean_of(dt, trainer.ensemble.starts.state) if callable(dt) else dt
            if not 0 < dt < math.inf:
                raise ValueError(
                    "dt must be positive and finite in every state that the chain leaves."
                )
            log_value -= math.log(dt)
        if log_value == -math.inf:
            return Check()
        least = log_value - tuned.flux_errors * error - math.log(tuned.flux_too_high)
        most = log_value + tuned.flux_errors * error + math.log(tuned.flux_too_low)
        is_from_x0 = not self.recurrent or (trainer.starts.n_in_a > 0).all()
        return Check(log_value, least, most if is_from_x0 else math.inf)

    def _explore(self, trainer: EnsembleTrainer, seconds: float) -> None:
        """The time is predicted and not measured, so that a key always gives one answer."""
        stepper = trainer.stepper
        with self.job.stage("exploring", POLICY.spending.exploring_share) as tell:

            def within_budget(text: str) -> None:
                tell(text)
                of_looks = stepper.n_moves * POLICY.costs.walker_look
                if stepper.n_steps * self.traits.seconds_per_step + of_looks > seconds:
                    raise OutOfTime

            trainer.explore(within_budget)

    def _count(self, n_steps: float) -> None:
        """Add the trainer's new steps to the job's, given the trainer's total so far."""
        self.job.n_steps += n_steps - self._counted_steps
        self._counted_steps = int(n_steps)
