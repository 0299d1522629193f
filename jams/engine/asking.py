"""Showing a pool to the rules, and checking the form of their answers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jams._arguments import blaming, describe
from jams.engine import noise, slotsets
from jams.engine.arrays import choose
from jams.engine.noise import Purpose, Words
from jams.engine.plan import Plan
from jams.engine.pool import SETTLED, Pool
from jams.rules import Replicas


def view(plan: Plan, pool: Pool, *, hide: bool) -> Replicas:
    """The replicas as `[slot, run, ...]`. XLA drops the fields that nobody reads.

    With `hide`, a replica above the bar shows its state before the crossing and
    a level of +inf. A crossing that will be drawn again must not steer a rule.
    """
    slots, sets, runs = pool
    working = slotsets.unpack(sets.working, plan.capacity)
    ended = slotsets.unpack(sets.working & ~sets.live, plan.capacity)
    state, time, max_level = pool.by_slot((slots.point.state, slots.time, slots.max_level))
    if hide:
        crossed = max_level > runs.bar[None]
        state = choose(crossed, pool.by_slot(slots.previous.state), state)
        max_level, ended = jnp.where(crossed, jnp.inf, max_level), ended & ~crossed
    log_weight = (runs.log_weight.value - jnp.log(float(plan.n_rep)))[None]
    if not plan.equal_weights:
        log_weight = log_weight + pool.by_slot(slots.log_weight)
    return Replicas(
        state=state,
        time=time,
        max_level=max_level,
        log_weight=jnp.where(working, log_weight, -jnp.inf),
        working=working,
        ended=ended,
        level=jnp.where(runs.phase >= SETTLED, runs.bar, runs.level),
        iteration=runs.iteration,
    )


def ask_level(plan: Plan, pool: Pool, *, hide: bool) -> Float[Array, " runs"]:
    def check(answer: Any) -> Array:
        if getattr(answer, "shape", None) != () or answer.dtype == bool:
            raise ValueError(f"level_rule must return one number; got {describe(answer)}.")
        return answer.astype(float)

    return _ask(plan.level_rule, check, Purpose.LEVEL_RULE, pool, view(plan, pool, hide=hide))


def ask_stop(plan: Plan, pool: Pool) -> Bool[Array, " runs"]:
    def check(answer: Any) -> Array:
        if getattr(answer, "shape", None) != () or answer.dtype != bool:
            raise ValueError(f"stopping_rule must return one boolean; got {describe(answer)}.")
        return answer

    replicas = view(plan, pool, hide=plan.redraw_crossing)
    return _ask(plan.stopping_rule, check, Purpose.STOPPING_RULE, pool, replicas)


def ask_offspring(
    plan: Plan, pool: Pool
) -> tuple[Int[Array, "slots runs"], Float[Array, "slots runs"]]:
    shape = (plan.capacity,)

    def check(answer: Any) -> tuple[Array, Array]:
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

    replicas = view(plan, pool, hide=plan.redraw_crossing)
    return _ask(plan.branching_rule, check, Purpose.BRANCHING_RULE, pool, replicas)


def run_axes(replicas: Replicas) -> PyTree[int]:
    return jax.tree.map(lambda x: min(x.ndim - 1, 1), replicas)


def _ask(
    rule: Any, check: Callable[[Any], Any], purpose: Purpose, pool: Pool, replicas: Replicas
) -> Any:
    """Call a rule for every run. Its key changes with the iteration alone."""

    def one(words: Words, replicas: Replicas) -> Any:
        with blaming(purpose.name.lower(), "(key, replicas)"):
            answer = jax.tree.map(jnp.asarray, rule(noise.as_jax_key(words), replicas))
        return check(answer)

    keys = noise.address(pool.runs.key, purpose, pool.runs.iteration)
    return jax.vmap(one, in_axes=(0, run_axes(replicas)), out_axes=-1)(keys, replicas)
