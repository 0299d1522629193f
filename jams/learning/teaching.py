"""From a problem to a level, by an ensemble: what `jams.estimate` knows of learning."""

import dataclasses
import math
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jams.common.rows import concatenate, rows
from jams.common.types import Tell
from jams.compiler import trace
from jams.engine import Plan, draft_plan
from jams.learning.ensemble import Ensemble
from jams.learning.learned import LearnedLevel
from jams.learning.narrowing import narrowed, settled
from jams.learning.network import WIDTHS, Features, drawn, encoder, untrained
from jams.learning.refining import STEPS_PER_STATE, Refiner, log_q_of
from jams.learning.rounds import Z_MAX, Round, starts_of
from jams.learning.surveying import Flux, Survey, flux_of, spread_out, survey
from jams.learning.walking import Stepper, size_for
from jams.problem import Problem, State

_LEAST_ROUNDS, _SETTLED = 5, 0.1
ROUNDS = 8  # The most in one lesson.


class Teacher:
    """With `recurrent`, it is for a transition time: its level sees through A, and narrows it."""

    def __init__(
        self, key: PRNGKeyArray, problem: Problem, features: Features | None, recurrent: bool
    ) -> None:
        self.problem, self.plan = problem, draft_plan(problem, n_rep=100)
        self._features, self._began = features, time.monotonic()
        like = self.plan.chain.point_like.state
        encode = encoder(like, features)
        self._seen = np.ones(encode.shapes.shape, bool)
        if features is None:  # A clock that nothing reads would only spread the walkers in time.
            sizes = [x.size * (1 + (x.dtype.kind == "c")) for x in jax.tree.leaves(like)]
            read = np.repeat(self.plan.chain.leaves_read(), sizes)
            self._seen = read if read.any() else self._seen
            encode = trace(jax.tree_util.Partial(_masked, encode, self._seen), like)
        self._encode, rng = encode, np.random.default_rng(np.asarray(jax.random.key_data(key)))
        self.stepper = stepper = Stepper(rng, self.plan, encode)
        self.starts = stepper.at(first_states(key, problem, self.plan, stepper.size))
        self.ensemble = Ensemble(stepper, self.starts, recurrent)
        self.leak = 1.0
        self.survey: Survey | None = None
        self._refiner: Refiner | None = None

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

    def teach(self, tell: Tell, hurry: Callable[[], bool]) -> LearnedLevel:
        """One lesson: rounds until the level has settled. A further one goes on from there."""
        refiner = self._refiner = self._refiner or self._new_refiner()
        n_before = len(refiner.history)
        for i in range(max(ROUNDS, n_before)):
            tell(f"round {n_before + i + 1}")
            refiner.one_round()
            if hurry() or (not n_before and i + 1 >= _LEAST_ROUNDS and refiner.change < _SETTLED):
                break
        problem = dataclasses.replace(self.problem, level=refiner.level, z_max=Z_MAX)
        if self.ensemble.recurrent:
            basin = self.ensemble.starts
            problem = narrowed(problem, log_q_of(refiner.level, basin.features), basin.place)
        return LearnedLevel(
            problem=problem,
            history=dict(zip(Round._fields, np.array(refiner.history).T, strict=True)),
            n_steps=int(self.stepper.n_steps + refiner.n_steps),
            seconds=time.monotonic() - self._began,
            warnings=(),
            _examples=refiner.examples,
            _given=self.problem,
        )

    def _new_refiner(self) -> Refiner:
        assert self.survey is not None
        network = drawn(self.ensemble.rng, len(self._seen), *WIDTHS, 1)
        blank = untrained(None, self.plan.chain.point_like.state, self._features, network)
        return Refiner(self.plan, self.ensemble, self.survey, blank, self._seen, self.leak)


def lesson_steps(plan: Plan) -> int:
    return ROUNDS * 2 * size_for(plan) * STEPS_PER_STATE


def first_states(key: PRNGKeyArray, problem: Problem, plan: Plan, n: int) -> State:
    """`n` draws of x0."""
    if not callable(problem.x0):
        return jax.tree.map(
            lambda x, like: np.repeat(np.asarray(x).astype(like.dtype)[None], n, axis=0),
            problem.x0,
            plan.chain.point_like.state,
        )
    keys = jax.random.split(key, math.ceil(n / 256))
    return rows(concatenate([starts_of(plan.chain, key)[0] for key in keys]), slice(n))


def _masked(encode: Features, seen: np.ndarray, x: State) -> jax.Array:
    return jnp.where(seen, encode(x), 0)
