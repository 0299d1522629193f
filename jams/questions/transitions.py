"""`jams.transition_time`: the mean time from x0 to B."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from jams.analysis.summary import Estimate
from jams.analysis.tables import Rows, Tabular
from jams.backends.choice import refuse_tracing
from jams.common.arguments import as_count, as_key
from jams.common.progress import Progress
from jams.dynamics.thermal import has_inertia
from jams.engine import MAX_PATH_LENGTH, Chain
from jams.observables import Observable
from jams.problem import Problem, State, as_problem
from jams.questions.along_paths import PREFIX, as_observables
from jams.questions.exits import Stopped
from jams.questions.forms import forms_for
from jams.questions.hill import estimated
from jams.questions.time_units import STEPS, timing_of
from jams.studies.driver import SAVED, Study, claim, study
from jams.studies.stop_conditions import Stop

INERTIA = (
    "The likely cause is inertia: a path gathers its energy while it is still in A, and the level "
    "or A sees only positions. More runs will not help. jams.estimate_time learns a level from the "
    "whole state, and narrows A."
)


@dataclasses.dataclass(frozen=True, repr=False)
class TransitionTime(Tabular):
    """The result of `jams.transition_time`: time = (1 / p - 1) * loop_time + reactive_time.

    If x0 is outside A, the path has a first leg, up to B or to an exit from A. `time` is then the
    mean length of that leg, plus the sum above times the probability that the leg ends at an exit.

    Each quantity is an `Estimate` whose interval includes the error of both stages.

    Attributes:
        time: The mean time from x0 to B.
        rate: Its inverse.
        p: The probability that an exit from A goes on to B.
        loop_time: The mean time from an exit that returns to A to the next exit.
        reactive_time: The mean time from an exit that reaches B to its arrival.
        n_steps: The transitions that both stages took.
        warnings: Reasons to doubt the intervals.
        n_runs: The AMS runs that count. If there is none yet, every estimate is NaN.
        stopped_by: "n_runs", "max_time", "target_error" or "interrupt".
        unit: The unit of the times, such as "ps" or "steps".
        observables: The mean of each observable over the reactive paths.
        problem: The problem that those runs solve, which starts at the exits. Give it to `jams.run`
            with a `record` for reactive paths.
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

    @property
    def mean(self) -> float:
        """The mean time, under the name that all results share."""
        return self.time.mean

    @property
    def std_error(self) -> float:
        """Its standard error."""
        return self.time.std_error

    @property
    def relative_error(self) -> float:
        """`std_error / mean`."""
        return self.time.relative_error

    @property
    def interval(self) -> tuple[float, float]:
        """Its 95% interval."""
        return self.time.interval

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

    Up to 128 plain chains sample the states in which A is left. AMS then starts from those. A
    should be a small set that the chain enters and leaves often.

    Args:
        key: A JAX random key.
        problem: The chain.
        n_rep: Replicas in each AMS run.
        n_runs: The number of AMS runs. One is enough for an interval, if it is large.
        dt: How long a step lasts: a number, or a function of the state that it leaves. Default:
            that of a step from `jams.dynamics` or `jams.external`. For other steps, the time is the
            number of steps.
        n_exits: The exits kept from each plain chain. A chain first makes half as many again and
            discards them, which must be enough to forget x0.
        starts: Your own exits from A, in the order sampled, as a state with a leading axis. They
            replace the plain chains' exits. For an external problem, a list.
        observables: Functions of a path, by name. Their means are over the paths from an exit to B.
        max_path_length: The most steps in a path, or in one stay in A.
        **options: Those of `jams.study`. `max_time` and `out` apply to both stages.
    """
    own = {PREFIX + name: x for name, x in as_observables(observables).items()}
    refuse_tracing(key, problem := as_problem(problem))
    problem, dt, unit = timing_of(problem, dt)
    stop = Stop(options.get("max_time"), saves=options.get("out") is not None)
    n_runs, n_exits = as_count("n_runs", n_runs), as_count("n_exits", n_exits)
    exit_key, run_key = jax.random.split(as_key(key))
    options |= {"n_rep": n_rep, "n_runs": n_runs, "max_path_length": max_path_length}
    options["observables"] = own
    with Progress(show=options.get("progress")) as line, contextlib.ExitStack() as stack:
        first_stage = forms_for(problem).first_stage
        stage = first_stage(problem, options, dt, exit_key, stop, n_exits, starts, stack)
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


def _likely_cause(problem: Problem) -> str:
    """The likely cause of poor runs, if the level or A ignores the momentum of the step."""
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
