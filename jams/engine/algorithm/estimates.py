"""The estimators: weighted sums over working and retired replicas (section 2.6 of the paper)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jams.common.numerics import log_ratio
from jams.common.types import IfNeeded
from jams.engine.algorithm import families, records
from jams.engine.algorithm.rule_calls import view
from jams.engine.algorithm.run import Run
from jams.engine.kernels import slotsets
from jams.engine.kernels.arrays import masked, scaled, take, total
from jams.engine.kernels.loops import sum_first
from jams.engine.kernels.slotsets import Slots
from jams.engine.request.plan import Plan
from jams.result import Families, Genealogy, History, Paths, Result

Values = dict[str, Array]


def estimate(plan: Plan, run: Run, n_steps: Float[Array, ""]) -> Result:
    """The result of a run that is over."""
    seen = view(plan, run)
    in_b = seen.working & (seen.max_level == jnp.inf)
    if (tilt := run.replicas.point.tilt) is not None:  # For the records.
        seen = dataclasses.replace(seen, log_weight=seen.log_weight + tilt.log_weight(in_b))

    # In classical AMS, `log_unit` is the product of (n - K) / n over the
    # iterations, and `mass / n_rep` is the corrector term.
    values = jax.vmap(plan.chain.values)(run.replicas.point)
    log_unit, mass, weight = _weights(plan, run, in_b)
    log_p, share = log_unit + log_ratio(mass, plan.n_rep), jnp.where(mass > 0, 1 / mass, 0.0)
    given_b = scaled(share, _sums(in_b, weight, values))
    retired = retire_all(plan, run._replace(low=run.working)).retired
    observables = {name: found.value for name, found in retired.items()}
    spread = None
    if (trees := _with_families(plan, run, seen.working, log_unit)) is not None:
        deviations = {name: value - given_b[name][None] for name, value in values.items()}
        spread = families.finish(plan, trees, run.replicas.family, share * weight, deviations)

    found = (log_p, observables, given_b, spread)
    log_p, observables, given_b, spread = masked(~run.failed, found, jnp.nan)
    return Result(
        log_p=log_p,
        p=jnp.exp(log_p),
        status=run.outcome,
        n_iterations=run.iteration,
        n_steps=masked(~run.failed, n_steps),
        observables=observables,
        given_b=given_b,
        families=spread,
        **records.finish(run.records, seen, in_b, run.replicas.label),
    )


def result_like(plan: Plan) -> Result:
    """The shapes of what `estimate` returns."""

    def shape(dtype: Any, *shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, jnp.result_type(dtype))

    chain, record, n = plan.chain, plan.record, plan.capacity
    real, count, flag = shape(float), shape("int32"), shape(bool)
    values: Any = chain.values_like
    optional: dict[str, Any] = {}
    if families.have_formula(plan):
        tracked: Any = {name: values[name] for name, _ in chain.by_family}
        optional["families"] = Families(real, real, real, dict(values), tracked)
    if (length := record.paths) is not None:
        axes = (n, length + 1)
        states = jax.tree.map(lambda x: shape(x.dtype, *axes, *x.shape), chain.point_like.state)
        optional["paths"] = Paths(states, shape("int32", n), shape(float, n), shape(bool, n), flag)
    if (m := record.genealogy) is not None:
        births = shape("int32", m), shape("int32", m), shape(float, m)
        optional["genealogy"] = Genealogy(*births, shape("int32", n), count, flag)
    if (m := record.history) is not None:
        optional["history"] = History(shape(float, m), shape("int32", m), flag)
    return Result(real, real, count, count, real, dict(values), dict(values), **optional)


def retire(plan: Plan, run: Run, slot: Slots, n: Array) -> Run:
    """Count the first `n` of some replicas of equal weight, before children replace them."""
    if not run.retired:
        return run

    def values(slot: Array) -> Values:
        point = take(run.replicas.point, slot)
        found = plan.chain.values(point)
        return found if point.tilt is None else scaled(jnp.exp(point.tilt.log_weight(False)), found)

    if run.trees.pairs:
        index = jnp.arange(plan.capacity, dtype=jnp.int32)  # The slots are in increasing order.
        among = slotsets.as_mask(run.low, plan.capacity) & (n > 0)
        among &= (index >= slot[0]) & (index <= take(slot, n - 1))
        log_weight, n_retired = jnp.log(run.retiring_weight * plan.size), slotsets.count(run.low)
        missed = families.log_factor_of(plan, n_retired)
        run = run._replace(trees=_with_families(plan, run, among, log_weight, missed))
    return _add_to_retired(run, run.retiring_weight, sum_first(values, slot, n))


def retire_all(plan: Plan, run: Run) -> Run:
    """Count every replica at or below the level, each with its own weight."""
    if not run.retired:
        return run
    log_unit, _, weight = _weights(plan, run, among := slotsets.as_mask(run.low, plan.capacity))
    sums = _sums(among, weight, jax.vmap(plan.chain.values)(run.replicas.point))
    return _add_to_retired(run, jnp.exp(log_unit) / plan.size, sums)


def _add_to_retired(run: Run, weight: Array, sums: Values) -> Run:
    return run._replace(retired={name: run.retired[name].add(weight * sums[name]) for name in sums})


def _with_families(
    plan: Plan, run: Run, among: Bool[Array, " slots"], log_unit: Array, missed: ArrayLike = 0.0
) -> IfNeeded:
    """The trees, with these replicas of equal weight counted for the observables that ask."""
    if run.trees is None or not run.trees.pairs:
        return run.trees
    values = jax.vmap(plan.chain.values)(run.replicas.point)
    terms = scaled(jnp.exp(log_unit) / plan.size, values)
    return families.counted(plan, run.trees, run.replicas.family, among, terms, missed)


def _weights(plan: Plan, run: Run, among: Bool[Array, " slots"]) -> tuple[Array, Array, Array]:
    """The largest weight's logarithm, and in that unit, so that none underflows, all of them."""
    own = [] if plan.equal_weights else [run.replicas.log_weight]
    if (tilt := run.replicas.point.tilt) is not None:
        own.append(tilt.log_weight(run.replicas.max_level == jnp.inf))
    if not own:
        return run.log_weight.value, among.sum(dtype=jnp.int32).astype(float), among.astype(float)
    log_weight = sum(own[1:], own[0])
    largest = jnp.where(among, log_weight, -jnp.inf).max(initial=jnp.finfo(log_weight.dtype).min)
    weight = masked(among, jnp.exp(log_weight - largest))
    return run.log_weight.value + largest, total(weight), weight


def _sums(among: Bool[Array, " n"], weight: Array, values: Values) -> Values:
    return {name: total(x) for name, x in masked(among, scaled(weight, values)).items()}
