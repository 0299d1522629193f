"""Samples reactive paths from many runs. Each contributes in proportion to its estimate of p."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from numpy.typing import NDArray

from jams.backends.choice import backend_for
from jams.backends.cores import map_on_cores
from jams.backends.trails import stacked
from jams.common.progress import Progress
from jams.common.rows import rows
from jams.engine import Chain, n_bytes
from jams.policy import POLICY
from jams.problem import ExternalProblem, Problem, State
from jams.result import Record, Result, Status
from jams.sampling import run

_FIRST_LENGTH = 512  # Steps that a record has room for, until a path needs more.
_MOST_BYTES = 2**31  # The most memory for one run's record.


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


# A run's log p, a number of its paths to B, and a function that gives the i-th with its duration.
_Run = tuple[float, int, Callable[[int], tuple[State, float]]]


def draw_paths(key: PRNGKeyArray, source: Source, n_paths: int) -> Drawn:
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    make = _on_workers if isinstance(source.given, ExternalProblem) else _in_jax
    seeds = rng.integers(2**63, size=source.n_runs)
    log_p, counts, paths = zip(*make(key, source, n_paths, seeds), strict=True)
    if max(log_p) == -math.inf:
        raise ValueError(f"None of {source.n_runs} runs reached B. Raise n_runs in sample_paths.")
    # Systematic resampling. Within a run, all paths to B have the same weight.
    shares = np.cumsum(np.exp(np.array(log_p) - max(log_p)))
    runs = np.searchsorted(
        shares, shares[-1] * (np.arange(n_paths) + rng.random()) / n_paths, "right"
    )
    turns = np.arange(n_paths) - np.searchsorted(runs, runs)
    order = rng.permutation(n_paths)  # So that the first few are a fair sample too.
    drawn = [paths[runs[i]](turns[i] % counts[runs[i]]) for i in order]
    states, durations = zip(*drawn, strict=True)
    return Drawn(list(states), np.array(durations), runs[order])


def _settings(source: Source) -> dict[str, Any]:
    k = max(source.n_rep // POLICY.sizing.per_retired, 1)
    return {"n_rep": source.n_rep, "k": k, "max_path_length": source.options["max_path_length"]}


def _some_slots(result: Result, number: int, n: int, seed: int) -> NDArray:
    """Up to `n` of a run's slots whose paths reached B, in random order."""
    if (status := Status(int(result.status[number]))).failed:
        raise ValueError(f"A run for the paths ended in {status.name}. {status.message}")
    assert result.paths is not None
    return np.random.default_rng(seed).permutation(np.flatnonzero(result.paths.in_b[number]))[:n]


def _in_jax(key: PRNGKeyArray, source: Source, n: int, seeds: NDArray) -> list[_Run]:
    chain, dt = Chain(source.given, {}), source.dt
    functions = chain.sets[0], chain.scalar("dt", dt if callable(dt) else lambda x: dt)
    on_frames = jax.jit(jax.vmap(jax.vmap(lambda x: [f(x) for f in functions])))
    room, n_done, line = _FIRST_LENGTH, 0, Progress()

    def recorded(number: int) -> Any:
        """If a path does not fit, the same run is made again with more room."""
        nonlocal room
        record = Record(paths=room)
        if (size := source.n_rep * room * n_bytes(chain.point_like.state)) > _MOST_BYTES:
            raise ValueError(
                f"The paths of one run would take {size / 2**30:.0f} GiB. Take fewer replicas "
                "with sample_paths(n_rep=...), or make each step of the chain longer."
            )
        own_key, settings = jax.random.fold_in(key, number), _settings(source)
        result = jax.device_get(
            run(own_key, source.splitting, record=record, progress=False, **settings)
        )
        if (longest := int((result.paths.length * result.paths.in_b).max())) <= record.paths:  # type: ignore[operator]
            return result
        room = max(room, 2 ** math.ceil(math.log2(1.25 * longest)))
        return recorded(number)

    def one_run(number: int) -> _Run:
        nonlocal n_done
        result = recorded(number)
        slots, paths, own = _some_slots(result, 0, n, seeds[number]), result.paths, []
        if len(slots):
            states = rows(paths.states, (0, np.resize(slots, min(n, source.n_rep))))
            ends = zip(paths.length[0, slots], *jax.device_get(on_frames(states)), strict=False)
            own = [_reactive(rows(states, j), *x) for j, x in enumerate(ends)]
        n_done += 1
        line.say(f"{n_done} of {source.n_runs} runs", n_done / source.n_runs)
        return float(result.log_p[0]), len(own), own.__getitem__

    with line:  # The first run compiles for all.
        return [one_run(0), *map_on_cores(one_run, range(1, source.n_runs))]


def _reactive(states: State, last: int, in_a: NDArray, dt: NDArray) -> tuple[State, float]:
    """The part after the last visit to A, which may be wider than the A of the runs."""
    first = np.flatnonzero(in_a[:last]).max(initial=-1) + 1
    duration = float(np.sum(dt[first:last], dtype=float))
    return jax.tree.map(lambda x: x[first : last + 1].copy(), states), duration


def _on_workers(key: PRNGKeyArray, source: Source, n: int, seeds: NDArray) -> list[_Run]:
    def reactive(trails: NDArray, i: int) -> tuple[State, float]:
        frames, dt = trails[i](), source.dt
        in_a = np.array([bool(source.given.in_a(x)) for x in frames[:-1]])
        durations = np.array([dt(x) if callable(dt) else dt for x in frames[:-1]], float)
        return _reactive(stacked(frames), len(frames) - 1, in_a, durations)

    workers = dict(source.options)
    options = _settings(source) | {"record": Record(paths=workers.pop("max_path_length"))}
    with backend_for(source.splitting, options, **workers) as backend:
        result: Any = backend.runs_on_host(key, source.n_runs, None)
    each = [result.paths.states[i, _some_slots(result, i, n, x)] for i, x in enumerate(seeds)]
    return [
        (float(log_p), len(trails), functools.partial(reactive, trails))
        for log_p, trails in zip(result.log_p, each, strict=True)
    ]
