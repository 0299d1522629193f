"""One run: its replicas, and its progress.

A slot holds only a replica's current state, and not the path that led there. The paper completes
each path at once, whereas here a path is extended only when the level requires it. By the Markov
property the distribution is the same, and so is the number of steps, but no path has to be stored.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jams.common.numerics import Sum
from jams.common.types import IfNeeded
from jams.engine.algorithm import families, records
from jams.engine.kernels import noise, slotsets
from jams.engine.kernels.noise import Purpose, Words
from jams.engine.kernels.slotsets import SlotSet
from jams.engine.request.chain import Place, Point, is_broken, rank
from jams.engine.request.plan import Plan
from jams.result import Status

# A run's phases: moving replicas past the threshold, drawing the children's crossings again,
# copying parents, standing at a level with splitting due, and finished.
PROPAGATING, REDRAWING, RESAMPLING, SETTLED, OVER = range(5)


class Replica(NamedTuple):
    """A field that the plan does not need is None and costs nothing."""

    point: Point
    time: Int[Array, "..."]
    max_level: Float[Array, "..."]  # Ξ so far. It is +inf in B, and in an empty slot.
    previous: IfNeeded = None  # The point one step earlier, from which a crossing is redrawn.
    log_weight: IfNeeded = None  # Relative to the run's, if weights differ.
    label: IfNeeded = None  # See `records.py`.
    family: IfNeeded = None  # See `families.py`.
    # The tries so far at redrawing its crossing. Only a checkpoint keeps them here.
    tries: IfNeeded = None


class Run(NamedTuple):
    key: Words
    phase: Int[Array, ""]
    outcome: Int[Array, ""]  # The status that it will end with.
    iteration: Int[Array, ""]  # q
    level: Float[Array, ""]  # Z, of the last splitting step.
    threshold: Float[Array, ""]  # The next level, or a lower bound on it while replicas move.
    log_weight: Sum  # A replica's weight G is exp(log_weight) / n_rep.
    replicas: Replica  # One for each slot.
    working: SlotSet  # I_on
    live: SlotSet  # Those whose paths have not ended.
    low: SlotSet  # Those that were at or below the threshold when it was last raised.
    children: SlotSet  # The slots that the last splitting step gave to new replicas.
    # If a rule chose the offspring: running sums over the slots, of children and of free slots.
    parents: IfNeeded
    retired: dict[str, Sum]  # The retired replicas' share of each observable.
    retiring_weight: IfNeeded  # G before the last splitting step, if there are observables.
    records: records.Records
    trees: IfNeeded  # See `families.py`.

    def end(self, where: Bool[Array, "..."], status: ArrayLike) -> "Run":
        """End the run, unless it is over already."""
        outcome = jnp.where(where & (self.phase != OVER), status, self.outcome)
        return self._replace(phase=jnp.where(where, OVER, self.phase), outcome=outcome)

    def address(self, purpose: Purpose, slot: Array | int = 0) -> Words:
        return noise.address(self.key, purpose, self.iteration, slot)

    @property
    def propagating(self) -> Bool[Array, "..."]:
        return self.phase == PROPAGATING

    @property
    def over(self) -> Bool[Array, "..."]:
        return self.phase == OVER

    @property
    def failed(self) -> Bool[Array, "..."]:
        return self.outcome > Status.ITERATION_LIMIT.value

    @property
    def survivors(self) -> SlotSet:
        return self.working & ~self.low


def start(plan: Plan, base: Words, number: Int[Array, ""]) -> Run:
    """Initialization (2.5): `n_rep` independent replicas of weight 1 / n_rep."""
    key, slot = noise.run_key(base, number), jnp.arange(plan.capacity, dtype=jnp.int32)
    keys = noise.address(key, Purpose.START, 0, slot)
    point = jax.vmap(plan.chain.start, (0, None))(keys, number)
    trees, family = families.start(plan, keys, number)
    everyone, alike = slotsets.below(plan.n_rep, plan.capacity), plan.chain.starts_alike
    level, place = (
        look(jax.tree.map(lambda x: x[0], point)) if alike else jax.vmap(look)(point)
        for look in (plan.chain.level, plan.chain.place)
    )
    max_level = jnp.where(is_broken(level, place), jnp.inf, rank(level, place))
    live, low, broken = (
        jnp.where(mask, everyone, 0) if alike else everyone & slotsets.of(mask)
        for mask in (place == Place.BETWEEN, max_level == -jnp.inf, is_broken(level, place))
    )
    replicas = Replica(
        point=point,
        time=jnp.zeros_like(slot),
        max_level=jnp.where(slot < plan.n_rep, max_level, jnp.inf),
        previous=point if plan.redraw_crossing else None,
        log_weight=None if plan.equal_weights else jnp.zeros(plan.capacity),
        label=None if plan.record.genealogy is None else slot,
        family=family,
        tries=jnp.zeros_like(slot) if plan.redraw_crossing else None,
    )
    values = plan.chain.values_like
    run = Run(
        key=key,
        phase=jnp.int32(PROPAGATING),
        outcome=jnp.int32(Status.DONE.value),
        iteration=jnp.int32(0),
        level=jnp.array(-jnp.inf, float),
        threshold=jnp.array(-jnp.inf, float),
        log_weight=Sum.zeros(()),
        replicas=replicas,
        working=everyone,
        live=live,
        low=low,
        children=jnp.zeros_like(everyone),
        parents=None if plan.equal_weights else (jnp.zeros_like(slot),) * 2,
        retired={name: Sum.zeros(value.shape) for name, value in values.items()},
        retiring_weight=jnp.zeros(()) if values else None,
        records=records.start(plan, point.state),
        trees=trees,
    )
    return run.end(~slotsets.is_empty(broken), Status.NOT_FINITE.value)
