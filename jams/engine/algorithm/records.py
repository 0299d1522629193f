"""Records of paths, genealogy and history. They never influence the run.

Each has one spare entry at its end, which receives all writes that do not fit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from jams.common.types import IfNeeded, Recorded
from jams.engine.kernels.arrays import choose, take, zeros
from jams.engine.request.plan import Plan
from jams.problem import State
from jams.result import Genealogy, History, Paths
from jams.rules import Replicas


class Records(NamedTuple):
    """A record that the plan does not ask for is None."""

    paths: Recorded  # States by slot and time.
    births: IfNeeded  # By label: the parent's label, the time and the level.
    n_replicas: IfNeeded  # The labels given out so far.
    iterations: IfNeeded  # By iteration: the level, and the number retired.


def start(plan: Plan, state: State) -> Records:
    record, paths, births, n_replicas, iterations = plan.record, None, None, None, None
    if (length := record.paths) is not None:
        paths = jax.tree.map(lambda x: jnp.repeat(x[:, None], length + 2, axis=1), state)
    if record.genealogy is not None:
        nought = jnp.zeros(record.genealogy + 1, jnp.int32)
        births = (nought - 1, nought, jnp.full(len(nought), jnp.nan, float))
        n_replicas = jnp.asarray(plan.n_rep, jnp.int32)
    if record.history is not None:
        nought = jnp.zeros(record.history + 1, jnp.int32)
        iterations = (jnp.full(len(nought), jnp.nan, float), nought)
    return Records(paths, births, n_replicas, iterations)


def entry(record: PyTree, axis: int, place: Int[Array, "..."], where: Any = True) -> Array:
    """The index at which to write: `place`, or the spare one."""
    spare = jax.tree.leaves(record)[0].shape[axis] - 1
    return jnp.where(where & (place < spare), place, spare)


def finish(
    records: Records, seen: Replicas, in_b: Bool[Array, " slots"], label: IfNeeded
) -> dict[str, Any]:
    """The records' fields of a `Result`."""
    found: dict[str, Any] = {}
    if records.paths is not None:
        room = jax.tree.leaves(records.paths)[0].shape[1] - 1
        length, slot = jnp.where(seen.working, seen.time, 0), jnp.arange(len(in_b), dtype=jnp.int32)
        states = jax.tree.map(lambda x: x[:, :room], records.paths)
        last = jax.tree.map(lambda x: x[:, None], take(records.paths, slot, length))
        last = choose(seen.working, last, zeros(last))
        states = choose(jnp.arange(room, dtype=jnp.int32)[None] < length[:, None], states, last)
        found["paths"] = Paths(states, length, seen.log_weight, in_b, jnp.any(length >= room))
    if records.births is not None:
        parent, time, level = (x[:-1] for x in records.births)
        final, n = jnp.where(seen.working, label, -1), records.n_replicas
        found["genealogy"] = Genealogy(parent, time, level, final, n, n > len(parent))
    if records.iterations is not None:
        level, n_retired = (x[:-1] for x in records.iterations)
        found["history"] = History(level, n_retired, seen.iteration > len(level))
    return found
