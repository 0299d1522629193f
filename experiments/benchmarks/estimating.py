"""How right and how quick `jams.estimate` and `jams.estimate_time` are, on all cores.

    python -m experiments.benchmarks.estimating [--keys 10] [CASE ...]

Each problem has a fresh process, so its first key pays for compiling.
"""

import argparse
import functools
import multiprocessing
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jams
from experiments import misleading, tables

_TIMES = {"light_well": misleading.light_well}
_PROBLEMS: dict[str, Any] = {case.__name__: case for case in misleading.CASES} | _TIMES


def coverage(name: str, n_keys: int, first_key: int) -> list[Any]:
    (problem, truth), answers = _PROBLEMS[name](), []
    for seed in range(first_key, first_key + n_keys):
        call: Any = jams.estimate_time if name in _TIMES else jams.estimate
        answers.append(answer := call(jax.random.key(seed), problem))
        ends = np.round(np.divide(answer.interval, truth), 3)
        print(name, seed, ends, f"{answer.seconds:.0f} s", *answer.warnings, file=sys.stderr)
    values = np.array([x.time if name in _TIMES else x.p for x in answers]) / truth
    low, high = np.array([x.interval for x in answers]).T / truth
    quiet, later = np.array([not x.warnings for x in answers]), [x.seconds for x in answers[1:]]
    return [
        name,
        f"{np.sum(quiet & (low <= 1) & (high >= 1))} of {n_keys}",
        np.sum(~quiet),
        np.sum(quiet & (abs(values - 1) > high - low)),
        f"{values.mean():.3f}",
        f"{max(x.relative_error for x in answers):.1%}",
        f"{answers[0].seconds:.0f}",
        f"{min(later, default=np.nan):.0f} to {max(later, default=np.nan):.0f}",
    ]


def seconds_of(call: Callable[[], Any]) -> float:
    began = time.monotonic()
    call()
    return time.monotonic() - began


def easy(by_hand: bool) -> float:
    key, problem = jax.random.key(0), misleading.easy_drift()[0]
    if by_hand:
        return seconds_of(lambda: jams.study(key, problem, n_rep=100, target_error=0.05))
    return seconds_of(lambda: jams.estimate(key, problem))


def overdamped(by_hand: bool) -> float:
    step = jams.dynamics.overdamped_langevin(lambda x: (x**2 - 1) ** 2, beta=12, dt=0.01)
    well = jams.Problem(step, -1.0, lambda x: x, lambda x: x < -0.9, lambda x: x > 0.9)
    return _time_of(well, 0.01, by_hand)


def switch(by_hand: bool) -> float:
    def rates(x: jax.Array) -> jax.Array:
        return jnp.array([10.0, x[0]])

    step = jams.dynamics.gillespie(rates, [[1], [-1]])
    sets = (lambda s: s[0][0] <= 10, lambda s: s[0][0] >= 35)
    queue = jams.Problem(step, (jnp.array([10]), 0.0), lambda s: s[0][0], *sets)
    return _time_of(queue, lambda s: 1 / rates(s[0]).sum(), by_hand)


def _time_of(problem: jams.Problem, dt: Any, by_hand: bool) -> float:
    key = jax.random.key(0)
    if by_hand:  # The fewest runs that give an interval, and about 10%.
        return seconds_of(lambda: jams.transition_time(key, problem, dt=dt, n_rep=100, n_runs=32))
    return seconds_of(lambda: jams.estimate_time(key, problem, dt=dt))


def precise(name: str, n_runs: int) -> list[Any]:
    """Plain AMS would take up to an hour for 1%, so its time is scaled from `n_runs`."""
    key, make = jax.random.key(0), _PROBLEMS[name]
    answer = jams.estimate(key, make()[0], 0.01)
    study = functools.partial(jams.study, key, make("from_a")[0], n_rep=100, n_runs=n_runs)
    compiling, plain = seconds_of(functools.partial(study, max_iterations=0)), study()
    seconds = compiling + plain.seconds * (plain.summary.relative_error / 0.01) ** 2
    found = f"{answer.p / make()[1]:.3f} ± {answer.relative_error:.1%}"
    return [
        name,
        found,
        f"{answer.seconds:.0f}",
        f"{seconds:.0f}",
        f"{seconds / answer.seconds:.2g}",
    ]


def jump_gain(name: str, error: float) -> list[Any]:
    """In variance times seconds, with compiling and learning apart.

    The error must be so small that `estimate` finds a tilt worth its while.
    """
    (problem, truth), key = _PROBLEMS[name](), jax.random.key(0)
    answer, costs = jams.estimate(key, problem, error), []
    if "tilt" not in answer.account[-1]:
        raise RuntimeError(f"There is no tilt to measure: {answer}")
    for each, options, n_runs in (
        (problem, {"n_rep": 100}, 4096),
        (answer.problem, answer.options, 512),
    ):
        jams.study(key, each, n_runs=n_runs, **options | {"max_iterations": 0})
        study = jams.study(key, each, n_runs=n_runs, **options)
        costs.append(study.summary.relative_error**2 * study.seconds)
    return [name, f"{study.summary.mean / truth:.3f}", f"{costs[0] / costs[1]:.0f}"]


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as process:
        return process.apply(function, arguments)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*_PROBLEMS, "easy", "precise", "jumps"])
    parser.add_argument("--keys", type=int, default=10)
    parser.add_argument("--first-key", type=int, default=0)
    options = parser.parse_args()
    if names := [name for name in options.cases if name in _PROBLEMS]:
        columns = ("hold the truth", "warned", "far off, unwarned", "mean ÷ true", "largest error")
        tables.header("problem", *columns, "first key, s", "other keys, s")
        for name in names:
            tables.row(*apart(coverage, name, options.keys, options.first_key))
    if "easy" in options.cases:
        tables.header("problem", "by hand, s", "one call, s", "ratio")
        for case in (easy, overdamped, switch):
            by_hand, called = apart(case, True), apart(case, False)
            tables.row(case.__name__, f"{by_hand:.1f}", f"{called:.1f}", f"{called / by_hand:.2f}")
    if "precise" in options.cases:
        tables.header("problem", "estimate ÷ true", "estimate, s", "plain AMS, s", "sooner by")
        for name, n_runs in (("allen_cahn", 1000), ("bichannel", 8000)):
            tables.row(*apart(precise, name, n_runs))
    if "jumps" in options.cases:
        tables.header("problem", "tilted ÷ true", "gain")
        for name, error in (("birth_and_death", 0.003), ("futile_cycle", 0.01)):
            tables.row(*apart(jump_gain, name, error))


if __name__ == "__main__":
    main()
