"""How much of the bare stepping rate AMS keeps."""

import functools

import jams
from experiments import tables
from jams._timing import bare_stepping, per_step, race


def report(problem: jams.Problem, n_runs: int) -> None:
    sample = functools.partial(jams.run, problem=problem, n_rep=100, n_runs=n_runs)
    ours, bare = race({"jams": per_step(sample), "bare": bare_stepping(problem, 2)}, 1).values()
    tables.header("steps per second", "bare stepping", "share")
    tables.row(f"{1e9 / ours:.2e}", f"{1e9 / bare:.2e}", f"{bare / ours:.0%}")
