"""What the check of faster forms adds to the XLA engine's first call with a new program."""

import functools

import jax

import jams
from experiments import tables
from experiments.benchmarks.user_models import CASES
from experiments.engines import without_the_kernel
from jams.cli.stopwatch import timed, use_one_core
from jams.engine import draft_plan, verified


def main() -> None:
    use_one_core()
    tables.header("problem", "the check, s", "compiling the run, s", "share")
    for case, label in CASES.items():
        problem, options = case()
        checking, _ = timed(functools.partial(verified, draft_plan(problem, n_rep=100)))
        run = functools.partial(jams.run, jax.random.key(0), problem, max_iterations=0, **options)
        compiling = timed(run)[0] - timed(run)[0]
        figures = (f"{checking:.2f}", f"{compiling:.1f}", f"{checking / compiling:.0%}")
        tables.row(label, *figures)


if __name__ == "__main__":
    with without_the_kernel():
        main()
