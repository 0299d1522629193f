"""The splitting step: retire the replicas at or below the level, and reweight the survivors.

It decides which slots get a child. The children are made in `resampling.py`.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jams._numerics import log_ratio
from jams.engine import estimates, noise, records, slotsets
from jams.engine.arrays import anywhere
from jams.engine.asking import ask_offspring
from jams.engine.noise import Purpose
from jams.engine.plan import Plan
from jams.engine.pool import BRANCHING, OVER, SETTLED, Pool, Setup, merge
from jams.engine.slotsets import PerLane
from jams.result import Status


def split(setup: Setup, pool: Pool) -> Pool:
    """One splitting step for settled runs. Ties retire together, so K may exceed k."""
    settled = pool.runs.phase == SETTLED
    if setup.plan.equal_weights:
        return _split_uniformly(setup.plan, pool, settled)

    # Any other rule reads and rewrites the whole pool, so it waits until half the runs need it.
    worthwhile = 2 * settled.sum() >= jnp.maximum(jnp.sum(pool.runs.phase != OVER), 1)
    by_rule = lambda pool: merge(settled, _split_by_rule(setup, pool, settled), pool)  # noqa: E731
    return lax.cond(anywhere(worthwhile), by_rule, lambda pool: pool, pool)


def parent_of(plan: Plan, pool: Pool, slot: PerLane) -> PerLane:
    """The slot of the survivor whose child goes to `slot`."""
    runs = pool.runs
    if not plan.equal_weights:
        return jnp.take_along_axis(runs.parents.T, slot, axis=0, mode="clip")

    def draw(purpose: Purpose, n: Array) -> PerLane:
        return noise.uniform_below(noise.address(runs.key, purpose, runs.iteration, slot), n)

    def search() -> PerLane:
        survivors = pool.sets.working & ~pool.sets.low
        return slotsets.member(survivors, draw(Purpose.PARENT, slotsets.count(survivors)[None]))

    if not plan.indexed:
        return search()
    # Among many slots, a blind guess nearly always hits a survivor. Guess or search, it is uniform.
    guess = draw(Purpose.GUESS, jnp.int32(plan.n_rep))
    missed = slotsets.contains(pool.sets.low, guess) & (runs.phase == BRANCHING)[None]
    return lax.cond(anywhere(missed), lambda: jnp.where(missed, search(), guess), lambda: guess)


def _split_uniformly(plan: Plan, pool: Pool, settled: Bool[Array, " runs"]) -> Pool:
    """Classical AMS: every retired slot gets a child, and weights shrink by (n - K) / n."""
    slots, sets, runs = pool = _next_iteration(plan, pool, settled)
    n_survivors = jnp.where(settled, plan.n_rep - slotsets.count(sets.low), plan.n_rep)
    return Pool(
        slots,
        sets._replace(todo=jnp.where(settled[None], sets.low, sets.todo)),
        runs._replace(log_weight=runs.log_weight.add(log_ratio(n_survivors, plan.n_rep))),
    )


def _split_by_rule(setup: Setup, pool: Pool, settled: Bool[Array, " runs"]) -> Pool:
    """GAMS: a survivor has `number` offspring, and its weight is divided by their `mean`."""
    plan = setup.plan
    number, mean = ask_offspring(plan, pool)
    slots, sets, runs = estimates.retire_all(setup, _next_iteration(plan, pool, settled))
    survivors = slotsets.unpack(sets.working & ~sets.low, plan.capacity)
    number = jnp.where(survivors, number, 0)
    valid = (number >= 0) & (mean > 0) & jnp.isfinite(mean)
    total = number.astype(float).sum(axis=0)
    runs = runs.end(jnp.any(survivors & ~valid, axis=0), Status.INVALID_RULE)
    runs = runs.end(total > plan.capacity, Status.CAPACITY_EXCEEDED)
    runs = runs.end(total == 0, Status.EXTINCT)

    # Survivors keep their slots, and their children fill the first free ones.
    kept = (number > 0) & (runs.phase != OVER)[None]
    last_child = jnp.cumsum(jnp.where(kept, number - 1, 0), axis=0, dtype=jnp.int32)
    vacancy = jnp.cumsum(~kept, axis=0, dtype=jnp.int32)
    parents = jax.vmap(jnp.searchsorted, in_axes=1)(last_child, vacancy).astype(jnp.int32)
    keep, todo = slotsets.pack(kept), slotsets.pack(~kept & (vacancy <= last_child[-1:]))

    # What all weights share goes to the run's compensated sum.
    log_weight = pool.by_slot(slots.log_weight) - jnp.log(mean)
    shared = jnp.where(runs.phase == OVER, 0.0, jnp.where(kept, log_weight, -jnp.inf).max(axis=0))
    in_use = slotsets.unpack(keep, len(keep) * slotsets.WORD).ravel()
    return Pool(
        slots._replace(
            log_weight=jnp.where(kept, log_weight - shared[None], 0.0).ravel(),
            max_level=jnp.where(in_use, slots.max_level, jnp.inf),
        ),
        sets._replace(working=keep | todo, live=sets.live & keep, todo=todo),
        runs._replace(log_weight=runs.log_weight.add(shared), parents=parents),
    )


def _next_iteration(plan: Plan, pool: Pool, settled: Bool[Array, " runs"]) -> Pool:
    runs, n_retired = pool.runs, slotsets.count(pool.sets.low)
    return pool._replace(
        runs=runs._replace(
            phase=jnp.where(settled, BRANCHING, runs.phase),
            level=jnp.where(settled, runs.bar, runs.level),
            iteration=runs.iteration + settled.astype(jnp.int32),
            retired=estimates.open_account(plan, runs, settled),
            logs=records.note_iteration(runs.logs, settled, runs.iteration, runs.bar, n_retired),
        )
    )
