"""From a problem to a level, by an ensemble. `jams.learn_level` and `jams.estimate` share it."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jams.common.rows import concatenate, rows
from jams.common.types import Tell
from jams.compiler import reusable, trace
from jams.engine import Chain, Plan, draft_plan, noise
from jams.learning.ensemble import Ensemble
from jams.learning.learned import LearnedLevel
from jams.learning.narrowing import narrowed, settled
from jams.learning.network import Features, Network, encoder, untrained
from jams.learning.refining import Refiner, Round, log_q_of
from jams.learning.surveying import Flux, Survey, flux_of, spread_out, survey
from jams.learning.walking import Stepper, size_for
from jams.policy import POLICY
from jams.problem import Problem, State

_TUNED = POLICY.training
_DRAWN = 256  # Starts at a time.


class EnsembleTrainer:
    """With `recurrent`, it is for a transition time: its level sees through A, and narrows it.

    The last three arguments are those of `jams.learn_level`.
    """

    def __init__(
        self,
        key: PRNGKeyArray,
        problem: Problem,
        features: Features | None,
        recurrent: bool = False,
        network: Network | None = None,
        optimizer: Any = None,
        n_states: int | None = None,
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
        self._blank = functools.cache(lambda: untrained(rng, like, features, network))
        if network is not None:  # A wrong one is refused before any work.
            self._blank()
        self._optimizer, self._n_states = optimizer, n_states
        self.stepper = stepper = Stepper(rng, self.plan, encode)
        self.starts = stepper.at(first_states(key, problem, self.plan, stepper.size))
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
        settings = (self._seen, self.leak, self._optimizer, self._n_states)
        return Refiner(self.plan, self.ensemble, self.survey, self._blank(), *settings)

    def train(self, tell: Tell, hurry: Callable[[], bool]) -> LearnedLevel:
        """One pass: rounds until the level has settled. A further pass makes as many again."""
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
        problem = dataclasses.replace(self.problem, level=refiner.level, z_max=_TUNED.z_max)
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


def training_steps(plan: Plan) -> int:
    """Those of a first pass's trials, at most."""
    return (
        _TUNED.most_rounds
        * _TUNED.states_per_walker
        * size_for(plan)
        * _TUNED.n_lanes
        * _TUNED.n_steps
    )


def first_states(key: PRNGKeyArray, problem: Problem, plan: Plan, n: int) -> State:
    """`n` draws of x0."""
    if not callable(problem.x0):
        return jax.tree.map(
            lambda x, like: np.repeat(np.asarray(x).astype(like.dtype)[None], n, axis=0),
            problem.x0,
            plan.chain.point_like.state,
        )
    keys = jax.random.split(key, math.ceil(n / _DRAWN))
    return rows(concatenate([starts_of(plan.chain, key)[0] for key in keys]), slice(n))


@reusable
def starts_of(markov: Chain, key: PRNGKeyArray) -> tuple[State, Array]:
    """Some draws of x0, and where they lie."""
    starts = jax.vmap(markov.start)(noise.hashed(noise.words_of(key), jnp.arange(_DRAWN), 0))
    return starts.state, jax.vmap(markov.place)(starts)


def _masked(encode: Features, seen: np.ndarray, x: State) -> Array:
    return jnp.where(seen, encode(x), 0)
