"""How long `jams.estimate` and `jams.estimate_time` take to reach 5%, on all cores.

Each problem has a fresh process, so its first call includes compilation.
"""

import multiprocessing
from typing import Any

from experiments import tables
from experiments.benchmarks.estimating import PROBLEMS, answered, method_of


def measured(name: str) -> list[Any]:
    problem, truth = PROBLEMS[name]()
    first, second = (answered(name, problem, seed) for seed in range(2))
    seconds = [f"{answer.seconds:.1f} s" for answer in (first, second)]
    return [f"`{name}`", f"{truth:.2g}", method_of(first), *seconds]


def main() -> None:
    tables.header("problem", "true value", "method", "first call", "with another key")
    for name in PROBLEMS:
        with multiprocessing.get_context("spawn").Pool(1) as process:
            tables.row(*process.apply(measured, (name,)))


if __name__ == "__main__":
    main()
