"""The estimators: weighted sums over working and retired replicas (section 2.6 of the paper)."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jams._numerics import log_ratio
from jams.engine.algorithm import records
from jams.engine.algorithm.asking import view
from jams.engine.algorithm.run import Run
from jams.engine.kernels import slotsets
from jams.engine.kernels.arrays import masked, scaled, take
from jams.engine.kernels.loops import sum_first
from jams.engine.kernels.slotsets import Slots
from jams.engine.request.plan import Plan
from jams.result import Result

Values = dict[str, Array]


def estimate(plan: Plan, run: Run, n_steps: Float[Array, ""]) -> Result:
    """The result of a run that is over."""
    seen = view(plan, run)
    in_b = seen.working & (seen.max_level == jnp.inf)
    if (tilt := run.replicas.point.tilt) is not None:  # For the records.
        seen = dataclasses.replace(seen, log_weight=seen.log_weight + tilt.log_weight(in_b))

    # In classical AMS, `log_unit` is the product of (n - K) / n over the
    # iterations, and `mass / n_rep` is the corrector term.
    log_unit, mass, sums = _weighted_sums(plan, run, in_b)
    log_p = log_unit + log_ratio(mass, plan.n_rep)
    given_b = scaled(jnp.where(mass > 0, 1 / mass, 0.0), sums)
    retired = retire_all(plan, run._replace(low=run.working)).retired
    observables = {name: total.value for name, total in retired.items()}

    log_p, observables, given_b = masked(~run.failed, (log_p, observables, given_b), jnp.nan)
    return Result(
        log_p=log_p,
        p=jnp.exp(log_p),
        status=run.outcome,
        n_iterations=run.iteration,
        n_steps=masked(~run.failed, n_steps),
        observables=observables,
        given_b=given_b,
        **records.finish(run.records, seen, in_b, run.replicas.label),
    )


def retire(plan: Plan, run: Run, slot: Slots, n: Array) -> Run:
    """Count the first `n` of some replicas of equal weight, before children replace them."""
    if not run.retired:
        return run

    def values(slot: Array) -> Values:
        point = take(run.replicas.point, slot)
        found = plan.chain.values(point)
        return found if point.tilt is None else scaled(jnp.exp(point.tilt.log_weight(False)), found)

    return _add_to_retired(run, run.retiring_weight, sum_first(values, slot, n))


def retire_all(plan: Plan, run: Run) -> Run:
    """Count every replica at or below the level, each with its own weight."""
    if not run.retired:
        return run
    log_unit, _, sums = _weighted_sums(plan, run, slotsets.as_mask(run.low, plan.capacity))
    return _add_to_retired(run, jnp.exp(log_unit) / plan.n_rep, sums)


def _add_to_retired(run: Run, weight: Array, sums: Values) -> Run:
    return run._replace(retired={name: run.retired[name].add(weight * sums[name]) for name in sums})


def _weighted_sums(
    plan: Plan, run: Run, among: Bool[Array, " slots"]
) -> tuple[Array, Array, Values]:
    """Sums of 1 and of the observables, in units of the largest weight so that none underflows."""
    values = jax.vmap(plan.chain.values)(run.replicas.point)
    own = [] if plan.equal_weights else [run.replicas.log_weight]
    if (tilt := run.replicas.point.tilt) is not None:
        own.append(tilt.log_weight(run.replicas.max_level == jnp.inf))
    if not own:
        return run.log_weight.value, among.sum(dtype=jnp.int32).astype(float), _sums(among, values)
    log_weight = sum(own[1:], own[0])
    largest = jnp.where(among, log_weight, -jnp.inf).max(initial=jnp.finfo(log_weight.dtype).min)
    weight = masked(among, jnp.exp(log_weight - largest))
    return run.log_weight.value + largest, weight.sum(), _sums(among, scaled(weight, values))


def _sums(among: Bool[Array, " n"], values: Values) -> Values:
    return {name: value.sum(axis=0) for name, value in masked(among, values).items()}
