"""Pictures of what a `jams.Record` keeps."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jams.common.arguments import as_count, as_function, blaming, describe
from jams.common.extras import require
from jams.common.rows import rows
from jams.plots.style import BLUE, GREEN, GREY, ORANGE, VERMILION, Axes, axes, finish
from jams.problem import Problem, State, as_problem
from jams.result import Result, Status

_GRID = 300


def paths(
    result: Result,
    problem: Problem | None = None,
    *,
    potential: Callable[[State], ArrayLike] | None = None,
    project: Callable[[State], ArrayLike] | None = None,
    run: int = 0,
    ax: Axes | None = None,
    period: float | None = None,
) -> Axes:
    """One run's final paths, with those that reached B in colour.

    States of two numbers are drawn in the plane, and states of one against time.

    Args:
        result: From `jams.run` with `record=jams.Record(paths=...)`, or an answer's `paths`.
        problem: If given, A and B are shaded.
        potential: A function of the state, to draw behind paths in the plane.
        project: `x -> one or two numbers`, for larger states. It cannot be combined with `problem`
            or `potential`. If it gives a dict, the keys name the axes.
        run: Which run to draw.
        ax: Where to draw. If its limits are set, they are kept.
        period: The period of angles, so that a line that leaves on one side is not drawn back
            across the picture.
    """
    record = _record(getattr(result, "_result", result), "paths", run)
    if project is not None and (problem is not None or potential is not None):
        raise ValueError("A projection has no A, B or potential: leave problem and potential out.")
    states, names = record.states, list[str]()
    if project is not None:
        project = as_function("project", project, "x -> array")
        with blaming("project", "a state"):
            states = jax.vmap(jax.vmap(lambda x: _in_order(project(x), names)))(states)
    leaves = [np.reshape(x, (*x.shape[:2], -1)) for x in jax.tree.leaves(states)]
    points = np.concatenate(leaves, axis=2).astype(float)
    if (size := points.shape[2]) not in (1, 2) or (size == 1 and potential is not None):
        raise ValueError(
            f"A state has {size} numbers, but paths are drawn with one, or with two and then "
            "over a potential if you like. Pass project, such as problem.level."
        )
    if size == 1:
        time = np.arange(points.shape[1])[None, :, None]
        points = np.concatenate(np.broadcast_arrays(time, points), axis=2)

    ax, working = axes(ax), record.log_weight > -np.inf
    for chosen, colour, label in (
        (working & ~record.in_b, ORANGE, "ended in A"),
        (working & record.in_b, BLUE, "reached B"),
    ):
        for i, slot in enumerate(np.flatnonzero(chosen)):
            line = points[slot, : record.length[slot] + 1].T
            if period is not None:
                wraps = (np.abs(np.diff(line[-size:])) > period / 2).any(axis=0)
                line = np.insert(line, np.flatnonzero(wraps) + 1, np.nan, axis=1)
            ax.plot(*line, color=colour, linewidth=0.6, alpha=0.7, label=None if i else label)
    ax.margins(0 if size == 1 else 0.1, 0.1)
    _draw_background(ax, rows(states, (0, 0)), size, problem, potential)
    if size == 2 and project is None:
        ax.set_aspect("equal")
    labels = (
        [name.replace("$", r"\$") for name in names] if len(names) == size else ["x", "y"][:size]
    )
    return finish(ax, *["step", *labels][-2:])


def _in_order(value: Any, names: list[str]) -> Any:
    """A dict's values as the user listed them. Its keys go into `names`."""
    names += map(str, value) if isinstance(value, dict) else ()
    return list(value.values()) if isinstance(value, dict) else value


def genealogy(result: Result, *, run: int = 0, ax: Axes | None = None) -> Axes:
    """One run's family tree against the level, with the final replicas' ancestors in colour.

    `result` is from `jams.run` with `record=jams.Record(genealogy=...)`.
    """
    record = _record(result, "genealogy", run)
    n = min(int(record.n_replicas), len(record.parent))
    parent, born = record.parent[:n], record.level[:n].astype(float)
    ancestor = np.isin(np.arange(n), record.final)
    final, finite = ancestor.copy(), born[np.isfinite(born)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
    margin = (high - low) / 30 or 1.0
    born = np.where(np.isfinite(born), born, low - margin)

    # A line runs up to its last child. A parent is older than its children, so go backward.
    top, width = born + margin / 3, np.ones(n, int)
    lasts = np.where(final, high + margin, -np.inf)
    for child in np.flatnonzero(parent >= 0)[::-1]:
        top[parent[child]] = max(top[parent[child]], born[child])
        width[parent[child]] += width[child]
        if ancestor[child]:
            ancestor[parent[child]] = True
            lasts[parent[child]] = max(lasts[parent[child]], born[child])
    place = _places(parent, width)

    ax, collections = axes(ax), require("matplotlib.collections", "plots")
    fork = np.where(parent >= 0, place[parent], place)
    for chosen, end, colour, thickness, label in (
        (slice(None), top, GREY, 0.4, "all replicas"),
        (ancestor, lasts, BLUE, 1.0, "ancestors of the final ones"),
    ):
        corners = np.array([[born, fork], [born, place], [end, place]]).transpose(2, 0, 1)[chosen]
        ax.add_collection(
            collections.LineCollection(corners, colors=colour, linewidths=thickness, label=label)
        )
    ax.autoscale_view()
    ax.set_yticks([])
    return finish(ax, "level at which a replica branched off", "replicas, by family")


def levels(result: Result, *, n_runs: int = 20, ax: Axes | None = None) -> Axes:
    """The level at each iteration of the first `n_runs` runs.

    It rises slowly where progress is unlikely.

    `result` must be from `jams.run` with `record=jams.Record(history=...)`.
    """
    first = _record(result, "history", 0)
    others = range(1, min(as_count("n_runs", n_runs), len(result.log_p)))
    records = [first, *(_record(result, "history", run) for run in others)]
    ax = axes(ax)
    for record in records:
        ax.plot(np.arange(1, len(record.level) + 1), record.level, color=BLUE, linewidth=0.7)
    return finish(ax, "iteration", "level")


def _record(result: Result, name: str, run: int) -> Any:
    if not isinstance(result, Result) or getattr(result, name) is None:
        raise ValueError(f"result has no {name}: use jams.run with record=jams.Record({name}=...).")
    if np.ndim(result.log_p) != 1:
        raise ValueError("result must have one axis of runs: take one member of the vmap.")
    run = as_count("run", run, least=0, most=len(result.log_p) - 1)
    if (status := Status(int(result.status[run]))).failed:
        raise ValueError(f"Run {run} ended in {status.name}. {status.message}")
    record = rows(jax.device_get(getattr(result, name)), run)
    if record.truncated:
        warnings.warn(f"The record is cut short: raise Record({name}=...).", stacklevel=3)
    return record


def _places(parent: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Each family takes a block of rows, with the youngest child nearest, so no lines cross."""
    place, end = np.zeros(len(parent), int), np.zeros(len(parent) + 1, int)
    end[-1] = len(parent)
    for label, older in enumerate(parent):
        end[label] = end[older]
        place[label] = end[older] = end[older] - width[label]
    return place


def _draw_background(
    ax: Axes, state: State, size: int, problem: Problem | None, potential: Any
) -> None:
    x, y = np.meshgrid(np.linspace(*ax.get_xlim(), _GRID), np.linspace(*ax.get_ylim(), _GRID))
    leaves, structure = jax.tree.flatten(state)
    columns = np.stack([x.ravel(), y.ravel()][-size:], axis=1)

    def over_grid(name: str, function: Callable[[State], ArrayLike]) -> np.ndarray:
        parts = np.split(columns, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=1)
        grid = [
            (part if leaf.dtype.kind == "f" else part.round())
            .astype(leaf.dtype)
            .reshape(-1, *leaf.shape)
            for part, leaf in zip(parts, leaves, strict=True)
        ]
        with blaming(name, describe(state)):
            return np.asarray(
                jax.vmap(function)(jax.tree.unflatten(structure, map(jnp.asarray, grid)))
            ).reshape(x.shape)

    if potential is not None:
        energy = over_grid("potential", as_function("potential", potential, "x -> scalar"))
        heights = np.linspace(np.nanmin(energy), np.nanquantile(energy, 0.9), 16)
        ax.contour(
            x, y, energy, np.unique(heights), colors=GREY, linewidths=0.4, linestyles="-", zorder=1
        )
    if problem is None:
        return
    for name, colour in (("a", VERMILION), ("b", GREEN)):
        inside = over_grid(f"in_{name}", getattr(as_problem(problem), f"in_{name}"))
        if inside.any():
            ax.contourf(x, y, inside, [0.5, 1.5], colors=colour, alpha=0.8 / (3 - size), zorder=3)
            box = {"facecolor": "white", "edgecolor": colour, "boxstyle": "round,pad=0.15"}
            centre, shift = (x[inside].mean(), y[inside].mean()), (0, -16 * (size - 1))
            ax.annotate(
                name.upper(), centre, shift, textcoords="offset points", ha="center", bbox=box
            )
