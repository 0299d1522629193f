"""The level computation step, and the stopping criterion (section 2.5 of the paper).

The level is found from below. The *threshold* is the level rule's answer for the paths as far as
they are known. The live replicas at or below it move on until they end or pass it, which is
*propagation*, and the rule is asked again. When no replica is left to move, the threshold is the
paper's level Z, and every survivor stands at its first state strictly above it.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jams.engine.algorithm.rule_calls import ask_level, ask_stop
from jams.engine.algorithm.run import PROPAGATING, SETTLED, Run
from jams.engine.kernels import slotsets
from jams.engine.kernels.slotsets import SlotSet
from jams.engine.request.plan import Plan
from jams.result import Status


def compute_level(plan: Plan, run: Run) -> Run:
    """Raise the threshold. In classical AMS, the proposal is the k-th lowest maximum."""
    max_level = run.replicas.max_level
    proposal = jnp.where(run.threshold == jnp.inf, jnp.inf, ask_level(plan, run))
    threshold = jnp.maximum(run.threshold, proposal)
    if plan.hides_crossings:
        # The rule can then only say "if no other replica falls, the level is here",
        # so the threshold has to stop at each replica in turn.
        threshold = jnp.minimum(
            threshold, jnp.where(max_level > run.threshold, max_level, jnp.inf).min()
        )
    return set_threshold(plan, run, threshold, slotsets.of(max_level <= threshold), proposal)


def to_move(run: Run) -> SlotSet:
    """The replicas that must be propagated to the threshold."""
    return run.low & run.live


def set_threshold(
    plan: Plan, run: Run, threshold: Array, low: SlotSet, proposal: Float[Array, ""]
) -> Run:
    """Propagate the replicas to this threshold, or take it as the level if none is left to move.

    Past `z_max`, every path runs to its end.
    """
    last = (threshold > plan.z_max) | (threshold == jnp.inf)
    run = run._replace(
        threshold=jnp.where(last, jnp.inf, threshold),
        low=jnp.where(last, run.working, low & run.working),
    )
    still = slotsets.count(to_move(run)) == 0
    phase = jnp.where(still & (proposal <= threshold), SETTLED, PROPAGATING)
    run = run._replace(phase=phase).end(jnp.isnan(proposal), Status.INVALID_RULE.value)
    return _stop_if_due(plan, run.end(still & (run.threshold == jnp.inf), run.outcome))


def stop_splitting(run: Run, where: Bool[Array, "..."]) -> Run:
    return run._replace(
        phase=jnp.where(where, PROPAGATING, run.phase),
        threshold=jnp.where(where, jnp.inf, run.threshold),
    )


def _stop_if_due(plan: Plan, run: Run) -> Run:
    """The stopping criterion, for a settled run: extinction, the user's rule and the limit."""
    extinct = (run.phase == SETTLED) & (slotsets.count(run.survivors) == 0)
    run = run.end(extinct, Status.EXTINCT.value)
    settled = run.phase == SETTLED
    asked = settled & ask_stop(plan, run)
    at_limit = settled & ~asked & (run.iteration >= plan.max_iterations)
    outcome = jnp.where(at_limit, Status.ITERATION_LIMIT.value, run.outcome)
    return stop_splitting(run._replace(outcome=outcome), asked | at_limit)
