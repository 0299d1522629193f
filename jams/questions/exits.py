"""Plain chains, and the states in which they leave A.

A chain that reaches B starts again from x0. Its *first leg* lasts until it leaves A or reaches B,
and a *cycle* runs from one exit to the next. A chain's noise depends on its number alone.
"""

import enum
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jams.analysis.tally import Floats
from jams.backends.cores import map_on_cores
from jams.common.numerics import Sum, random_below
from jams.common.progress import Pace, Progress
from jams.common.rows import concatenate, rows
from jams.common.types import Tree
from jams.engine import (
    Place,
    Plan,
    Point,
    choose,
    compiled,
    n_bytes,
    noise,
    original_errors,
    profile_of,
    put,
    take,
)
from jams.problem import State
from jams.result import Status
from jams.store.checkpoints import load_checkpoint, path_of, save_checkpoint
from jams.store.folder import Store
from jams.studies.stop_conditions import Stop, Timer

Duration = Callable[[State], ArrayLike]

# The chains take a new key after so many steps. Stored studies rest on this number.
STEPS_PER_KEY = 4096
_SECONDS_PER_CALL, _BYTES_PER_SECOND, _LEAST_PART, _USUAL_PART = 0.25, 1e8, 16, 64


class Counting(enum.IntEnum):
    """How first legs are counted."""

    AS_CYCLES = 0  # A start outside A counts as an exit, and one inside as a return.
    LEFT_OUT = 1
    ALONE = 2  # Nothing else is simulated, and the end of each counts as an exit.


class Exits(NamedTuple):
    """Every array has a row for each chain. Its exits follow in order, on the second axis."""

    states: State
    from_a: np.ndarray  # Whether the step to that state began in A.
    cycles: Floats  # The length of the cycle that ended there.
    wait: Floats  # The mean stay in A before an exit.
    n_arrivals: np.ndarray  # The exits that went on to B, among those not kept too.
    n_steps: Floats


class ExitRequest(NamedTuple):
    plan: Plan
    key: PRNGKeyArray
    duration: Duration
    counting: Counting = Counting.AS_CYCLES
    stop: Stop | None = None
    store: Store | None = None  # For checkpoints.
    n_threads: int = 1


class Stopped(Exception):
    """The chains were not finished. Its argument is the reason."""


class _Chains(NamedTuple):
    number: Int[Array, " chains"]
    point: Point
    place: Int[Array, " chains"]
    in_leg: Bool[Array, " chains"]
    age: Int[Array, " chains"]  # Steps since it entered or left A.
    n_exits: Int[Array, " chains"]  # Negative while it forgets its start.
    n_arrivals: Int[Array, " chains"]
    n_steps: Sum
    waited: Sum
    cycle: Sum
    kept: tuple[State, Bool[Array, "chains exits"], Float[Array, "chains exits"]]
    n_keys: Int[Array, ""]  # The keys that it has used up.
    time: Int[Array, ""]  # Steps with the present key.


def sample_exits(asked: ExitRequest, chains: range, n_exits: int) -> Exits:
    """Sample exits, starting from x0.

    Each chain first makes half as many again, which are discarded.
    """
    like = asked.plan.chain.point_like.state
    states = jax.tree.map(lambda x: np.zeros((len(chains), *x.shape), x.dtype), like)
    restarting = np.full(len(chains), Place.IN_B, np.int32)
    n_skipped = 0 if asked.counting == Counting.ALONE else -(-n_exits // 2)
    return _simulate(asked, _begun(chains, states, restarting, n_exits, n_skipped), False)


def follow_exits(asked: ExitRequest, states: State) -> Exits:
    """Follow given exits for one cycle each, to measure the wait in A."""
    place = np.asarray(jax.vmap(asked.plan.chain.place)(Point(states, {})))
    for wrong, what in ((Place.IN_A, "in A"), (Place.NOT_FINITE, "not finite")):
        if (place == wrong).any():
            raise ValueError(
                f"starts must be states just after leaving A, but row {np.argmax(place == wrong)} "
                f"is {what}. Leave it out, or let transition_time sample the exits."
            )
    found = _simulate(asked, _begun(range(len(place)), states, place, 1, 0), True)
    return found._replace(states=jax.tree.map(lambda x: x[:, None], states))


def in_one_row(tree: Tree) -> Any:
    """One chain's exits after another's."""
    return jax.tree.map(lambda x: x.reshape(len(x) * x.shape[1], *x.shape[2:]), tree)


def one_of(states: State) -> Callable[[PRNGKeyArray], State]:
    """An `x0` that draws one of these states."""
    return Partial(_draw_row, states)


def _draw_row(states: State, key: PRNGKeyArray) -> State:
    return take(states, random_below(key, jnp.int32(len(jax.tree.leaves(states)[0]))))


def _begun(chains: range, states: State, place: np.ndarray, n_kept: int, n_skipped: int) -> _Chains:
    zero: Any = np.zeros(len(chains), np.int32)
    real = jnp.result_type(float)
    row, nothing = (states, zero > 0, zero.astype(real)), Sum(*np.zeros((2, len(chains)), real))
    return _Chains(
        number=zero + np.array(chains, np.int32),
        point=Point(states, {}),
        place=zero + place,
        in_leg=zero > 0,
        age=zero,
        n_exits=zero - n_skipped,
        n_arrivals=zero,
        n_steps=nothing,
        waited=nothing,
        cycle=nothing,
        kept=jax.tree.map(lambda x: np.zeros((len(x), n_kept, *x.shape[1:]), x.dtype), row),
        n_keys=zero[0, ...],
        time=zero[0, ...],
    )


def _simulate(asked: ExitRequest, chains: _Chains, one_cycle: bool) -> Exits:
    plan, key, n_kept = asked.plan, asked.key, chains.kept[1].shape[1]
    n_keys, budget, timer, pace = 0, 1, Timer(), Pace()
    seconds = max(_SECONDS_PER_CALL, n_bytes(chains) / _BYTES_PER_SECOND)  # Each call copies them.
    n_first, path = int(chains.n_exits[0]), None
    if (store := asked.store) is not None:
        name = f"exits-{asked.counting.name.lower()}-{chains.number[0]}-{chains.number[-1]}"
        found = load_checkpoint(store, path := path_of(store, name), chains)
        chains = chains if found is None else found[1]
    with Progress("first legs" if asked.counting == Counting.ALONE else "exits") as line:
        while np.min(chains.n_exits) < n_kept:
            while n_keys <= chains.n_keys:
                (key, own_key), n_keys = jax.random.split(key), n_keys + 1
            last_time = min(int(chains.time) + budget, STEPS_PER_KEY)
            rules = np.int32(asked.counting), np.bool(one_cycle), np.int32(last_time)
            began, before = time.monotonic(), int(chains.time)
            with original_errors():
                chains = _advance_on_cores(asked, own_key, chains, rules)
                refuse_failures(plan, np.asarray(chains.place), np.asarray(chains.age))
            speed = (last_time - before) / max(time.monotonic() - began, 1e-6)
            budget = max(1, min(int(speed * seconds), 32 * budget))
            if last_time == STEPS_PER_KEY:
                chains = chains._replace(
                    n_keys=jnp.asarray(chains.n_keys + 1), time=jnp.asarray(0 * chains.time)
                )

            made, wanted = np.asarray(chains.n_exits) - n_first, n_kept - n_first
            text = pace.text(np.sum(chains.n_steps.value, dtype=float), made.min() / wanted)
            line.say(f"{made.sum():,}/{wanted * len(made):,}{text}", made.min() / wanted)
            reason = asked.stop and asked.stop.reason()
            if store and path and (reason or made.min() == wanted or timer.is_due()):
                save_checkpoint(store, path, chains)
            if reason:
                raise Stopped(reason)
    chains = jax.device_get(chains)
    states, from_a, cycles = chains.kept
    wait, n_steps = (np.asarray(x.value, np.float64) for x in (chains.waited, chains.n_steps))
    lengths, n_arrivals = np.asarray(cycles, np.float64), np.asarray(chains.n_arrivals)
    return Exits(states, np.asarray(from_a), lengths, wait / n_kept, n_arrivals, n_steps)


def _advance_on_cores(
    asked: ExitRequest, key: PRNGKeyArray, chains: _Chains, rules: Any
) -> _Chains:
    """Parts of one size share a compilation. With a cheap step, that size is always the same."""
    n_chains = len(chains.number)
    most = min(asked.n_threads, n_chains // _LEAST_PART)
    size = n_chains // max((n for n in range(1, most + 1) if n_chains % n == 0), default=1)
    if profile_of(asked.plan).cheap and n_chains <= 2 * _USUAL_PART:
        size = _USUAL_PART

    def advance(part: _Chains) -> _Chains:
        return jax.device_get(_advance(asked.plan, key, asked.duration, part, rules))

    if size == n_chains:
        return advance(chains)
    parts = np.minimum(np.arange(n_chains + -n_chains % size), n_chains - 1).reshape(-1, size)
    own = chains._replace(n_keys=None, time=None)  # type: ignore[arg-type]
    shared: dict[str, Any] = {"n_keys": chains.n_keys, "time": chains.time}
    moved = map_on_cores(advance, [rows(own, which)._replace(**shared) for which in parts])
    whole = concatenate([part._replace(n_keys=None, time=None) for part in moved])
    whole = rows(whole, slice(n_chains))
    return whole._replace(n_keys=chains.n_keys, time=max(part.time for part in moved))


def refuse_failures(plan: Plan, place: np.ndarray, age: np.ndarray) -> None:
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
def _advance(
    plan: Plan, key: PRNGKeyArray, duration: Duration, chains: _Chains, rules: Any
) -> _Chains:
    (counting, one_cycle, last_time), markov = rules, plan.chain
    n_chains, n_kept = chains.kept[1].shape
    keys = noise.hashed(noise.words_of(key), chains.number, 0)
    draw = jax.vmap(markov.draw, in_axes=(0, None))
    alone, left_out = counting == Counting.ALONE.value, counting == Counting.LEFT_OUT.value

    def going(chains: _Chains) -> Array:
        healthy = (chains.place < Place.NOT_FINITE) & (chains.age <= plan.max_path_length)
        return healthy & (chains.n_exits < n_kept)

    def step(carry: tuple[_Chains, Array]) -> tuple[_Chains, Array]:
        old, drawn = carry
        go, restart, was_in_a = going(old), old.place == Place.IN_B, old.place == Place.IN_A
        start = jax.vmap(markov.start)(noise.hashed(keys, ~old.time, 0))._replace(tilt=None)
        moved = choose(restart, start, jax.vmap(markov.move)(old.point, drawn))
        point = choose(go, moved, old.point)
        place = jnp.where(go, jax.vmap(markov.place)(point), old.place)
        outside, arrived = place != Place.IN_A, place == Place.IN_B

        # The very first start counts as it does in `AS_CYCLES`. It is never kept.
        first = (old.n_keys == 0) & (old.time == 0)
        restart_counts = jnp.where(left_out, one_cycle | (first & outside), outside)
        counts = (was_in_a & outside) | jnp.where(alone, arrived, restart & restart_counts)
        counts, kept = go & counts, old.n_exits >= 0
        timed = go & ~restart & ~(left_out & old.in_leg)
        spent = jnp.where(timed, jax.vmap(duration)(old.point.state), 0.0)
        cycle, in_leg = old.cycle.add(spent), (old.in_leg | restart) & ~(was_in_a & outside)
        index, found = (jnp.arange(n_chains), old.n_exits), (point.state, was_in_a, cycle.value)
        new = old._replace(
            point=point,
            place=jnp.where(alone & counts & (place == Place.BETWEEN), Place.IN_B, place),
            in_leg=in_leg,
            age=jnp.where(place == old.place, old.age + (go & ~restart), 0),
            n_exits=old.n_exits + counts,
            n_arrivals=old.n_arrivals + (go & arrived & ~(left_out & in_leg)),
            n_steps=old.n_steps.add((go & ~restart).astype(float)),
            waited=old.waited.add(jnp.where(kept & was_in_a, spent, 0.0)),
            cycle=choose(counts, Sum.zeros(counts.shape), cycle),
            kept=put(old.kept, index, found, counts & kept),
            time=old.time + 1,
        )
        return new, draw(keys, new.time)

    return lax.while_loop(
        lambda carry: going(carry[0]).any() & (carry[0].time < last_time),
        step,
        (chains, draw(keys, chains.time)),
    )[0]
