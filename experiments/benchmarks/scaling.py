"""How the cost of a step changes with the replicas and the runs, on one core."""

import functools
from typing import Any

import jams
from experiments import tables
from jams import models
from jams.cli.stopwatch import Contestant, per_step, race, use_one_core


def sampler(problem: jams.Problem, **options: Any) -> Contestant:
    return per_step(functools.partial(jams.run, problem=problem, **options))


def show(title: str, contestants: dict[str, Contestant], repeats: int) -> None:
    times = race(contestants, repeats)
    tables.header(title, "ns per step", "÷ first row")
    for name, time in times.items():
        tables.row(name, f"{time:,.0f}", f"{time / next(iter(times.values())):.2g}")


def large_k() -> None:
    problem = models.bichannel(8.67)
    contestants = {
        "1,000 runs, n_rep = 100, k = 1": sampler(problem, n_rep=100, n_runs=1000),
        "one run, n_rep = 10,000, k = 1,000": sampler(problem, n_rep=10**4, k=10**3),
        "one run, n_rep = 100,000, k = 10,000": sampler(problem, n_rep=10**5, k=10**4),
    }
    show("bi-channel", contestants, 3)


def replicas() -> None:
    for n_runs, repeats in ((1, 3), (64, 1)):
        contestants = {
            f"n_rep = {n_rep:,}": sampler(models.drift(8), n_rep=n_rep, n_runs=n_runs)
            for n_rep in (100, 1000, 10_000, 100_000)
        }
        show(f"drift, k = 1, n_runs = {n_runs}", contestants, repeats)


if __name__ == "__main__":
    use_one_core()
    large_k()
    replicas()
