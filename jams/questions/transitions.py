"""`jams.transition_time`: the mean time from x0 to B."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jams.analysis.summary import Estimate
from jams.analysis.tables import Rows, Tabular
from jams.backends.cores import n_threads
from jams.backends.simulator import Simulator
from jams.common.arguments import as_count, as_function, as_key, as_scalar, describe
from jams.common.numerics import Sum
from jams.common.progress import Progress
from jams.dynamics.shared import constant
from jams.dynamics.thermal import has_inertia
from jams.engine import MAX_PATH_LENGTH, Chain, draft_plan
from jams.observables import Observable
from jams.problem import ExternalProblem, Problem, State, as_problem
from jams.questions.along_paths import PREFIX, as_observables
from jams.questions.departures import FirstStage
from jams.questions.exits import Duration, ExitRequest, Stopped
from jams.questions.external_exits import ExternalStage
from jams.questions.hill import estimated
from jams.questions.time_units import STEPS, timing_of
from jams.remote import plain
from jams.studies.driver import SAVED, Study, claim, of_runs, study
from jams.studies.stop_conditions import Stop

INERTIA = (
    "The likely cause is inertia: a path gathers its energy while it is still in A, and the level "
    "or A sees only positions. More runs will not help. jams.estimate_time learns a level from the "
    "whole state, and narrows A."
)


@dataclasses.dataclass(frozen=True, repr=False)
class TransitionTime(Tabular):
    """From `jams.transition_time`: time = (1 / p - 1) * loop_time + reactive_time.

    From an x0 outside A, `time` is the first leg's, up to B or to an exit from A,
    plus that sum times the chance of such an exit.

    Each quantity is an `Estimate` whose interval includes the error of both stages.

    Attributes:
        time: The mean time from x0 to B.
        rate: Its inverse.
        p: The chance that an exit from A goes on to B.
        loop_time: The mean time from an exit that returns to A to the next exit.
        reactive_time: The mean time from an exit that reaches B to its arrival.
        n_steps: The transitions that both stages took.
        warnings: Reasons to doubt the intervals.
        n_runs: The AMS runs that count. If there is none yet, every estimate is NaN.
        stopped_by: "n_runs", "max_time", "target_error" or "interrupt".
        unit: That of the times, such as "ps" or "steps".
        observables: The mean of each over the reactive paths.
        problem: The problem that those runs solve, which starts at the exits. Give it to
            `jams.run` with a `record` for reactive paths.
    """

    time: Estimate
    rate: Estimate
    p: Estimate
    loop_time: Estimate
    reactive_time: Estimate
    n_steps: int
    warnings: tuple[str, ...]
    n_runs: int = 0
    stopped_by: str = "n_runs"
    problem: Problem | None = None
    unit: str = STEPS
    observables: dict[str, Estimate] = dataclasses.field(default_factory=dict)
    _runs: Study | None = None
    _warnings_of_exits: tuple[str, ...] = ()  # Those of the warnings that are not about the runs.

    def _table(self) -> tuple[Rows, Sequence[str]]:
        rows = [("", "mean", "95% interval")]
        for name in ("time", "rate", "p", "loop_time", "reactive_time"):
            mean, _, (low, high) = dataclasses.astuple(getattr(self, name))
            rows.append((name.replace("_", " "), f"{mean:.5g}", f"[{low:.5g}, {high:.5g}]"))
        rows += [(name, str(x), "") for name, x in self.observables.items()]
        return rows, [f"Times are in {self.unit}.", *(f"Warning: {x}" for x in self.warnings)]


def transition_time(
    key: PRNGKeyArray,
    problem: Problem,
    *,
    n_rep: int,
    n_runs: int,
    dt: ArrayLike | Callable[[State], ArrayLike] | None = None,
    n_exits: int = 200,
    starts: State | None = None,
    observables: Mapping[str, Observable] | None = None,
    max_path_length: int = MAX_PATH_LENGTH,
    **options: Any,
) -> TransitionTime:
    """Estimate the mean time that the chain takes from x0 to B, however often it visits A.

    Up to 128 plain chains sample the states in which A is left. AMS then starts
    from those. A should be a small set that the chain enters and leaves often.

    Args:
        key: A JAX random key.
        problem: The chain.
        n_rep: Replicas in each AMS run.
        n_runs: The number of AMS runs. One is enough for an interval, if it is large.
        dt: How long a step lasts: a number, or a function of the state that it leaves. Default:
            that of a step from `jams.dynamics` or `jams.external`. Other steps are counted.
        n_exits: The exits kept from each plain chain. It first makes half as
            many again, which must be enough to forget x0.
        starts: Your own exits from A, in the order sampled, as a state with a
            leading axis. They replace the plain chains' exits. For an external problem, a list.
        observables: Functions of a path, by name. Their means are over the paths from an exit to B.
        max_path_length: The most steps in a path, or in one stay in A.
        **options: Those of `jams.study`. `max_time` and `out` apply to both stages.
    """
    own = {PREFIX + name: x for name, x in as_observables(observables).items()}
    problem, dt, unit = timing_of(as_problem(problem), dt)
    stop = Stop(options.get("max_time"), saves=options.get("out") is not None)
    n_runs, n_exits = as_count("n_runs", n_runs), as_count("n_exits", n_exits)
    exit_key, run_key = jax.random.split(as_key(key))
    options |= {"n_rep": n_rep, "n_runs": n_runs, "max_path_length": max_path_length}
    options["observables"] = own
    with Progress(show=options.get("progress")) as line, contextlib.ExitStack() as stack:
        if isinstance(problem, ExternalProblem):
            stage = _external_stage(problem, options, dt, exit_key, stop, n_exits, starts, stack)
        else:
            stage = _traced_stage(problem, options, dt, exit_key, stop, n_exits, starts)
        store = claim(run_key, dataclasses.replace(problem, x0=stage.placeholder()), **options)
        with stop:
            try:
                departures, x0 = stage.made(n_runs, store)
            except Stopped as stopped:
                return _unfinished(stopped.args[0], store is not None, None, unit)
        from_exits, line.label = dataclasses.replace(problem, x0=x0), "AMS"
        if stop.interrupted.is_set():
            return _unfinished("interrupt", store is not None, from_exits, unit)
        if options.get("max_time") is not None:
            options["max_time"] = max(stop.seconds_left, 1e-6)
        runs = study(run_key, from_exits, **options)
    if not runs.n_runs or (runs.n_runs < n_runs and not runs.summary.nonzero_share):
        return _unfinished(runs.stopped_by, store is not None, from_exits, unit)
    found = estimated(departures, runs, stage.asked.plan.n_rep, _likely_cause(problem))
    if runs.stopped_by in ("interrupt", "max_time"):
        note = f"Only {runs.n_runs:,} of {n_runs:,} runs count." + f" {SAVED}" * (store is not None)
        found["warnings"] += (note,)
    return TransitionTime(
        **found,
        n_runs=runs.n_runs,
        stopped_by=runs.stopped_by,
        problem=from_exits,
        unit=unit,
        _runs=runs,
    )


def _traced_stage(
    problem: Problem,
    options: dict[str, Any],
    dt: Any,
    key: Any,
    stop: Stop,
    n_exits: int,
    starts: State,
) -> FirstStage:
    """It also adds the clock of the second stage to the `options`."""
    plan = draft_plan(problem, n_rep=options["n_rep"], max_path_length=options["max_path_length"])
    duration = plan.chain.scalar("dt", _as_duration(dt))
    starts = None if starts is None else _as_starts(starts, plan.chain.point_like.state)
    threads = n_threads() if options.get("n_workers") is None else options["n_workers"]
    asked = ExitRequest(plan, key, duration, stop=stop, n_threads=as_count("n_workers", threads))
    elapsed = Observable(Partial(_start_clock, duration), Partial(_tick, duration), _read_clock)
    options["observables"] |= {"time": elapsed}
    return FirstStage(problem, asked, n_exits, starts)


def _external_stage(
    problem: ExternalProblem,
    options: dict[str, Any],
    dt: Any,
    key: Any,
    stop: Stop,
    n_exits: int,
    starts: State,
    stack: contextlib.ExitStack,
) -> FirstStage:
    """The same. Both stages get the same workers, which last as long as the `stack`."""
    if starts is not None and (not hasattr(starts, "__len__") or len(starts := list(starts)) < 2):
        raise ValueError(f"starts must be a list of two or more states; got {starts!r}.")
    duration = dt if callable(dt) else partial(plain.constant, dt)
    clock = partial(plain.start_clock, duration), partial(plain.tick, duration), plain.read_clock
    options["observables"] |= {"time": Observable(*clock)}
    executor, n_workers = options.get("executor"), options.get("n_workers")
    simulator = Simulator(problem, of_runs(options), executor, n_workers, duration)
    options["executor"] = stack.enter_context(contextlib.closing(simulator))
    asked = ExitRequest(simulator.plan_for(problem), key, duration, stop=stop)
    return ExternalStage(problem, asked, n_exits, starts, simulator)


def _likely_cause(problem: Problem) -> str:
    """Of poor runs, if the step has inertia and the level or A is blind to it."""
    if not has_inertia(problem.step):
        return ""
    chain = Chain(problem, {})
    state = chain.point_like.state
    n_positions = len(jax.tree.leaves(state[0]))
    traced = [chain.scalar("level", problem.level), chain.sets[0]]
    return INERTIA * any(
        not any(f.reads()[n_positions - len(jax.tree.leaves(state)) :]) for f in traced
    )


def _unfinished(reason: str, stored: bool, problem: Problem | None, unit: str) -> TransitionTime:
    nan = Estimate(np.nan, np.nan, (np.nan, np.nan))
    remedy = SAVED if stored else "Pass out=FOLDER to keep the work and go on with it."
    warning = f"There is no estimate yet: the call was stopped by {reason}. {remedy}"
    return TransitionTime(nan, nan, nan, nan, nan, 0, (warning,), 0, reason, problem, unit)


def _as_duration(dt: Any) -> Duration:
    if callable(dt):
        return as_function("dt", dt, "x -> time")
    return Partial(constant, as_scalar("dt", dt, positive=True))


def _as_starts(starts: State, like: State) -> State:
    wrong = f"starts must be two or more states like {describe(like)}, stacked on a first axis"
    try:
        states = jax.tree.map(lambda y, x: np.asarray(x).astype(y.dtype), like, starts)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{wrong}: {error}") from error
    n = max(x.shape[0] if x.ndim else 0 for x in jax.tree.leaves(states))
    if n < 2 or not jax.tree.all(jax.tree.map(lambda x, y: x.shape == (n, *y.shape), states, like)):
        raise ValueError(f"{wrong}; got {describe(states)}.")
    return states


# A path's clock is the time so far and the length of its next step.


def _start_clock(duration: Duration, x: State) -> tuple[Sum, Array]:
    return Sum.zeros(()), jnp.asarray(duration(x), float)


def _tick(duration: Duration, clock: tuple[Sum, Array], x: State) -> tuple[Sum, Array]:
    return clock[0].add(clock[1]), jnp.asarray(duration(x), float)


def _read_clock(clock: tuple[Sum, Array], x: State) -> Array:
    return clock[0].value
