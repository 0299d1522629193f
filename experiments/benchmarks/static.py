"""Static problems beside subset simulation, on one core. It needs `pip install openturns`.

OpenTURNS has its defaults and 10,000 samples a level, and evaluates a compiled formula. Blocks of
10 make it three times as fast as blocks of 1; much larger ones raise its variance. The variance is
that of independent repeats about the true value.
"""

import argparse
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jams
from experiments import tables
from jams.cli.stopwatch import timed, use_one_core


class Case(NamedTuple):
    score: Callable[[jax.Array], jax.Array]
    formula: str
    size: int
    threshold: float
    p: float


def _four_branches(u: jax.Array) -> jax.Array:
    along, across = jnp.abs(u[0] + u[1]) / 2**0.5, u[0] - u[1]
    return jnp.maximum(along - 3 - 0.1 * across**2, jnp.abs(across) - 7 / 2**0.5)


def _sum(n: int, term: str) -> str:
    return "+".join(term.format(i) for i in range(n))


CASES = {
    "RP107": Case(lambda u: u.sum() / 10**0.5, f"({_sum(10, 'u{}')})/sqrt(10)", 10, 5, 2.866516e-7),
    "RP111": Case(lambda u: jnp.abs(u[0] * u[1]), "abs(u0*u1)", 2, 12.5, 8.035084e-7),
    "four branches": Case(
        _four_branches,
        "max(abs(u0+u1)/sqrt(2)-3-0.1*(u0-u1)^2,abs(u0-u1)-7/sqrt(2))",
        2,
        0,
        2.222795e-3,
    ),
    "sum of 50 squares": Case(
        lambda u: (u**2).sum(), _sum(50, "u{}^2"), 50, 110, stats.chi2.sf(110, 50)
    ),
}


def ours(case: Case, n_runs: int) -> tuple[Any, float, float, int]:
    """The estimates, a run's evaluations and seconds, and the pilot's evaluations."""
    problem = jams.static_problem(jax.random.key(0), case.score, case.threshold, case.size)
    jams.run(jax.random.key(0), problem, n_rep=1000, n_runs=n_runs, max_iterations=0)  # Compiles.
    seconds, result = timed(lambda: jams.run(jax.random.key(1), problem, n_rep=1000, n_runs=n_runs))
    return result.p, float(result.n_steps.mean()), seconds / n_runs, problem.pilot.n_evaluations


def theirs(case: Case, n_runs: int) -> tuple[Any, float, float, int]:
    import openturns as ot

    ot.RandomGenerator.SetSeed(0)
    ot.TBB.SetThreadsNumber(1)
    function = ot.SymbolicFunction([f"u{i}" for i in range(case.size)], [case.formula])
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(case.size)))
    event, estimates, began = (
        ot.ThresholdEvent(output, ot.Greater(), case.threshold),
        [],
        time.perf_counter(),
    )
    n_evaluations = 0
    for _ in range(n_runs):
        algorithm = ot.SubsetSampling(event)
        algorithm.setBlockSize(10)
        algorithm.setMaximumOuterSampling(1000)
        algorithm.run()
        estimates.append(algorithm.getResult().getProbabilityEstimate())
        n_evaluations += 10_000 * algorithm.getStepsNumber()
    return estimates, n_evaluations / n_runs, (time.perf_counter() - began) / n_runs, 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--runs", type=int, default=1000, help="of jams")
    parser.add_argument("--repeats", type=int, default=100, help="of OpenTURNS")
    options = parser.parse_args()
    use_one_core()
    names = (
        "mean ÷ true",
        "variance × evaluations",
        "variance × ms",
        "a run's evaluations",
        "pilot's",
    )
    tables.header("problem", "method", *names)
    for name in options.only:
        for label, method, n in (
            ("jams", ours, options.runs),
            ("OpenTURNS", theirs, options.repeats),
        ):
            if n:
                estimates, evaluations, seconds, pilot = method(CASES[name], n)
                ratio = np.asarray(estimates, np.float64) / CASES[name].p
                squares = (ratio - 1) ** 2
                variance, doubt = squares.mean(), squares.std() / squares.mean() / math.sqrt(n)
                tables.row(
                    name,
                    label,
                    f"{ratio.mean():.3f} ± {stats.sem(ratio):.3f}",
                    f"{variance * evaluations:,.0f} ± {doubt:.0%}",
                    f"{1e3 * variance * seconds:.3g}",
                    f"{evaluations:,.0f}",
                    f"{pilot:,}" if pilot else "",
                )


if __name__ == "__main__":
    main()
