"""Paths, genealogy and history. They watch a run and never steer it."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jams.engine.chain import Point
from jams.engine.plan import Plan
from jams.problem import State
from jams.result import Genealogy, History, Paths

Logs = dict[str, Array]


def first_labels(plan: Plan, n_runs: int) -> Array | None:
    if plan.record.genealogy is None:
        return None
    return jnp.repeat(jnp.arange(plan.capacity, dtype=jnp.int32), n_runs)


def first_paths(plan: Plan, start: Point) -> Any:
    if (length := plan.record.paths) is None:
        return None
    return jax.tree.map(lambda x: jnp.repeat(x[:, None], length + 1, axis=1), start.state)


def empty_logs(plan: Plan, n_runs: int) -> Logs:
    logs = {}
    if (size := plan.record.genealogy) is not None:
        logs["n_replicas"] = jnp.full(n_runs, plan.n_rep, jnp.int32)
        logs["parent"] = jnp.full((n_runs, size), -1, jnp.int32)
        logs["branch_time"] = jnp.zeros((n_runs, size), jnp.int32)
        logs["branch_level"] = jnp.full((n_runs, size), jnp.nan, float)
    if (size := plan.record.history) is not None:
        logs["level"] = jnp.full((n_runs, size), jnp.nan, float)
        logs["n_retired"] = jnp.zeros((n_runs, size), jnp.int32)
    return logs


def note_states(path: Any, row: Array, time: Array, where: Array, state: State) -> Any:
    if path is None:
        return None
    return jax.tree.map(lambda log, x: _write(log, row, time, where, x), path, state)


def note_births(
    logs: Logs, born: Bool[Array, "lanes runs"], parent: Array, time: Array, level: Array
) -> tuple[Logs, Int[Array, "lanes runs"]]:
    """Log the children in the first lanes of each run, and return their labels."""
    lane, run = jnp.indices(born.shape, jnp.int32)
    label = logs["n_replicas"][None] + lane
    entries = {"parent": parent, "branch_time": time, "branch_level": level[None]}
    n_replicas = logs["n_replicas"] + born.sum(axis=0, dtype=jnp.int32)
    return _note(logs, run, label, born, entries) | {"n_replicas": n_replicas}, label


def note_iteration(
    logs: Logs, where: Array, iteration: Array, level: Array, n_retired: Array
) -> Logs:
    if "level" not in logs:
        return logs
    run = jnp.arange(len(where), dtype=jnp.int32)
    return _note(logs, run, iteration, where, {"level": level, "n_retired": n_retired})


def paths(
    states: Any,
    length: Int[Array, "runs slots"],
    log_weight: Float[Array, "runs slots"],
    in_b: Bool[Array, "runs slots"],
    working: Bool[Array, "runs slots"],
) -> Paths:
    length = jnp.where(working, length, 0)

    def stopped(path: Array, length: Array, working: Array) -> Array:
        time = jnp.minimum(jnp.arange(len(path), dtype=jnp.int32), length)
        return jnp.where(working, path[time], jnp.zeros((), path.dtype))

    states = jax.tree.map(lambda x: jax.vmap(jax.vmap(stopped))(x, length, working), states)
    truncated = jnp.any(length >= jax.tree.leaves(states)[0].shape[2], axis=1)
    return Paths(states, length, log_weight, in_b, truncated)


def genealogy(logs: Logs, final: Int[Array, "runs slots"]) -> Genealogy:
    n_replicas, parent = logs["n_replicas"], logs["parent"]
    truncated = n_replicas > parent.shape[1]
    return Genealogy(
        parent, logs["branch_time"], logs["branch_level"], final, n_replicas, truncated
    )


def history(logs: Logs, n_iterations: Int[Array, " runs"]) -> History:
    return History(logs["level"], logs["n_retired"], n_iterations > logs["level"].shape[1])


def _note(logs: Logs, run: Array, column: Array, where: Array, entries: Logs) -> Logs:
    return logs | {name: _write(logs[name], run, column, where, x) for name, x in entries.items()}


def _write(log: Array, row: Array, column: Array, where: Array, value: Array) -> Array:
    """What falls past a log's end is dropped here and flagged as `truncated` later."""
    target = log.at[jnp.where(where, row, -1), column]
    return target.set(value, mode="drop", wrap_negative_indices=False)
