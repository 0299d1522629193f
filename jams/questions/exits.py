"""The first stage of a transition time: plain chains, and the states in which they leave A.

A chain that reaches B starts again from x0. A *cycle* runs from one exit to the
next, and a start outside A counts as an exit.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from jams._numerics import Sum, random_below
from jams.analysis.tally import Floats
from jams.engine import Place, Plan, Point, choose, compiled, noise, put, take
from jams.problem import State
from jams.result import Status

Duration = Callable[[State], ArrayLike]

# Steps of all chains together in one compiled call, between which Ctrl-C can act.
_STEPS_PER_CALL = 2**19


class Exits(NamedTuple):
    """Each chain's exits in order, one chain after another, and its mean wait in A before one."""

    states: State
    wait: Floats
    n_steps: float


class _Chains(NamedTuple):
    point: Point
    place: Int[Array, " chains"]
    age: Int[Array, " chains"]  # Steps since it entered or left A.
    n_exits: Int[Array, " chains"]  # Negative while it forgets its start.
    n_steps: Int[Array, " chains"]
    waited: Sum
    exits: State


def sample_exits(
    plan: Plan, key: PRNGKeyArray, duration: Duration, n_chains: int, n_exits: int
) -> Exits:
    """From x0. Each chain first makes half as many exits again, which are not kept."""
    like = plan.chain.point_like.state
    states = jax.tree.map(lambda x: np.zeros((n_chains, *x.shape), x.dtype), like)
    restarting = np.full(n_chains, Place.IN_B, np.int32)
    return _simulate(plan, key, duration, states, restarting, n_exits, -(-n_exits // 2))


def follow_exits(plan: Plan, key: PRNGKeyArray, duration: Duration, states: State) -> Exits:
    """From given exits, for one cycle each, to learn the wait."""
    place = np.asarray(jax.vmap(plan.chain.place)(Point(states, {})))
    for wrong, what in ((Place.IN_A, "in A"), (Place.NOT_FINITE, "not finite")):
        if (place == wrong).any():
            raise ValueError(
                f"starts must be states just after leaving A, but row {np.argmax(place == wrong)} "
                f"is {what}. Leave it out, or let transition_time sample the exits."
            )
    return _simulate(plan, key, duration, states, place, 1, 0)._replace(states=states)


def one_of(states: State) -> Callable[[PRNGKeyArray], State]:
    """An `x0` that draws one of these states."""
    return Partial(_draw_row, states)


def _draw_row(states: State, key: PRNGKeyArray) -> State:
    return take(states, random_below(key, jnp.int32(len(jax.tree.leaves(states)[0]))))


def _simulate(
    plan: Plan,
    key: PRNGKeyArray,
    duration: Duration,
    states: State,
    place: np.ndarray,
    n_kept: int,
    n_skipped: int,
) -> Exits:
    zero = jnp.zeros(len(place), jnp.int32)
    room = jax.tree.map(lambda x: np.zeros((len(x) * n_kept, *x.shape[1:]), x.dtype), states)
    chains = _Chains(
        Point(states, {}),
        jnp.asarray(place),
        zero,
        zero - n_skipped,
        zero,
        Sum.zeros(zero.shape),
        room,
    )
    n_steps = 0.0
    while np.min(chains.n_exits) < n_kept:
        key, call_key = jax.random.split(key)
        chains = _advance(plan, call_key, duration, chains)
        n_steps += np.sum(chains.n_steps, dtype=float)
        _refuse_failures(plan, np.asarray(chains.place), np.asarray(chains.age))
    wait = np.asarray(chains.waited.value, np.float64) / n_kept
    return Exits(jax.device_get(chains.exits), wait, n_steps)


def _refuse_failures(plan: Plan, place: np.ndarray, age: np.ndarray) -> None:
    stuck, limit = place[age > plan.max_path_length], int(np.asarray(plan.max_path_length))
    if place.max() >= Place.NOT_FINITE:
        raise ValueError(f"Sampling the exits from A failed. {Status(place.max()).message}")
    if Place.IN_A in stuck:
        raise ValueError(
            f"A chain stayed in A for more than max_path_length={limit:,} steps, so the exits "
            "cannot be sampled. Leaving A must not be rare: make A smaller, check that step can "
            "leave it, or raise max_path_length."
        )
    if stuck.size:
        raise ValueError(f"Sampling the exits from A failed. {Status.PATH_TOO_LONG.message}")


@compiled
def _advance(plan: Plan, key: PRNGKeyArray, duration: Duration, chains: _Chains) -> _Chains:
    markov, n_chains = plan.chain, len(chains.place)
    n_kept, index = len(jax.tree.leaves(chains.exits)[0]) // n_chains, jnp.arange(n_chains)
    keys = noise.threefry(noise.words_of(key), index, 0)
    draw = jax.vmap(markov.draw, in_axes=(0, None))

    def going(chains: _Chains) -> Array:
        healthy = (chains.place < Place.NOT_FINITE) & (chains.age <= plan.max_path_length)
        return healthy & (chains.n_exits < n_kept)

    def step(carry: tuple[Array, _Chains, Array]) -> tuple[Array, _Chains, Array]:
        time, old, drawn = carry
        go, restart = going(old), old.place == Place.IN_B
        start = jax.vmap(markov.start)(noise.threefry(keys, ~time, 0))._replace(tilt=None)
        point = choose(
            go, choose(restart, start, jax.vmap(markov.move)(old.point, drawn)), old.point
        )
        place = jax.vmap(markov.place)(point)
        leaves = go & (old.place != Place.BETWEEN) & (place != Place.IN_A)
        kept = go & (old.n_exits >= 0)
        wait = jnp.where(kept & (old.place == Place.IN_A), jax.vmap(duration)(old.point.state), 0.0)
        new = _Chains(
            point,
            place,
            age=jnp.where(place == old.place, old.age + (go & ~restart), 0),
            n_exits=old.n_exits + leaves,
            n_steps=old.n_steps + (go & ~restart),
            waited=old.waited.add(wait),
            exits=put(old.exits, (index * n_kept + old.n_exits,), point.state, leaves & kept),
        )
        return time + 1, new, draw(keys, time + 1)

    return lax.while_loop(
        lambda carry: going(carry[1]).any() & (carry[0] < max(16, _STEPS_PER_CALL // n_chains)),
        step,
        (jnp.int32(0), chains._replace(n_steps=0 * chains.n_steps), draw(keys, jnp.int32(0))),
    )[1]
