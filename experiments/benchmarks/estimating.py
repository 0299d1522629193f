"""How often `jams.estimate` and `jams.estimate_time` are right, when asked for 5%.

python -m experiments.benchmarks.estimating [--keys 10] [PROBLEM ...]
"""

import argparse
import collections
import re
import sys
from typing import Any

import jax
import numpy as np

import jams
from experiments import everyday, misleading, tables

_TARGET = 0.05
_TIMES: Any = (*everyday.TIMES, misleading.light_well)
PROBLEMS: dict[str, Any] = {x.__name__: x for x in (*everyday.CHANCES, *misleading.CASES, *_TIMES)}
_COLUMNS = (
    "problem",
    "mostly by",
    "intervals that hold",
    "warned",
    "mean ÷ true",
    "median error",
    "half-width ÷ spread",
)


def answered(name: str, problem: jams.Problem, seed: int) -> Any:
    call: Any = jams.estimate_time if PROBLEMS[name] in _TIMES else jams.estimate
    return call(jax.random.key(seed), problem, target_error=_TARGET)


def method_of(answer: Any) -> str:
    return re.findall(r"direct|given|tilt|learned", answer.account[-1])[-1]


def measured(name: str, keys: range) -> list[Any]:
    (problem, truth), answers = PROBLEMS[name](), []
    for seed in keys:
        answers.append(answer := answered(name, problem, seed))
        shown = [*np.divide((answer.mean, *answer.interval), truth), answer.relative_error]
        print(name, seed, *np.round(shown, 3), *answer.warnings, file=sys.stderr)
    values = np.array([x.mean for x in answers]) / truth
    low, high = np.array([x.interval for x in answers]).T / truth
    return [
        name,
        collections.Counter(map(method_of, answers)).most_common(1)[0][0],
        f"{np.sum((low <= 1) & (high >= 1))} of {len(keys)}",
        sum(bool(x.warnings) for x in answers),
        f"{values.mean():.3f}",
        f"{np.median([x.relative_error for x in answers]):.1%}",
        f"{np.median(high - low) / 2 / values.std(ddof=1):.1f}" if len(keys) > 1 else "",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=[*PROBLEMS])
    parser.add_argument("--keys", type=int, default=10)
    parser.add_argument("--first-key", type=int, default=0)
    options = parser.parse_args()
    keys = range(options.first_key, options.first_key + options.keys)
    tables.header(*_COLUMNS)
    for name in options.problems:
        tables.row(*measured(name, keys))


if __name__ == "__main__":
    main()
