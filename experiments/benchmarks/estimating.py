"""How right and how quick `jams.estimate` and `jams.estimate_time` are, when asked for 5%.

    python -m experiments.benchmarks.estimating [--keys 10] [PROBLEM ...]

Each problem has a fresh process, so its first key pays for compiling.
"""

import argparse
import collections
import multiprocessing
import re
import sys
import time
from typing import Any

import jax
import numpy as np

import jams
from experiments import everyday, misleading, tables

_TARGET = 0.05
_TIMES: Any = (*everyday.TIMES, misleading.light_well)
_PROBLEMS: dict[str, Any] = {x.__name__: x for x in (*everyday.CHANCES, *misleading.CASES, *_TIMES)}
_COLUMNS = (
    "problem",
    "mostly by",
    "intervals that hold",
    "warned",
    "mean ÷ true",
    "median error",
    "half-width ÷ spread",
    "CPU s, first key",
    "others' median",
)


def measured(name: str, keys: range) -> list[Any]:
    (problem, truth), is_time = _PROBLEMS[name](), _PROBLEMS[name] in _TIMES
    call: Any = jams.estimate_time if is_time else jams.estimate
    answers, seconds = [], []
    for seed in keys:
        began = time.process_time()
        answers.append(answer := call(jax.random.key(seed), problem, target_error=_TARGET))
        seconds.append(time.process_time() - began)
        found = (answer.time if is_time else answer.p, *answer.interval)
        shown = np.round([*np.divide(found, truth), answer.relative_error, seconds[-1]], 3)
        print(name, seed, *shown, *answer.warnings, file=sys.stderr)
    values = np.array([x.time if is_time else x.p for x in answers]) / truth
    low, high = np.array([x.interval for x in answers]).T / truth
    ways = collections.Counter(
        re.findall(r"direct|given|tilt|learned", x.account[-1])[-1] for x in answers
    )
    several = len(keys) > 1
    return [
        name,
        ways.most_common(1)[0][0],
        f"{np.sum((low <= 1) & (high >= 1))} of {len(keys)}",
        sum(bool(x.warnings) for x in answers),
        f"{values.mean():.3f}",
        f"{np.median([x.relative_error for x in answers]):.1%}",
        f"{np.median(high - low) / 2 / values.std(ddof=1):.1f}" if several else "",
        f"{seconds[0]:.0f}",
        f"{np.median(seconds[1:]):.0f}" if several else "",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=[*_PROBLEMS])
    parser.add_argument("--keys", type=int, default=10)
    parser.add_argument("--first-key", type=int, default=0)
    options = parser.parse_args()
    keys = range(options.first_key, options.first_key + options.keys)
    tables.header(*_COLUMNS)
    for name in options.problems:
        with multiprocessing.get_context("spawn").Pool(1) as process:
            tables.row(*process.apply(measured, (name, keys)))


if __name__ == "__main__":
    main()
