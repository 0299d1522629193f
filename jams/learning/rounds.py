"""One round of learning: run AMS, make trials from the states that it visits, and fit."""

import dataclasses
import functools
import math
from collections import deque
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray

from jams.analysis.summary import summarize_one
from jams.common.rows import concatenate, rows
from jams.compiler import Traced, reusable, stamp, trace
from jams.engine import Chain, Place, Plan, Point, noise
from jams.learning import probing
from jams.learning.exploring import Visit, explore
from jams.learning.fitting import descend, parameters, regression_loss, relation_loss
from jams.learning.network import LogCommittor
from jams.learning.probing import Ends, Probes, probe
from jams.learning.spreading import loneliest
from jams.problem import Problem, State

# Splitting above this would cost steps and save only a few percent of the variance.
Z_MAX = math.log(0.25)

UPDATES, BATCH = 1500, 128

# A round's states come in generations. The first ones are AMS's, and the others spread from them.
GENERATIONS, _FROM_AMS = 8, 2
_ROUNDS_KEPT = 3
# Where every trial ends in A, log q would sink without end and drag the network along. So it is
# learned down to p / exp(_DEPTH) only. Fewer than 1 in exp(_DEPTH) paths to B go lower.
_DEPTH = 7


class Round(NamedTuple):
    log_p: float
    predicted_log_p: float
    loss: float
    n_steps: float


class _Either(eqx.Module):
    """The problem's level or the learned one, so that both share a compiled loop."""

    own: Callable[[State], ArrayLike]
    learned: LogCommittor
    trained: Bool[ArrayLike, ""]

    def __call__(self, x: State) -> Array:
        return jnp.where(self.trained, self.learned(x), jnp.asarray(self.own(x)).astype(float))


@dataclasses.dataclass
class Learner:
    """A level in training, and the trials of the last few rounds."""

    problem: Problem
    plan: Plan
    level: LogCommittor
    optimizer: Any
    n_runs: int
    generation: int
    reach: float = probing.REACH
    optimizer_stamp: Hashable = None
    trained: bool = False
    log_ps: list[float] = dataclasses.field(default_factory=list)
    optimizer_state: Any = None
    visited: State = None
    probes: deque[Probes] = dataclasses.field(
        default_factory=lambda: deque(maxlen=_ROUNDS_KEPT * GENERATIONS)
    )

    def one_round(self, key: PRNGKeyArray) -> Round:
        run_key, probe_key, start_key, host_key = jax.random.split(key, 4)
        rng = np.random.default_rng(np.asarray(jax.random.key_data(host_key)))
        n_samples = math.ceil(_FROM_AMS * self.generation / self.n_runs)
        result, visits = jax.device_get(
            explore(self.current_plan(), run_key, self.n_runs, n_samples)
        )
        log_p = summarize_one(result).log_mean
        self.log_ps += [log_p] if log_p > -math.inf else []
        visits = rows(visits, rng.permutation(len(visits.bar)))
        if not self.trained:
            self.imitate_own_level(rng, visits, log_p)
        self.visited = visits.state
        self._make_trials(probe_key, rng)
        loss = self._fit(rng)
        level = trace(self.level, self.plan.chain.point_like.state)
        predicted = float(_predicted_log_p(Chain(self.problem, {}), level, start_key))
        trial_steps = GENERATIONS * self.generation * probing.LANES * probing.STEPS
        return Round(log_p, predicted, loss, result.n_steps.sum(dtype=float) + trial_steps)

    def current_plan(self) -> Plan:
        level = _Either(self.problem.level, self.level, np.asarray(self.trained))
        chain = Chain(dataclasses.replace(self.problem, level=level), {})
        z_max = np.asarray(Z_MAX) if self.trained else self.problem.z_max
        return dataclasses.replace(self.plan, chain=chain, z_max=z_max)

    @functools.cached_property
    def stamp(self) -> tuple[Hashable, Hashable]:
        """Of the level and the optimizer, so that code compiled for others is not used."""
        return stamp(self.level, self.plan.chain.point_like.state), self.optimizer_stamp

    def imitate_own_level(self, rng: np.random.Generator, visits: Visit, log_p: float) -> None:
        """Start from q = p / P(passing this level), which is right if the level is ideal."""
        if log_p == -math.inf:
            raise ValueError(
                f"None of the first {self.n_runs} runs reached B, so there is nothing to learn "
                "from. Check that B can be reached. Then raise n_rep or "
                "n_runs, start from a better level, or learn on an easier version of the problem."
            )
        features, own = map(
            np.asarray,
            _encode(
                self.plan.chain,
                trace(self.level.encode, self.plan.chain.point_like.state),
                visits.state,
            ),
        )
        if not np.isfinite(features).all():
            raise ValueError("features gave NaN or infinity on a state of the chain; mend them.")
        spread = features.std(axis=0)
        self.level = dataclasses.replace(
            self.level,
            centre=jnp.asarray(features.mean(axis=0)),
            spread=jnp.asarray(np.where(spread > 1e-6 * np.abs(features).max(axis=0), spread, 1)),
            scale=jnp.asarray(max(2.0, -log_p / 2), float),
        )
        passed = np.searchsorted(np.sort(visits.bar), own).clip(1) - 1
        log_q = np.minimum(log_p - np.sort(visits.log_weight)[::-1][passed], 0)
        self.optimizer_state = self.optimizer.init(parameters(self.level))
        batches = rng.integers(len(own), size=(UPDATES // 3, BATCH), dtype=np.int32)
        self.level, _, _ = descend(
            regression_loss,
            self.optimizer,
            self.level,
            self.optimizer_state,
            (features, log_q),
            batches,
            self.stamp,
        )
        self.trained = True

    def _make_trials(self, key: PRNGKeyArray, rng: np.random.Generator) -> None:
        ends: Any = None
        for i, key_i in enumerate(jax.random.split(key, GENERATIONS)):
            if i < _FROM_AMS:
                states = rows(self.visited, slice(i * self.generation, (i + 1) * self.generation))
            else:
                states = rows(ends.state, self._loneliest(rng, ends))
            found, ends = jax.device_get(
                probe(self.plan, key_i, self.level, states, np.asarray(self.reach), self.stamp[0])
            )
            self.probes.append(found)

    def _loneliest(self, rng: np.random.Generator, ends: Ends) -> np.ndarray:
        centre, spread = np.asarray(self.level.centre), np.asarray(self.level.spread)
        known = np.concatenate([p.start for p in self.probes][-2 * GENERATIONS :])
        candidates, known = ((np.asarray(x) - centre) / spread for x in (ends.features, known))
        return loneliest(rng, candidates, np.asarray(ends.usable), known, self.generation)

    def _fit(self, rng: np.random.Generator) -> float:
        # The first rounds repeat their trials, so that the shapes stay the same.
        probes = concatenate((list(self.probes) * _ROUNDS_KEPT)[: self.probes.maxlen])
        if not probes.usable.any():
            raise ValueError(
                "Every state that AMS visited is in A or B, so no level is needed. "
                "Check x0, in_a and in_b, or use jams.direct_mc."
            )
        floor = np.median(self.log_ps) - _DEPTH
        probes = probes._replace(floor=np.full(len(probes.usable), floor, probes.log_weight.dtype))
        batches = rng.choice(np.flatnonzero(probes.usable), (UPDATES, BATCH)).astype(np.int32)
        self.level, self.optimizer_state, loss = descend(
            relation_loss,
            self.optimizer,
            self.level,
            self.optimizer_state,
            probes,
            batches,
            self.stamp,
        )
        return float(loss)


@functools.cache
def default_optimizer(n_rounds: int) -> Any:
    """Cached, so that learning again does not compile again."""
    import optax  # Here, since few programs need it and it slows `import jams`.

    return optax.adam(optax.cosine_decay_schedule(1e-2, n_rounds * UPDATES, alpha=0.02))


@reusable
def _encode(markov: Chain, encode: Traced, states: State) -> tuple[Array, Array]:
    return jax.vmap(encode)(states), jax.vmap(markov.level)(Point(states, {}))


@reusable
def starts_of(markov: Chain, key: PRNGKeyArray) -> tuple[State, Array]:
    """Some draws of x0, and where they lie."""
    starts = jax.vmap(markov.start)(noise.hashed(noise.words_of(key), jnp.arange(256), 0))
    return starts.state, jax.vmap(markov.place)(starts)


@reusable
def _predicted_log_p(markov: Chain, level: Traced, key: PRNGKeyArray) -> Array:
    states, place = starts_of(markov, key)
    log_q = jax.vmap(level)(states)
    log_q = jnp.where(place == Place.BETWEEN, log_q, jnp.where(place == Place.IN_B, 0, -jnp.inf))
    return jax.nn.logsumexp(log_q) - math.log(len(log_q))
