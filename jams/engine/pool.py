"""The runs in progress, as arrays of fixed shape.

A slot holds a replica's frontier: the state where it stands, not the path that
led there. Slot `s` of run `r` is row `s * n_runs + r` of each array in `Slots`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jams._numerics import Sum
from jams.engine import chain, floors, fusing, noise, records, slotsets
from jams.engine.arrays import choose
from jams.engine.chain import Chain, Point
from jams.engine.floors import Floors
from jams.engine.fusing import Value
from jams.engine.lanewise import Lanewise
from jams.engine.noise import Purpose, Words
from jams.engine.plan import Plan
from jams.engine.slotsets import SlotSet
from jams.engine.tuning import Tuning
from jams.result import Status

VACANT = -1

# A run's phases: moving replicas past the bar, copying parents into the retired
# slots, standing at a level with splitting due, and finished.
SWEEPING, BRANCHING, SETTLED, OVER = range(4)


@dataclasses.dataclass(frozen=True)
class Setup:
    """All that stays the same while a pool runs."""

    plan: Plan
    chain: Chain
    tuning: Tuning

    @property
    def lanewise(self) -> Lanewise:
        return Lanewise(self.chain, apart=self.tuning.apart, once=self.once)

    def once(self, function: Callable[[], Value]) -> Value:
        """`fusing.once`, on a platform that needs it."""
        return fusing.once(function) if self.plan.platform.hints else function()

    def fused(self, function: Callable[[], Value]) -> Value:
        """Every loop of turns goes through here, to become one kernel if it can."""
        return fusing.one_kernel(function) if self.tuning.fused else function()


class Slots(NamedTuple):
    """The replicas. A field that the plan does not need is None and costs nothing."""

    point: Point
    time: Int[Array, " rows"]
    max_level: Float[Array, " rows"]  # Padded with +inf to whole words of a SlotSet.
    previous: Any = None  # The point one step earlier, from which a crossing is redrawn.
    log_weight: Any = None  # Relative to the run's, if weights differ.
    label: Any = None
    path: Any = None


class SlotSets(NamedTuple):
    working: SlotSet
    live: SlotSet  # Not yet ended.
    low: SlotSet  # Working, and at or below the bar when it was last raised.
    todo: SlotSet  # Still to be moved in this sweep, or to be filled in this splitting step.
    floors: Floors | None


class Retired(NamedTuple):
    """The retired replicas' share of each observable: `earlier + weight * latest`."""

    earlier: dict[str, Sum]
    latest: dict[str, Array]
    weight: Float[Array, " runs"]


class Runs(NamedTuple):
    """One entry per run."""

    number: Int[Array, " runs"]  # Which run of the batch this is, or VACANT.
    key: Words
    phase: Int[Array, " runs"]
    outcome: Int[Array, " runs"]  # The status that the run will end with.
    bar: Float[Array, " runs"]  # The level, or a lower bound on it while replicas move.
    level: Float[Array, " runs"]  # The level of the last splitting step.
    iteration: Int[Array, " runs"]
    log_weight: Sum
    steps: Sum
    stall: Int[Array, " runs"]  # See `levels.py`.
    retired: Retired
    parents: Any  # For each slot to be filled, if a branching rule chose them.
    logs: dict[str, Array]  # See `records.py`.

    def end(self, where: Bool[Array, " runs"], status: Status) -> "Runs":
        """End these runs, unless they are over already."""
        outcome = jnp.where(where & (self.phase != OVER), status.value, self.outcome)
        return self._replace(phase=jnp.where(where, OVER, self.phase), outcome=outcome)

    @property
    def failed(self) -> Bool[Array, " runs"]:
        return self.outcome > Status.ITERATION_LIMIT.value


class Pool(NamedTuple):
    slots: Slots
    sets: SlotSets
    runs: Runs

    @property
    def size(self) -> int:
        return len(self.runs.number)

    def by_slot(self, rows: PyTree) -> Any:
        """Fields of `Slots` as `[slot, run, ...]`, without padding."""
        n_slots = len(self.slots.time) // self.size
        return jax.tree.map(lambda x: x.reshape(-1, self.size, *x.shape[1:])[:n_slots], rows)


def fresh(setup: Setup, base: Words, index: Int[Array, " runs"]) -> Pool:
    """A pool of the runs numbered `index`, with every replica at its start."""
    plan, n_runs = setup.plan, len(index)
    key = noise.run_key(base, index)
    slot = jnp.arange(plan.capacity, dtype=jnp.int32)[:, None]
    starts = jax.tree.map(jnp.ravel, noise.address(key, Purpose.START, 0, slot))
    point = jax.vmap(setup.chain.start)(starts, jnp.tile(index, plan.capacity))
    level, place = jax.vmap(setup.chain.level)(point), jax.vmap(setup.chain.place)(point)
    broken = chain.is_broken(level, place)

    def by_run(rows: Array) -> Array:
        return rows.reshape(plan.capacity, n_runs)

    working = jnp.broadcast_to(slot < plan.n_rep, (plan.capacity, n_runs))
    max_level = jnp.where(working & ~by_run(broken), by_run(chain.rank(level, place)), jnp.inf)
    padding = ((0, -plan.capacity % slotsets.WORD), (0, 0))
    zero = jnp.zeros(plan.capacity * n_runs, jnp.int32)
    slots = Slots(
        point=point,
        time=zero,
        max_level=jnp.pad(max_level, padding, constant_values=jnp.inf).ravel(),
        previous=point if plan.redraw_crossing else None,
        log_weight=None if plan.equal_weights else zero.astype(float),
        label=records.first_labels(plan, n_runs),
        path=records.first_paths(plan, point),
    )
    live = working & by_run(place == chain.BETWEEN)
    nothing = jnp.zeros((len(slots.max_level) // n_runs // slotsets.WORD, n_runs), jnp.uint32)
    sets = SlotSets(
        slotsets.pack(working),
        slotsets.pack(live),
        nothing,
        nothing,
        floors.index(plan, slots.max_level.reshape(-1, n_runs)),
    )
    values = jax.eval_shape(setup.chain.values, setup.chain.point_like)
    latest = {name: jnp.zeros((n_runs, *value.shape)) for name, value in values.items()}
    earlier = {name: Sum.zeros(value.shape) for name, value in latest.items()}
    runs = Runs(
        number=index,
        key=key,
        phase=jnp.where(index == VACANT, jnp.int32(OVER), jnp.int32(SWEEPING)),
        outcome=jnp.full(n_runs, Status.DONE.value, jnp.int32),
        bar=jnp.full(n_runs, -jnp.inf, float),
        level=jnp.full(n_runs, -jnp.inf, float),
        iteration=jnp.zeros(n_runs, jnp.int32),
        log_weight=Sum.zeros((n_runs,)),
        steps=Sum.zeros((n_runs,)),
        stall=jnp.zeros(n_runs, jnp.int32),
        retired=Retired(earlier, latest, jnp.zeros(n_runs)),
        parents=None if plan.equal_weights else jnp.zeros((n_runs, plan.capacity), jnp.int32),
        logs=records.empty_logs(plan, n_runs),
    )
    # Given a constant x0, XLA would work out an `any` while compiling: 35 s for a GPU's pool.
    sound = slotsets.is_empty(slotsets.pack(working & by_run(broken)))
    return Pool(slots, sets, runs.end(~sound, Status.NOT_FINITE))


def merge(where: Bool[Array, " runs"], new: Pool, old: Pool) -> Pool:
    """The runs of `new` where the mask holds, and those of `old` elsewhere."""

    def rows(a: Array, b: Array) -> Array:
        shape = (-1, old.size, *a.shape[1:])
        return choose(where[None], a.reshape(shape), b.reshape(shape)).reshape(a.shape)

    return Pool(
        jax.tree.map(rows, new.slots, old.slots),
        choose(where[None], new.sets, old.sets),
        choose(where, new.runs, old.runs),
    )
