"""`Forms` for a problem in JAX."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from jams.analysis.tally import Floats
from jams.backends.threads import n_threads
from jams.common.arguments import as_count, as_function, as_scalar, describe
from jams.common.numerics import Sum
from jams.dynamics.shared import constant
from jams.engine import Chain, draft_plan
from jams.observables import Observable, max_level
from jams.problem import Problem, State
from jams.questions import deadlines
from jams.questions.deadlines import before_the_horizon
from jams.questions.departures import FirstStage
from jams.questions.exits import Duration, ExitRequest
from jams.studies.stop_conditions import Stop

with_deadline = deadlines.with_deadline


def tail_problem(
    problem: Problem, quantity: Callable[..., Any] | None, grid: Floats
) -> tuple[Problem, Observable]:
    of = problem.level if quantity is None else quantity
    Chain(problem, {}).scalar("quantity", of)
    in_b = Partial(_in_b_or_above, problem.in_b, of, grid[-1:])
    z_max = grid[-1] if quantity is None else problem.z_max
    # A tilt favours B, and would give the lower levels too few paths. A wrapped level does not
    # steer.
    asked = dataclasses.replace(problem, in_b=in_b, z_max=z_max, level=Partial(_at, problem.level))
    highest = max_level(Partial(_outside, before_the_horizon(problem.in_a), of))
    return asked, dataclasses.replace(highest, value=Partial(_passed, grid, problem.in_a))


def first_stage(
    problem: Problem,
    options: dict[str, Any],
    dt: Any,
    key: Any,
    stop: Stop,
    n_exits: int,
    starts: State,
    stack: contextlib.ExitStack,
) -> FirstStage:
    plan = draft_plan(problem, n_rep=options["n_rep"], max_path_length=options["max_path_length"])
    duration = plan.chain.scalar("dt", _as_duration(dt))
    starts = None if starts is None else _as_starts(starts, plan.chain.point_like.state)
    threads = n_threads() if options.get("n_workers") is None else options["n_workers"]
    asked = ExitRequest(plan, key, duration, stop=stop, n_threads=as_count("n_workers", threads))
    elapsed = Observable(Partial(_start_clock, duration), Partial(_tick, duration), _read_clock)
    options["observables"] |= {"time": elapsed}
    return FirstStage(problem, asked, n_exits, starts)


def update_anew(
    init: Callable[..., Any], update: Callable[..., Any], in_a: Any, s: Any, x: State
) -> Any:
    fold = jax.tree.map(lambda a, b: jnp.where(s[1], a, b), init(x), update(s[0], x))
    return fold, in_a(x)


def _at(level: Callable[..., Any], x: State) -> Any:
    return level(x)


def _outside(in_a: Callable[..., Any], of: Callable[..., Any], x: State) -> Array:
    """The state in which a path enters A does not count: it may lie beyond a deadline."""
    value = jnp.asarray(of(x))
    whole = jnp.issubdtype(value.dtype, jnp.integer)
    lowest = False if value.dtype == bool else jnp.iinfo(value.dtype).min if whole else -jnp.inf
    return jnp.where(in_a(x), lowest, value)


def _in_b_or_above(in_b: Callable[..., Any], of: Callable[..., Any], top: Array, x: State) -> Array:
    return jnp.logical_or(in_b(x), of(x) > top[0])


def _passed(grid: Array, in_a: Callable[..., Any], maximum: Array, last: State) -> Array:
    """An entry for each level, and a last one for a path that B has cut short."""
    above = maximum > grid
    return jnp.append(above, ~above[-1] & jnp.logical_not(in_a(last)))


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
