"""A faster form of `levels.compute_level`, for classical AMS on a CPU.

The k-th lowest of the replicas' maximum levels is never far above the last threshold. So instead of
sorting them, this raises the threshold from one maximum to the next until k are at or below it. It
keeps its own copy of the maxima, the `Index`, and `note` must be called whenever one of them
changes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jams.common.types import IfNeeded
from jams.compiler import once
from jams.engine.algorithm.levels import set_threshold
from jams.engine.algorithm.run import Run
from jams.engine.kernels import slotsets
from jams.engine.kernels.arrays import put
from jams.engine.kernels.loops import Rows, for_each
from jams.engine.kernels.slotsets import WORD, SlotSet
from jams.engine.request.plan import Plan

_MANY_REPLICAS = 300


class Index(NamedTuple):
    levels: Float[Array, "bits words"]  # By a slot's place in a set, for `slotsets.of_columns`.
    low: SlotSet  # Those at or below the threshold now.
    # With many replicas, the lowest level above the threshold in each row of `levels`.
    floors: IfNeeded


def index_of(plan: Plan, run: Run, low: IfNeeded = None) -> Index | None:
    """Build the index. A caller that knows which slots are `low` can pass them, to save work."""
    if not plan.climbs:
        return None
    levels = run.replicas.max_level
    room = len(levels) + -len(levels) % (WORD if len(levels) > WORD else 8)
    levels = jnp.pad(levels, (0, room - len(levels)), constant_values=jnp.inf)
    levels = levels.reshape(len(run.low), -1).T
    above = jnp.where(levels > run.threshold, levels, jnp.inf)
    floors = above.min(axis=1) if plan.capacity >= _MANY_REPLICAS else None
    return Index(
        levels, slotsets.of_columns(levels <= run.threshold) if low is None else low, floors
    )


def note(
    index: Index | None, row: Array, slot: Array, level: Array, threshold: Array | None
) -> Index | None:
    """A slot that was at or below the threshold has a new level. The index is that of a whole pool.

    Without a `threshold`, the level is known to be above it.
    """
    if index is None:
        return None
    (word, bit), place = slotsets.word_and_bit(slot), slot & (WORD - 1)
    passed = threshold is None or level > threshold
    floor = None if index.floors is None else jnp.where(passed, level, jnp.inf)
    return Index(
        put(index.levels, (row, place, word), level),
        put(index.low, (row, word), jnp.where(passed, -bit, 0), how="add"),
        put(index.floors, (row, place), floor, how="min"),
    )


def compute_level(
    plan: Plan, k: Array, run: Run, index: Index, read: Callable[[Array], Array]
) -> tuple[Run, Index]:
    """Raise the threshold until `k` maxima are at or below it.

    `read(i)` is `index.levels[i]`, taken from the pool so that XLA does not copy them all. With
    `floors`, a rise of the threshold reads only those rows of `levels` that it has reached.
    """

    def climb(carry: tuple[Array, SlotSet, IfNeeded]) -> tuple[Array, SlotSet, IfNeeded]:
        threshold, low, floors = carry
        if floors is None:
            threshold = _lowest_above(index.levels.ravel(), threshold)
            return threshold, slotsets.of_columns(index.levels <= threshold), None
        threshold = _lowest_above(floors, threshold)

        def renew(rows: Rows, both: tuple[SlotSet, Array]) -> tuple[SlotSet, Array]:
            row = once(lambda: read(rows.index))
            low = both[0] | (row <= threshold).astype(jnp.uint32) << rows.index.astype(jnp.uint32)
            return low, rows.put(both[1], _lowest_above(row, threshold))

        return threshold, *for_each(floors <= threshold, renew, (low, floors))[0]

    def too_few(carry: tuple[Array, SlotSet, IfNeeded]) -> Array:
        return (slotsets.count(carry[1]) < k) & (carry[0] < jnp.inf)

    threshold, low, floors = lax.while_loop(
        too_few, climb, (run.threshold, index.low, index.floors)
    )
    return set_threshold(plan, run, threshold, low, threshold), index._replace(
        low=low, floors=floors
    )


def _lowest_above(levels: Float[Array, " n"], threshold: Array) -> Float[Array, ""]:
    """XLA's `min` handles NaN and is not vectorized. This is five times as fast."""
    return once(
        lambda: _halve(once(lambda: _halve(jnp.where(levels > threshold, levels, np.inf), 8)))[0]
    )


def _halve(x: Array, least: int = 1) -> Array:
    while len(x) > least:
        half = max(-(-len(x) // 2), least)
        x = lax.select(x[:half] < x[-half:], x[:half], x[-half:])
    return x
