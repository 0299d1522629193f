"""How often the interval of one run, or of five, covers the true value."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jams
from experiments import tables
from experiments.paper.lab import Lab

SIZES, _REPEATS = ((1, 1000), (5, 200)), 400
_JUMPS, _FULL = np.array([[1, 0], [-1, 1], [0, -1]]), 12


def tandem_queue() -> tuple[jams.Problem, float]:
    """Two queues in a row hold 12 customers before they are empty. Its p is by linear algebra."""

    def rates(n: jax.Array) -> jax.Array:
        return jnp.array([1.0, 4.0 * (n[0] > 0), 3.0 * (n[1] > 0)])

    def total(state: tuple[jax.Array, jax.Array]) -> jax.Array:
        return state[0].sum()

    states = [(a, b) for a in range(_FULL) for b in range(_FULL) if 0 < a + b < _FULL]
    generator, to_b = np.zeros((len(states),) * 2), np.zeros(len(states))
    for i, (a, b) in enumerate(states):
        for jump, rate in zip(_JUMPS, (1, 4 * (a > 0), 3 * (b > 0)), strict=True):
            generator[i, i] -= rate
            to_b[i] += rate * (a + b + jump.sum() == _FULL)
            if (target := (a + int(jump[0]), b + int(jump[1]))) in states:
                generator[i, states.index(target)] += rate
    step, x0 = jams.dynamics.gillespie(rates, _JUMPS), (np.array([1, 0]), 0.0)
    problem = jams.Problem(step, x0, total, lambda s: total(s) == 0, lambda s: total(s) == _FULL)
    return problem, np.linalg.solve(-generator, to_b)[states.index((1, 0))]


def cases(lab: Lab) -> Iterator[tuple[str, jams.Problem, float]]:
    yield "drift, β = 8", jams.models.drift(8), lab.true("drift", 8)
    yield "drift, β = 24", jams.models.drift(24), lab.true("drift", 24)
    yield "Allen–Cahn, γ = 1", jams.models.allen_cahn(40, gamma=1), lab.true("allen_cahn", 40, 1)
    yield "tandem queue", *tandem_queue()
    for name in ("from_a", "abscissa"):
        problem = jams.models.bichannel(8.67, coordinate=name)
        yield f"bi-channel, {name}", problem, lab.true("bichannel", 8.67)


def rows(lab: Lab) -> Iterator[tuple[str, ...]]:
    for i, (name, problem, truth) in enumerate(cases(lab)):
        for n_runs, n_rep in SIZES:
            key = jax.random.key(10 * i + n_runs)
            result = jams.study(key, problem, n_rep=n_rep, n_runs=_REPEATS * n_runs).result
            found = [jams.summarize(result[a * n_runs :][:n_runs]) for a in range(_REPEATS)]
            covers = np.array([s.interval[0] <= truth <= s.interval[1] for s in found])
            warned = np.array([bool(s.warnings) for s in found])
            yield (
                name,
                f"{n_runs} of {n_rep:,}",
                f"{_REPEATS:,}",
                f"{covers.mean():.1%}",
                f"{np.nanmedian([s.effective_families for s in found]):.1f}",
                f"{warned.mean():.1%}",
                f"{warned[~covers].sum()} of {(~covers).sum()}",
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="a folder for the true values")
    columns = ("case", "runs of n_rep", "repeats", "covers", "families", "warned", "misses warned")
    print(tables.markdown(columns, rows(Lab(parser.parse_args().out, None, {}))))


if __name__ == "__main__":
    main()
