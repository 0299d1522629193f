"""Reactive paths from many runs. Each run gives its share of them, by its estimate of p."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from numpy.typing import NDArray

from jams.analysis.summary import summarize_one
from jams.common.rows import rows
from jams.engine import Chain, n_bytes
from jams.problem import ExternalProblem, Problem, State
from jams.result import Record, Result
from jams.sampling import run
from jams.workers.backends import Backend
from jams.workers.progress import Progress
from jams.workers.trails import stacked

_FIRST_LENGTH = 512  # Steps that a record has room for, until a path needs more.
_BATCH_BYTES, _MOST_BYTES = 2**27, 2**32  # Of the records of one call, and of a single run.


class Source(NamedTuple):
    """`splitting` is the problem that the runs solve, and `given` has the user's own sets."""

    splitting: Problem
    given: Problem
    dt: Any
    unit: str
    n_rep: int
    n_runs: int
    options: dict[str, Any]  # `max_path_length`, `executor` and `n_workers`.


class Drawn(NamedTuple):
    states: list[State]  # Each has a first axis for the time.
    durations: NDArray
    runs: NDArray


# A run's log p, and for each of its paths to B a function that gives its states and its duration.
_Run = tuple[float, list[Callable[[], tuple[State, float]]]]


def draw_paths(key: PRNGKeyArray, source: Source, n_paths: int) -> Drawn:
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    make = _on_workers if isinstance(source.given, ExternalProblem) else _in_jax
    log_p, paths = zip(*make(key, source, n_paths, rng), strict=True)
    if max(log_p) == -math.inf:
        raise ValueError(f"None of {source.n_runs} runs reached B. Raise n_runs in sample_paths.")
    # Systematic resampling. Within a run, all paths to B have the same weight.
    shares = np.cumsum(np.exp(np.array(log_p) - max(log_p)))
    runs = np.searchsorted(
        shares, shares[-1] * (np.arange(n_paths) + rng.random()) / n_paths, "right"
    )
    turns = np.arange(n_paths) - np.searchsorted(runs, runs)
    order = rng.permutation(n_paths)  # So that the first few are a fair sample too.
    states, durations = zip(
        *(paths[runs[i]][turns[i] % len(paths[runs[i]])]() for i in order), strict=True
    )
    return Drawn(list(states), np.array(durations), runs[order])


def _some_slots(result: Result, n: int, rng: np.random.Generator) -> list[NDArray]:
    """For each run, up to `n` of those that reached B."""
    summarize_one(dataclasses.replace(result, paths=None))  # It raises if a run has failed.
    assert result.paths is not None
    return [rng.permutation(np.flatnonzero(in_b))[:n] for in_b in np.asarray(result.paths.in_b)]


def _in_jax(key: PRNGKeyArray, source: Source, n: int, rng: np.random.Generator) -> Iterator[_Run]:
    chain, dt = Chain(source.given, {}), source.dt
    functions = chain.sets[0], chain.scalar("dt", dt if callable(dt) else lambda x: dt)
    on_frames = jax.jit(jax.vmap(jax.vmap(lambda x: [f(x) for f in functions])))
    settings: Any = {"n_rep": source.n_rep, "k": max(source.n_rep // 8, 1)}
    settings["max_path_length"] = source.options["max_path_length"]
    room, n_done = _FIRST_LENGTH, 0
    with Progress() as line:
        while n_done < source.n_runs:
            line.label = f"{n_done} of {source.n_runs} runs"
            if (size := source.n_rep * room * n_bytes(chain.point_like.state)) > _MOST_BYTES:
                raise ValueError(
                    f"The paths of one run would take {size / 2**30:.0f} GiB. Take fewer replicas "
                    "with sample_paths(n_rep=...), or look at the state less often."
                )
            n_runs = max(1, min(_BATCH_BYTES // size, source.n_runs))
            own_key, record = jax.random.fold_in(key, n_done), Record(paths=room)
            result = jax.device_get(
                run(own_key, source.splitting, n_runs=n_runs, record=record, **settings)
            )
            paths = result.paths
            if (longest := int((paths.length * paths.in_b).max())) > room:
                room = 2 ** math.ceil(math.log2(1.25 * longest))
                continue  # The key gives the same runs again, so long paths are not lost.
            for i, slots in enumerate(_some_slots(result, n, rng)[: source.n_runs - n_done]):
                states = rows(paths.states, (i, np.resize(slots, n) if len(slots) else slots))
                facts = jax.device_get(on_frames(states)) if len(slots) else ((), ())
                ends = zip(paths.length[i, slots], *facts, strict=False)
                own = [_reactive(rows(states, j), *x) for j, x in enumerate(ends)]
                yield float(result.log_p[i]), [functools.partial(tuple, x) for x in own]  # type: ignore[misc]
            n_done += n_runs


def _reactive(states: State, last: int, in_a: NDArray, dt: NDArray) -> tuple[State, float]:
    """The part after the last visit to A, which may be wider than the A of the runs."""
    first = np.flatnonzero(in_a[:last]).max(initial=-1) + 1
    duration = float(np.sum(dt[first:last], dtype=float))
    return jax.tree.map(lambda x: x[first : last + 1].copy(), states), duration


def _on_workers(
    key: PRNGKeyArray, source: Source, n: int, rng: np.random.Generator
) -> Iterator[_Run]:
    workers, dt = dict(source.options), source.dt
    limit = workers.pop("max_path_length")
    options = {"n_rep": source.n_rep, "k": max(source.n_rep // 8, 1), "max_path_length": limit}

    def reactive(trail: Callable[[], list[State]]) -> tuple[State, float]:
        frames = trail()
        in_a = np.array([bool(source.given.in_a(x)) for x in frames[:-1]])
        durations = np.array([dt(x) if callable(dt) else dt for x in frames[:-1]], float)
        return _reactive(stacked(frames), len(frames) - 1, in_a, durations)

    with Backend(source.splitting, options | {"record": Record(paths=limit)}, **workers) as backend:
        result: Any = backend.runs_with_trails(key, source.n_runs, None)
    for i, slots in enumerate(_some_slots(result, n, rng)):
        trails = result.paths.states[i, slots]
        yield float(result.log_p[i]), [functools.partial(reactive, x) for x in trails]
