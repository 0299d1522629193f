"""Converts between the kernel's rows and suspended runs, which either engine can resume."""

from typing import Any

import jax
import numpy as np

from jams.common.numerics import Sum
from jams.common.types import Shapes, Suspended, Tree
from jams.compiler import Words
from jams.engine.algorithm import families, records
from jams.engine.algorithm.run import OVER, PROPAGATING, RESAMPLING, Replica, Run
from jams.engine.native import rows
from jams.engine.request.plan import Plan
from jams.engine.schedule.pool import STEP_BITS, Pool

_SAME_NAMES = ("outcome", "iteration", "level", "threshold")


def suspended(plan: Plan, header: Any, body: Any) -> Suspended:
    """A call leaves each run with replicas that wait to move, and with none in a lane."""
    chain, record, n = plan.chain, plan.record, int(plan.n_rep)
    slots, working = body["slots"], np.arange(plan.capacity) < n
    flags = body["live"]["flags"][: plan.capacity]
    max_level: Any = np.where(working, slots["max_level"], np.inf)
    live, low = working & flags, working & (max_level <= header["threshold"])
    replicas = Replica(
        point=_tree(slots["point"], chain.point_like),
        time=slots["time"],
        max_level=max_level,
        label=slots["label"] if record.genealogy else None,
        family=slots["family"] if rows.has_families(plan) else None,
    )
    tracked = rows.tracked_like(plan)
    sums = _tree(header["pairs"], {name: (x, x, x) for name, x in tracked.items()})
    by_family = _tree(body["by_family"], tracked)
    pairs = {name: families.Pairs(x[0], by_family[name], x[2]) for name, x in sums.items()}
    noted = records.Records(
        _tree(body["paths"].reshape(plan.capacity, -1), chain.point_like.state)
        if record.paths
        else None,
        _columns(body["births"]) if record.genealogy else None,
        header["n_labels"] if record.genealogy else None,
        _columns(body["history"]) if record.history else None,
    )
    run = Run(
        key=Words(*header["key"]),
        phase=_count(PROPAGATING),
        **{name: header[name] for name in _SAME_NAMES},
        log_weight=Sum(*header["log_weight"]),
        replicas=replicas,
        working=_as_set(working),
        live=_as_set(live),
        low=_as_set(low),
        children=_as_set(working & False),
        parents=None,
        retired=_tree(header["retired"], rows.retired_like(plan)),
        retiring_weight=header["retiring_weight"] if chain.observables else None,
        records=noted,
        trees=families.Trees(header["log_founders"], Sum(*header["log_factor"]), pairs),
    )
    waiting = low & live
    high, low = map(_count, divmod(header["n_steps"], 2**STEP_BITS))
    counts = (_count(waiting.sum()), _count(1), _count(0), (high, low))
    row = Pool(
        run, header["number"], _as_set(waiting), *counts, header["failure"], header["stall"], None
    )
    return jax.tree.map(np.array, row)


def resume(plan: Plan, row: Suspended, header: Any, body: Any) -> None:
    """Fill a vacant row. The kernel builds its indexes."""
    run, n, record = row.run, int(plan.n_rep), plan.record
    slots = body["slots"][:n]
    replicas = jax.tree.map(lambda x: x[:n], run.replicas)
    _fill(slots["point"], replicas.point)
    for name in {"time", "max_level", "family", "label"} & {*slots.dtype.names}:
        slots[name] = getattr(replicas, name)
    live = body["live"]["flags"][:n]
    live[:] = _as_mask(run.live, n)

    header["phase"] = rows.OVER if run.phase == OVER else rows.FILLED
    header["n_waiting"] = header["n_in_flight"] = 0
    header["number"], header["failure"], header["stall"] = row.number, row.failure, row.stall
    header["n_steps"] = (int(row.steps[0]) << STEP_BITS) + int(row.steps[1])
    for name in (*_SAME_NAMES, "key", "log_weight"):
        header[name] = tuple(x) if isinstance(x := getattr(run, name), tuple) else x
    header["log_founders"], header["log_factor"] = (
        run.trees.log_founders,
        tuple(run.trees.log_factor),
    )
    header["retiring_weight"] = run.retiring_weight or 0
    _fill(header["retired"], run.retired)
    pairs = run.trees.pairs
    _fill(
        header["pairs"], {k: (x.total, x.by_family[:n].sum(0), x.square) for k, x in pairs.items()}
    )
    _fill(body["by_family"][:n], {name: x.by_family[:n] for name, x in pairs.items()})
    _fill(body["paths"], run.records.paths)
    for name, columns in (("births", run.records.births), ("history", run.records.iterations)):
        for field, column in zip(body[name].dtype.names, columns or (), strict=False):
            body[name][field] = column

    # A run that was suspended in the middle of its resampling makes all of its children again. They
    # get the same parents, and those that have been counted are not counted twice.
    header["splitting"] = run.phase == RESAMPLING
    born = _as_mask(run.children & ~row.waiting, n) & (run.phase == RESAMPLING)
    slots["max_level"][born], live[born] = run.threshold, False
    header["last_counted"] = np.flatnonzero(born).max(initial=-1)
    header["n_labels"] = run.records.n_replicas - born.sum() if record.genealogy else 0


def _count(n: Any) -> Any:
    return np.int32(n)


def _tree(fields: Any, like: Shapes) -> Tree:
    leaves, structure = jax.tree.flatten(like)
    shapes = ((*np.shape(fields), *x.shape) for x in leaves)
    arrays = [fields[f"leaf{i}"].reshape(x) for i, x in enumerate(shapes)]
    return jax.tree.unflatten(structure, arrays)


def _fill(fields: Any, tree: Tree) -> None:
    for i, leaf in enumerate(jax.tree.leaves(tree)):
        fields[f"leaf{i}"][...] = np.reshape(leaf, fields[f"leaf{i}"].shape)


def _columns(entries: np.ndarray) -> tuple[np.ndarray, ...]:
    return tuple(entries[name] for name in entries.dtype.names or ())


def _as_set(mask: np.ndarray) -> Any:
    return np.packbits(np.pad(mask, (0, -len(mask) % 32)), bitorder="little").view(np.uint32)


def _as_mask(words: np.ndarray, n: int) -> np.ndarray:
    return np.unpackbits(np.ascontiguousarray(words).view(np.uint8), bitorder="little")[:n] == 1
