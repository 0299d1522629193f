"""An index of the lowest levels, for classical AMS with k = 1 and many replicas.

A turn changes a slot or two, so reading every slot to find the bar would make
the cost of a step grow in proportion to `n_rep`. The index keeps each word's
lowest level and the slots that have it, and renews only the words that change.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jams.engine import slotsets
from jams.engine.arrays import lowest, put, take
from jams.engine.plan import Plan
from jams.engine.slotsets import WORD, PerLane, SlotSet


class Floors(NamedTuple):
    level: Float[Array, "words runs"]
    slots: SlotSet


def index(plan: Plan, max_level: Float[Array, "slots runs"]) -> Floors | None:
    return _floors(max_level.reshape(-1, WORD, max_level.shape[1])) if plan.indexed else None


def renew(
    floors: Floors | None, max_level: Float[Array, " rows"], slot: PerLane, *, loop: bool
) -> Floors | None:
    """After the level in each lane's slot has changed."""
    if floors is None:
        return None
    word, run, n_runs = slot >> 5, lax.broadcasted_iota(jnp.int32, slot.shape, 1), slot.shape[1]
    neighbours = word[:, None] * WORD + np.arange(WORD, dtype=np.int32)[None, :, None]
    new = _floors(take(max_level, neighbours * n_runs + run[:, None]))
    flat = put(
        Floors(*map(jnp.ravel, floors)), slotsets.flat_index(word), slot >= 0, new, loop=loop
    )
    return Floors(*(x.reshape(floors.level.shape) for x in flat))


def at_or_below(floors: Floors, bar: Float[Array, "1 runs"]) -> SlotSet:
    """For a bar that is either the lowest level or +inf."""
    low = jnp.where(floors.level <= bar, floors.slots, 0)
    return jnp.where(bar == jnp.inf, ~np.uint32(0), low)


def _floors(levels: Float[Array, "words 32 runs"]) -> Floors:
    level = lowest(levels.swapaxes(0, 1))
    return Floors(level, slotsets.pack((levels == level[:, None]).reshape(-1, levels.shape[2])))
