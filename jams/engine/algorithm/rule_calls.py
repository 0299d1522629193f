"""Calls the rules with a view of the run, and checks the shapes and types that they return."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jams.common.arguments import blaming, describe
from jams.engine.algorithm.run import SETTLED, Run
from jams.engine.kernels import slotsets
from jams.engine.kernels.arrays import choose
from jams.engine.kernels.noise import Purpose, as_jax_key
from jams.engine.request.chain import Traced
from jams.engine.request.plan import Plan
from jams.rules import Replicas


def view(plan: Plan, run: Run, *, hide: bool = False) -> Replicas:
    """What a rule may see. XLA drops the fields that nobody reads.

    With `hide`, a replica above the threshold shows its state before the crossing and
    a level of +inf. A crossing that will be drawn again must not steer a rule.
    """
    replicas, working = run.replicas, slotsets.as_mask(run.working, plan.capacity)
    ended = slotsets.as_mask(run.working & ~run.live, plan.capacity)
    state, max_level = replicas.point.state, replicas.max_level
    if hide:
        crossed = max_level > run.threshold
        state = choose(crossed, replicas.previous.state, state)
        max_level, ended = jnp.where(crossed, jnp.inf, max_level), ended & ~crossed
    log_weight = run.log_weight.value - jnp.log(plan.size)
    if not plan.equal_weights:
        log_weight = log_weight + replicas.log_weight
    return Replicas(
        state=state,
        time=replicas.time,
        max_level=max_level,
        log_weight=jnp.where(working, log_weight, -jnp.inf),
        working=working,
        ended=ended,
        level=jnp.where(run.phase >= SETTLED, run.threshold, run.level),
        iteration=run.iteration,
    )


def ask_level(plan: Plan, run: Run) -> Float[Array, ""]:
    replicas = view(plan, run, hide=plan.hides_crossings)
    answer = _ask(plan.level_rule, Purpose.LEVEL_RULE, run, replicas)
    if getattr(answer, "shape", None) != () or answer.dtype == bool:
        raise ValueError(f"level_rule must return one number; got {describe(answer)}.")
    return answer.astype(float)


def ask_stop(plan: Plan, run: Run) -> Bool[Array, ""]:
    if plan.stopping_rule is None:
        return jnp.bool(False)
    replicas = view(plan, run, hide=plan.redraw_crossing)
    answer = _ask(plan.stopping_rule, Purpose.STOPPING_RULE, run, replicas)
    if getattr(answer, "shape", None) != () or answer.dtype != bool:
        raise ValueError(f"stopping_rule must return one boolean; got {describe(answer)}.")
    return answer


def ask_offspring(plan: Plan, run: Run) -> tuple[Int[Array, " slots"], Float[Array, " slots"]]:
    replicas, shape = view(plan, run, hide=plan.redraw_crossing), (plan.capacity,)
    answer = _ask(plan.branching_rule, Purpose.BRANCHING_RULE, run, replicas)
    if not (
        isinstance(answer, tuple)
        and len(answer) == 2
        and all(getattr(part, "shape", None) in ((), shape) for part in answer)
        and jnp.issubdtype(answer[0].dtype, jnp.integer)
    ):
        raise ValueError(
            "branching_rule must return (number, mean): integers and floats, "
            f"each a scalar or of shape {shape}; got {describe(answer)}."
        )
    number, mean = (jnp.broadcast_to(part, shape) for part in answer)
    return number.astype(jnp.int32), mean.astype(float)


def _ask(rule: Any, purpose: Purpose, run: Run, replicas: Replicas) -> Any:
    """Call a rule. Its key depends only on the run and the iteration."""
    words = run.address(purpose)
    with blaming(purpose.name.lower(), "(key, replicas)"):
        key = words if isinstance(rule, Traced) else as_jax_key(words, fast=True)
        return jax.tree.map(jnp.asarray, rule(key, replicas))
