"""What a step costs with each variant of AMS, on one core."""

from typing import Any

import jams
from experiments.benchmarks.scaling import sampler, show
from jams import models, rules
from jams.cli.stopwatch import use_one_core


def main() -> None:
    use_one_core()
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


if __name__ == "__main__":
    main()
