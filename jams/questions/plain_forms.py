"""`Forms` for an external problem. Its workers run the functions of `jams.remote.plain`."""

import contextlib
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

from jams.analysis.tally import Floats
from jams.backends.simulator import Simulator, as_plain
from jams.common.arguments import INT32_MAX, as_count, as_scalar
from jams.observables import Observable, max_level
from jams.problem import Problem, State
from jams.questions.deadlines import before_the_horizon
from jams.questions.departures import FirstStage
from jams.questions.exits import ExitRequest
from jams.questions.external_exits import ExternalStage
from jams.remote import plain
from jams.studies.driver import of_runs
from jams.studies.stop_conditions import Stop

update_anew = plain.update_anew


def with_deadline(problem: Problem, n_steps: Any, time: Any, level: Any, z_max: Any) -> Problem:
    parts = {name: getattr(problem, name) for name in ("step", "x0", "level", "in_a", "in_b")}
    x0: Any = problem.x0
    if time is None:
        end = span = as_count("n_steps", n_steps, least=0, most=INT32_MAX - 1)
        parts |= {x: partial(plain.of_state, parts[x]) for x in ("level", "in_a", "in_b")}
        parts["step"] = partial(plain.timed_step, problem.step)
        parts["x0"] = partial(plain.timed_start, x0) if callable(x0) else (x0, 0)
    elif callable(x0) or (isinstance(x0, tuple) and len(x0) == 2):
        end = float(as_scalar("time", time))  # type: ignore[assignment]
        span = end - (0 if callable(x0) else x0[1])
        parts["step"] = partial(plain.censored_step, problem.step, end)
    else:
        raise ValueError(
            f"time is a deadline for a state (x, time); got {x0!r}. For other chains, pass n_steps."
        )
    parts["in_a"] = plain.Deadline(parts["in_a"], parts["in_b"], end, span)
    parts |= {} if level is None else {"level": partial(plain.of_both, level)}
    return dataclasses.replace(problem, **parts, z_max=z_max)


def tail_problem(
    problem: Problem, quantity: Callable[..., Any] | None, grid: Floats
) -> tuple[Problem, Observable]:
    of = problem.level if quantity is None else as_plain(quantity)
    in_b = partial(plain.in_b_or_above, problem.in_b, of, float(grid[-1]))
    asked = dataclasses.replace(problem, in_b=in_b, z_max=problem.z_max if quantity else grid[-1])
    highest = max_level(partial(plain.outside, before_the_horizon(problem.in_a), of))
    return asked, dataclasses.replace(highest, value=partial(plain.passed, grid, problem.in_a))


def first_stage(
    problem: Any,
    options: dict[str, Any],
    dt: Any,
    key: Any,
    stop: Stop,
    n_exits: int,
    starts: State,
    stack: contextlib.ExitStack,
) -> FirstStage:
    """Both stages get the same workers, which last as long as the `stack`."""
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
