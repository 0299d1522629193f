"""The mean time from x0 to B, by the Hill relation.

Restart the chain from x0 whenever it reaches B. In the long run, the time
between two arrivals is the mean length of a cycle over the chance p that a
cycle reaches B. That is exact, if cycles start from their stationary law.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from jams._arguments import as_count, as_function, as_key, as_scalar, describe
from jams._numerics import Sum, random_below
from jams.analysis.diagnostics import FEW_RUNS
from jams.analysis.summary import Z_95, Estimate
from jams.analysis.tables import Rows, Tabular
from jams.analysis.tally import Floats
from jams.dynamics.shared import constant
from jams.engine import MAX_PATH_LENGTH, StartByRun, make_plan, take
from jams.observables import Observable
from jams.problem import Problem, State
from jams.questions.exits import Duration, follow_exits, sample_exits
from jams.studies.driver import study

# Each group has its own exits and its own runs, so the spread among groups holds both errors.
_GROUPS = 128


@dataclasses.dataclass(frozen=True, repr=False)
class TransitionTime(Tabular):
    """From `jams.transition_time`: time = (1 / p - 1) * loop_time + reactive_time.

    Each quantity is an `Estimate` whose interval includes the error of both stages.

    Attributes:
        time: The mean time from x0 to B.
        rate: Its inverse.
        p: The chance that an exit from A goes on to B.
        loop_time: The mean time from an exit that returns to A to the next exit.
        reactive_time: The mean time from an exit that reaches B to its arrival.
        n_steps: The transitions that both stages took.
        warnings: Reasons to doubt the intervals.
    """

    time: Estimate
    rate: Estimate
    p: Estimate
    loop_time: Estimate
    reactive_time: Estimate
    n_steps: int
    warnings: tuple[str, ...]

    def _table(self) -> tuple[Rows, Sequence[str]]:
        rows = [("", "mean", "95% interval")]
        for name in ("time", "rate", "p", "loop_time", "reactive_time"):
            mean, _, (low, high) = dataclasses.astuple(getattr(self, name))
            rows.append((name.replace("_", " "), f"{mean:.5g}", f"[{low:.5g}, {high:.5g}]"))
        return rows, [f"Warning: {warning}" for warning in self.warnings]


def transition_time(
    key: PRNGKeyArray,
    problem: Problem,
    *,
    n_rep: int,
    n_runs: int,
    dt: ArrayLike | Callable[[State], ArrayLike] = 1.0,
    n_exits: int = 200,
    starts: State | None = None,
    max_path_length: int = MAX_PATH_LENGTH,
    **options: Any,
) -> TransitionTime:
    """Estimate the mean time that the chain takes from x0 to B, however often it visits A.

    Up to 128 plain chains sample the states in which A is left. AMS then starts
    from those. A should be a small set that the chain enters and leaves often.

    Args:
        key: A JAX random key.
        problem: The chain, with x0 in or near A.
        n_rep: Replicas in each AMS run.
        n_runs: The number of AMS runs.
        dt: How long a step lasts: a number, or a function of the state that it
            leaves. For a jump process, that is 1 / the total rate.
        n_exits: The exits kept from each plain chain. It first makes half as
            many again, which must be enough to forget x0.
        starts: Your own exits from A, in the order sampled, as a state with a
            leading axis. They replace the plain chains' exits.
        max_path_length: The most steps in a path, or in one stay in A.
        **options: Those of `jams.study`, but not `observables`.
    """
    if "observables" in options:
        raise TypeError("observables is not an option of transition_time; use jams.study for them.")
    plan = make_plan(problem, n_rep=n_rep, max_path_length=max_path_length)
    markov, n_groups = plan.chain, min(_GROUPS, as_count("n_runs", n_runs, least=2))
    duration = markov.scalar("dt", _as_duration(dt))
    exit_key, run_key = jax.random.split(as_key(key))
    if starts is None:
        exits = sample_exits(plan, exit_key, duration, n_groups, as_count("n_exits", n_exits))
    else:
        exits = follow_exits(plan, exit_key, duration, _as_starts(starts, markov.point_like.state))
    n_starts = len(jax.tree.leaves(exits.states)[0])
    n_groups = min(n_groups, n_starts)
    edges = np.arange(n_groups + 1) * n_starts // n_groups

    elapsed = Observable(Partial(_start_clock, duration), Partial(_tick, duration), _read_clock)
    runs = study(
        run_key,
        dataclasses.replace(problem, x0=_FromGroup(exits.states, edges.astype(np.int32))),
        n_rep=n_rep,
        n_runs=n_runs,
        max_path_length=max_path_length,
        observables={"time": elapsed},
        **options,
    )
    summary, result = runs.summary, runs.result
    if not summary.nonzero_share:
        raise ValueError(
            "No run reached B, so the time cannot be estimated. "
            "Check that B can be reached, and try more replicas, more runs or a better level."
        )

    group = np.arange(runs.n_runs) % n_groups
    weight = np.diff(edges)[: runs.n_runs] / n_starts

    def by_group(values: Any) -> Floats:
        return weight * np.bincount(group, values) / np.bincount(group)

    run_p = np.exp(np.asarray(result.log_p, np.float64))
    p, reactive = by_group(run_p), by_group(run_p * result.given_b["time"])
    wait = np.repeat(exits.wait, n_starts // len(exits.wait))
    cycle = by_group(result.observables["time"])
    cycle += np.add.reduceat(wait, edges[:-1])[: len(weight)] / n_starts
    if not (np.isfinite(cycle).all() and cycle.min() >= 0):
        raise ValueError("dt must be positive and finite in every state that the chain leaves.")

    few = (f"Too few independent starts for an interval: {n_starts}. Pass at least {FEW_RUNS}.",)
    rate = _ratio(p, cycle)
    return TransitionTime(
        time=_inverse(rate),
        rate=rate,
        p=_ratio(p, weight),
        loop_time=_ratio(cycle - reactive, weight - p),
        reactive_time=_ratio(reactive, p),
        n_steps=int(exits.n_steps + summary.steps_per_run * summary.n_runs),
        warnings=summary.warnings + (few if n_starts < FEW_RUNS else ()),
    )


class _FromGroup(StartByRun):
    """Run i draws each replica's start from group i, counted round."""

    states: State
    edges: Int[ArrayLike, " groups+1"]

    def __call__(self, key: PRNGKeyArray, run: ArrayLike = 0) -> State:
        edges, states = jax.tree.map(jnp.asarray, (self.edges, self.states))
        group = jnp.asarray(run) % (len(edges) - 1)
        return take(states, edges[group] + random_below(key, edges[group + 1] - edges[group]))


def _ratio(top: Floats, bottom: Floats) -> Estimate:
    """Of two sums over independent groups, with the delta method's error."""
    n = len(top)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = top.sum() / bottom.sum()
        # `hypot` does not underflow where the squares would.
        error = np.hypot.reduce(top - mean * bottom) * np.sqrt(np.divide(n, n - 1)) / bottom.sum()
        mean, error = float(mean), abs(float(error))
    return Estimate(mean, error, (mean - Z_95 * error, mean + Z_95 * error))


def _inverse(rate: Estimate) -> Estimate:
    low, high = (np.inf if edge <= 0 else 1 / edge for edge in reversed(rate.interval))
    return Estimate(1 / rate.mean, rate.std_error / rate.mean / rate.mean, (low, high))


def _as_duration(dt: Any) -> Duration:
    if callable(dt):
        return as_function("dt", dt, "x -> time")
    return Partial(constant, as_scalar("dt", dt, positive=True))


def _as_starts(starts: Any, like: State) -> State:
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
