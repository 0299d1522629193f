"""How much of the bare stepping rate AMS keeps."""

import argparse
import functools

import jams
from experiments import tables
from jams.cli.stopwatch import bare_stepping, per_step, race, use_one_core


def parse_options(description: str | None, n_runs: int) -> argparse.Namespace:
    """With --speed this also pins the process, which must precede any work by JAX."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=int, default=n_runs)
    parser.add_argument("--speed", action="store_true", help="time it on one core instead")
    options = parser.parse_args()
    if options.speed:
        use_one_core()
    return options


def report(problem: jams.Problem, n_runs: int) -> None:
    sample = functools.partial(jams.run, problem=problem, n_rep=100, n_runs=n_runs)
    ours, bare = race({"jams": per_step(sample), "bare": bare_stepping(problem, 2)}, 1).values()
    tables.header("steps per second", "bare stepping", "share")
    tables.row(f"{1e9 / ours:.2e}", f"{1e9 / bare:.2e}", f"{bare / ours:.0%}")
