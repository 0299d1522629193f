"""The estimators: weighted sums over working and retired replicas (section 2.6 of the paper)."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jams._numerics import log_ratio, total
from jams.engine import records, slotsets
from jams.engine.arrays import choose, masked, put, scaled
from jams.engine.asking import view
from jams.engine.chain import Point
from jams.engine.plan import Plan
from jams.engine.pool import Pool, Retired, Runs, Setup
from jams.result import Result

Values = dict[str, Array]


def open_account(plan: Plan, runs: Runs, where: Bool[Array, " runs"]) -> Retired:
    """Close the last iteration's sums, and note the weight of those about to retire."""
    earlier, latest, weight = runs.retired
    closed = masked(where, scaled(weight, latest))
    return Retired(
        earlier={name: earlier[name].add(closed[name]) for name in earlier},
        latest=masked(~where, latest),
        weight=jnp.where(where, jnp.exp(runs.log_weight.value) / plan.n_rep, weight),
    )


def retire(setup: Setup, runs: Runs, point: Point, where: Bool[Array, " lanes"]) -> Runs:
    """Count some retiring replicas of equal weight, one by one so that lanes do not matter."""
    values, latest = setup.lanewise.values(setup.lanewise.enter(point)), runs.retired.latest
    if setup.tuning.lanes == 1:
        latest = choose(where, jax.tree.map(jnp.add, latest, values), latest)
    else:
        run = jnp.arange(len(where), dtype=jnp.int32) % len(runs.number)
        latest = put(latest, run, where, values, add=True, loop=setup.tuning.fused)
    return runs._replace(retired=runs.retired._replace(latest=latest))


def retire_all(setup: Setup, pool: Pool) -> Pool:
    """Count every replica at or below the level, each with its own weight."""
    log_unit, _, latest = _weighted_sums(setup, pool, pool.sets.low)
    weight = jnp.exp(log_unit) / setup.plan.n_rep
    retired = pool.runs.retired._replace(latest=latest, weight=weight)
    return pool._replace(runs=pool.runs._replace(retired=retired))


def estimate(setup: Setup, pool: Pool) -> Result:
    """The result of each run that is over."""
    plan, (slots, sets, runs) = setup.plan, pool
    in_b = sets.working & slotsets.pack(slots.max_level.reshape(-1, pool.size) == jnp.inf)

    # In classical AMS, `log_unit` is the product of (n - K) / n over the
    # iterations, and `mass / n_rep` is the corrector term.
    log_unit, mass, sums = _weighted_sums(setup, pool, in_b)
    log_p = log_unit + log_ratio(mass, plan.n_rep)
    given_b = scaled(jnp.where(mass > 0, 1 / mass, 0.0), sums)

    log_unit, _, sums = _weighted_sums(setup, pool, sets.working)
    working = masked(~runs.failed, scaled(jnp.exp(log_unit) / plan.n_rep, sums))
    retired = open_account(plan, runs, ~runs.failed).earlier
    observables = {name: retired[name].value + working[name] for name in working}

    log_p, observables, given_b = masked(~runs.failed, (log_p, observables, given_b), jnp.nan)
    result = Result(
        log_p=log_p,
        p=jnp.exp(log_p),
        status=runs.outcome,
        n_iterations=runs.iteration,
        n_steps=masked(~runs.failed, runs.steps.value),
        observables=observables,
        given_b=given_b,
    )
    return _with_records(plan, pool, result, slotsets.unpack(in_b, plan.capacity).T)


def _weighted_sums(setup: Setup, pool: Pool, among: Array) -> tuple[Array, Array, Values]:
    """Sums of 1 and of the observables, in units of the largest weight so that none underflows."""
    members = slotsets.unpack(among, setup.plan.capacity)
    values = pool.by_slot(jax.vmap(setup.chain.values)(pool.slots.point))
    log_unit, mass = pool.runs.log_weight.value, slotsets.count(among).astype(float)
    if not setup.plan.equal_weights:
        offset = jnp.where(members, pool.by_slot(pool.slots.log_weight), -jnp.inf)
        largest = offset.max(axis=0)
        weight = masked(members, jnp.exp(offset - largest[None]))
        log_unit, mass, values = log_unit + largest, total(weight), scaled(weight, values)
    return log_unit, mass, jax.tree.map(total, masked(members, values))


def _with_records(plan: Plan, pool: Pool, result: Result, in_b: Array) -> Result:
    slots, sets, runs = pool
    working = slotsets.unpack(sets.working, plan.capacity).T
    paths = genealogy = history = None
    if plan.record.paths is not None:
        states = jax.tree.map(lambda x: x.swapaxes(0, 1), pool.by_slot(slots.path))
        log_weight = view(plan, pool, hide=False).log_weight.T
        paths = records.paths(states, pool.by_slot(slots.time).T, log_weight, in_b, working)
    if plan.record.genealogy is not None:
        genealogy = records.genealogy(
            runs.logs, jnp.where(working, pool.by_slot(slots.label).T, -1)
        )
    if plan.record.history is not None:
        history = records.history(runs.logs, runs.iteration)
    return dataclasses.replace(result, paths=paths, genealogy=genealogy, history=history)
