"""The splitting step: the replicas at or below the level retire, and the survivors are reweighted.

It decides which slots get a child. The children are made in `resampling.py`.
"""

import jax.numpy as jnp

from jams.common.numerics import log_ratio
from jams.engine.algorithm import estimates, families
from jams.engine.algorithm.rule_calls import ask_offspring
from jams.engine.algorithm.run import OVER, RESAMPLING, Run
from jams.engine.kernels import slotsets
from jams.engine.request.plan import Plan
from jams.result import Status


def split(plan: Plan, run: Run) -> Run:
    """Ties retire together, so the number that do (K) may exceed k."""
    new = _split_uniformly(plan, run) if plan.equal_weights else _split_by_rule(plan, run)
    phase = jnp.where(new.phase == OVER, OVER, RESAMPLING)
    return new._replace(phase=phase, level=run.threshold, iteration=run.iteration + 1)


def _split_uniformly(plan: Plan, run: Run) -> Run:
    """Classical AMS (2.5): each retired slot gets a child, and weights shrink by (n - K) / n."""
    n_retired = slotsets.count(run.low)
    return run._replace(
        children=run.low,
        log_weight=run.log_weight.add(log_ratio(plan.n_rep - n_retired, plan.n_rep)),
        trees=families.after_split(plan, run.trees, n_retired),
        retiring_weight=jnp.exp(run.log_weight.value) / plan.size if run.retired else None,
    )


def _split_by_rule(plan: Plan, run: Run) -> Run:
    """GAMS (3.2): a survivor has `number` offspring, and its weight is divided by their `mean`."""
    number, mean = ask_offspring(plan, run)
    run = estimates.retire_all(plan, run)
    survives = slotsets.as_mask(run.survivors, plan.capacity)
    number = jnp.where(survives, number, 0)
    valid = (number >= 0) & (mean > 0) & jnp.isfinite(mean)
    total = number.astype(float).sum()
    run = run.end(jnp.any(survives & ~valid), Status.INVALID_RULE.value)
    run = run.end(total > plan.capacity, Status.CAPACITY_EXCEEDED.value)
    run = run.end(total == 0, Status.EXTINCT.value)

    # Survivors keep their slots, and their children fill the first free ones.
    kept = (number > 0) & (run.phase != OVER)
    n_children = jnp.cumsum(jnp.where(kept, number - 1, 0), dtype=jnp.int32)
    n_free = jnp.cumsum(~kept, dtype=jnp.int32)
    keep, children = slotsets.of(kept), slotsets.of(~kept & (n_free <= n_children[-1]))

    # The factor that all weights share goes into the run's compensated sum.
    log_weight = run.replicas.log_weight - jnp.log(mean)
    shared = jnp.where(run.phase == OVER, 0.0, jnp.where(kept, log_weight, -jnp.inf).max())
    return run._replace(
        replicas=run.replicas._replace(
            log_weight=jnp.where(kept, log_weight - shared, 0.0),
            max_level=jnp.where(kept, run.replicas.max_level, jnp.inf),
        ),
        log_weight=run.log_weight.add(shared),
        working=keep | children,
        live=run.live & keep,
        children=children,
        parents=(n_children, n_free),
    )
