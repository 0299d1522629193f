"""The level computation step, and the stopping criterion.

The level is found from below. The *bar* is the level rule's answer for the
paths as far as they are known. The live replicas at or below it move on until
they end or pass it, which is one *sweep*, and the rule is asked again. When a
sweep has nothing to move, the bar is the paper's level Z, and every survivor
stands at its first state strictly above it.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jams import rules
from jams._arguments import INT32_MAX
from jams.engine import floors, slotsets
from jams.engine.arrays import anywhere, lowest
from jams.engine.asking import ask_level, ask_stop
from jams.engine.plan import Plan
from jams.engine.pool import OVER, SETTLED, SWEEPING, Pool, Runs, Setup
from jams.result import Status

# Values of `Runs.stall` besides a count; see `_watch_for_stall`.
ON_TRIAL, TRUSTED = -1, -2


def compute_level(setup: Setup, pool: Pool) -> Pool:
    """Raise the bar of each run that has nothing left to do, and start a sweep or settle."""
    plan, (slots, sets, runs) = setup.plan, pool
    due = (runs.phase < SETTLED) & slotsets.is_empty(sets.todo)
    if not plan.lowest_is_level:
        # Any other rule is dear and is asked for all runs at once, so let a few gather first.
        due &= anywhere(3 * due.sum() >= jnp.sum(runs.phase < SETTLED))
    proposal, bar = _raise_bar(setup, pool, due)

    def at_or_below() -> Array:
        if sets.floors is None:
            return slotsets.pack(slots.max_level.reshape(-1, pool.size) <= bar[None])
        return floors.at_or_below(sets.floors, bar[None])

    # With k = 1 some run is nearly always due. Otherwise most turns can skip this pass.
    if plan.lowest_is_level:
        low = at_or_below()
    else:
        low = lax.cond(anywhere(due), at_or_below, lambda: sets.low)
    low = jnp.where(due[None], low & sets.working, sets.low)
    sets = sets._replace(low=low, todo=jnp.where(due[None], low & sets.live, sets.todo))

    still = slotsets.is_empty(sets.todo)
    phase = jnp.where(still & (proposal <= bar), SETTLED, SWEEPING)
    phase = jnp.where(still & (bar == jnp.inf), OVER, phase)
    runs = runs._replace(bar=bar).end(due & jnp.isnan(proposal), Status.INVALID_RULE)
    runs = runs._replace(phase=jnp.where(due & (runs.phase != OVER), phase, runs.phase))
    runs = _stop_if_due(plan, Pool(slots, sets, runs))
    return Pool(slots, sets, _watch_for_stall(plan, runs, due, slotsets.count(sets.todo)))


def _raise_bar(setup: Setup, pool: Pool, due: Bool[Array, " runs"]) -> tuple[Array, Array]:
    """The level rule's proposal, and the new bar. A bar of +inf runs every path to its end."""
    plan, old = setup.plan, pool.runs.bar
    max_level = pool.slots.max_level.reshape(-1, pool.size)
    # A built-in rule's level depends on who crosses it and not on how far. Any
    # other rule is kept from seeing crossings that will be redrawn. It can then
    # only say "if no other replica falls, the level is here", so the bar has
    # to stop at each replica in turn.
    built_in = type(plan.level_rule) in (rules.KthLowest, rules.RandomSubset, rules.FixedLevels)
    creep = plan.redraw_crossing and not built_in

    if plan.lowest_is_level:
        index = pool.sets.floors
        proposal = setup.once(lambda: lowest(index.level if index else max_level[: plan.capacity]))
    else:
        proposal = lax.cond(anywhere(due), lambda: ask_level(plan, pool, hide=creep), lambda: old)
        proposal = jnp.where(old == jnp.inf, old, proposal)  # Splitting is over: no rule has a say.
    bar = jnp.maximum(old, proposal)
    if creep:
        bar = jnp.minimum(bar, jnp.where(max_level > old[None], max_level, jnp.inf).min(axis=0))
    return proposal, jnp.where(due, jnp.where(bar > plan.problem.z_max, jnp.inf, bar), old)


def _stop_if_due(plan: Plan, pool: Pool) -> Runs:
    """The stopping criterion, for settled runs: extinction, the user's rule and the limit."""
    _, sets, runs = pool
    nobody_above = slotsets.is_empty(sets.working & ~sets.low)
    runs = runs.end((runs.phase == SETTLED) & nobody_above, Status.EXTINCT)
    settled = runs.phase == SETTLED
    asked = settled & ask_stop(plan, pool) if plan.stopping_rule is not None else False
    at_limit = settled & jnp.logical_not(asked) & (runs.iteration >= plan.max_iterations)
    outcome = jnp.where(at_limit, Status.ITERATION_LIMIT.value, runs.outcome)
    return stop_splitting(runs._replace(outcome=outcome), asked | at_limit)


def stop_splitting(runs: Runs, where: Bool[Array, " runs"]) -> Runs:
    return runs._replace(
        phase=jnp.where(where, SWEEPING, runs.phase), bar=jnp.where(where, jnp.inf, runs.bar)
    )


def _watch_for_stall(plan: Plan, runs: Runs, due: Array, n_moving: Array) -> Runs:
    """Put a run on trial if its replicas keep climbing and none ever ends.

    They would take turns, a step each, and need `n_rep * max_path_length` turns
    to fail. On trial they run straight to their ends. If one fails, it would
    have failed anyway. If none does, the scheduler starts the run again as
    trusted, with the same noise, so the trial leaves no trace in the result.
    """
    patience = min(200 * plan.capacity + 2000, INT32_MAX // 2)
    counting = due & (runs.stall >= 0) & (runs.bar < jnp.inf)
    stall = jnp.where(runs.phase == SWEEPING, runs.stall + n_moving, 0)
    stalled = counting & (stall > patience)
    return runs._replace(
        stall=jnp.where(stalled, ON_TRIAL, jnp.where(counting, stall, runs.stall)),
        bar=jnp.where(stalled, jnp.inf, runs.bar),
    )
