"""Training data: samples of the relation q(x) = E[q(X_τ) | X_0 = x].

The relation holds for τ = 1, and therefore for any bounded stopping time. A *trial* runs from x
until its path ends or its level has changed by `reach`. Where q is steep, that is one step. Where q
is flat, one step would say little, and a trial takes many.

Where q is steep, E[q] comes from rare steps uphill. Each lane therefore makes as many trials as its
steps allow, and keeps the end of one. That end is chosen in proportion to its q, and is weighted to
stand for all of them.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jams.common.rows import n_rows
from jams.common.types import IfNeeded
from jams.engine import Place, Plan, Point, choose, compiled, mapped, noise, once
from jams.learning.near_misses import NearMisses
from jams.learning.network import LogCommittor
from jams.policy import POLICY
from jams.problem import State
from jams.remote.levels import trial_outcome

_TUNED = POLICY.training
LANES, STEPS = _TUNED.n_lanes, _TUNED.n_steps

# Lanes stepped side by side. More would not stay in a CPU's cache.
_BATCH = 1024


class Probes(NamedTuple):
    """q at `start` is about the sum over lanes of `exp(log_weight)` times q at `end`.

    States are given by their features. If a trial has `ended` in A or B, its weight holds q.
    """

    start: Float[Array, "states features"]
    end: Float[Array, "states lanes features"]
    log_weight: Float[Array, "states lanes"]
    ended: Bool[Array, "states lanes"]
    usable: Bool[Array, " states"]
    floor: IfNeeded = None  # For each state, a log q below which nothing is learned.


class Ends(NamedTuple):
    """Where further trials may start, one to a lane."""

    state: State
    features: Float[Array | np.ndarray, "lanes features"]
    usable: Bool[Array | np.ndarray, " lanes"]


class _End(NamedTuple):
    point: Point
    log_q: Float[Array, ""]
    ended: Bool[Array, ""]


class _Lane(NamedTuple):
    point: Point
    kept: _End
    log_total: Float[Array, ""]
    n_trials: Int[Array, ""]


@compiled
def probe(
    plan: Plan,
    key: PRNGKeyArray,
    level: LogCommittor,
    states: State,
    stamp: Hashable,
    leak: IfNeeded = None,
    misses: NearMisses | None = None,
) -> tuple[Probes, Ends]:
    """Make trials from each state. `leak` is the probability that a step in A ends its path."""
    markov = plan.chain

    def place_of(point: Point, lot: Any = 1.0) -> Array:
        place = markov.place(point)
        if leak is None:
            return place
        return jnp.where((place == Place.IN_A) & (lot >= leak), Place.BETWEEN, place)

    def lane(key: noise.Words, start: Point, start_log_q: Array) -> _Lane:
        def step(time: Array, old: _Lane) -> _Lane:
            point = markov.move(old.point, once(lambda: markov.draw(key, time)))
            uniform, lot = (word * 2.0**-32 for word in noise.hashed(key, ~time, 0))
            place = place_of(point, lot)
            in_a = -jnp.inf if misses is None else misses.log_q(markov.level(point))
            log_q = jnp.where(place == Place.BETWEEN, level(point.state), in_a)
            log_q = jnp.where(place == Place.IN_B, 0.0, log_q)
            # The last trial counts even if it is cut short, or quick trials would be favoured.
            over = (place != Place.BETWEEN) | (jnp.abs(log_q - start_log_q) >= _TUNED.reach)
            over |= time == STEPS - 1
            log_total, keep = trial_outcome(jnp, old.log_total, over, log_q, uniform)
            kept = choose(keep, _End(point, log_q, place != Place.BETWEEN), old.kept)
            point = choose(over & (time < STEPS - 1), start, point)
            return _Lane(point, kept, log_total, old.n_trials + over)

        first = _Lane(start, _End(start, start_log_q, jnp.bool(False)), jnp.log(0.0), jnp.int32(0))
        return lax.fori_loop(0, STEPS, step, first)

    def one_lane(job: tuple[Array, State]) -> tuple[_Lane, Array, Ends]:
        index, state = job
        done = lane(noise.hashed(words, index, 0), Point(state, {}), level(state))
        kept = offers_kept_end(index, done.log_total)
        offered = choose(between(state), choose(kept, done.kept.point, done.point).state, state)
        ends = Ends(offered, level.encode(offered), between(offered))
        return done, level.encode(done.kept.point.state), ends

    def between(state: State) -> Array:
        return place_of(Point(state, {})) == Place.BETWEEN

    words, n_states = noise.words_of(key), n_rows(states)
    jobs = jnp.arange(n_states * LANES), jax.tree.map(lambda x: x.repeat(LANES, axis=0), states)
    lanes, end, ends = mapped(plan, one_lane, jobs, _BATCH)
    start, usable = jax.vmap(level.encode)(states), jax.vmap(between)(states)
    found = (end, lanes.kept.log_q, lanes.kept.ended, lanes.log_total, lanes.n_trials)
    return probes_of(jnp, start, usable, *found), ends


def offers_kept_end(lane: Any, log_total: Any) -> Any:
    """Offer both kinds of end.

    Kept ones avoid a well that the level underrates, and last ones go where the chain goes.
    """
    return (lane % 2 > 0) & (log_total > -np.inf)


def probes_of(xp: Any, start: Any, usable: Any, *of_lanes: Any) -> Probes:
    """`of_lanes` are their kept ends' features, log q and `ended`, their totals and trials."""
    end, log_q, ended, log_total, n_trials = (x.reshape(-1, LANES, *x.shape[1:]) for x in of_lanes)
    log_n = xp.log(n_trials.sum(axis=1, keepdims=True)).astype(log_total.dtype)
    return Probes(start, end, log_total - xp.where(ended, 0, log_q) - log_n, ended, usable)
