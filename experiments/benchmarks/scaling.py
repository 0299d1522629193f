"""How the cost of a step changes with the replicas, the runs and the variant, on one core."""

import argparse
import functools
from typing import Any

import jams
from experiments import tables
from jams import models, rules
from jams.cli.stopwatch import Contestant, per_step, race, use_one_core


def sampler(problem: jams.Problem, **options: Any) -> Contestant:
    return per_step(functools.partial(jams.run, problem=problem, **options))


def show(title: str, contestants: dict[str, Contestant], repeats: int) -> None:
    times = race(contestants, repeats)
    tables.header(title, "ns per step", "÷ first row")
    for name, time in times.items():
        tables.row(name, f"{time:,.0f}", f"{time / next(iter(times.values())):.1f}")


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


def variants() -> None:
    drift = models.drift(8)
    levels = rules.FixedLevels([1 + i / 10 for i in range(9)])
    cases: dict[str, dict[str, Any]] = {
        "classical": {},
        "with the duration": {"observables": {"duration": jams.observables.duration()}},
        "k = 10": {"k": 10},
        "redrawn crossings": {"redraw_crossing": True},
        "random subset of 10": {"level_rule": rules.RandomSubset(10)},
        "preference": {"branching_rule": rules.Preferential(lambda x: x)},
        "fixed levels": {"level_rule": levels},
        "paths of 200 steps recorded": {"record": jams.Record(paths=200)},
    }
    shared: dict[str, Any] = {"problem": drift, "n_rep": 100, "n_runs": 1000}
    contestants = {name: sampler(**shared | case) for name, case in cases.items()}
    show("drift, n_rep = 100, 1,000 runs", contestants, 3)


def main() -> None:
    parts = {part.__name__: part for part in (large_k, replicas, variants)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    use_one_core()
    for name, part in parts.items():
        if only in (None, name):
            part()


if __name__ == "__main__":
    main()
