"""How often the 95% interval covers the true value, and how often a miss comes with a warning.

Each case is one resumable study, cut into independent repeats of each size.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jams
from experiments import tables
from jams import models
from jams._rows import rows

SIZES = (100, 1000, 10_000)


def hidden_channel() -> jams.Problem:
    """B is 27 heads in a row away. A shortcut that no level hints at is just as likely."""

    def step(key: jax.Array, x: jax.Array) -> jax.Array:
        bits = jax.random.bits(key, dtype=jnp.uint32)
        shortcut = (x == 0) & (bits >> 5 == 0)
        return jnp.where(shortcut, 27, jnp.where(bits >> 31 == 1, x + 1, -1))

    return jams.Problem(step, 0, lambda x: x, lambda x: x < 0, lambda x: x == 27)


def cases() -> dict[str, tuple[jams.Problem, float, int]]:
    """Each problem with its value from quadrature and its number of runs."""
    return {
        "drift-8": (models.drift(8), 3.59659e-4, 300_000),
        "drift-24": (models.drift(24), 1.20315e-10, 200_000),
        "bichannel-from_a": (models.bichannel(8.67, "from_a"), 1.6739e-9, 100_000),
        "bichannel-abscissa": (models.bichannel(8.67, "abscissa"), 1.6739e-9, 100_000),
        "hidden-channel": (hidden_channel(), 2 * 0.5**27, 100_000),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="a folder for the studies")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    totals = {}
    tables.header(
        "case", "runs", "repeats", "covers", "warned", "misses warned", "covers or warned"
    )
    for i, (name, (problem, truth, n_runs)) in enumerate(cases().items()):
        key = jax.random.fold_in(jax.random.key(options.seed), i)
        study = jams.study(key, problem, n_rep=100, n_runs=n_runs, out=options.out / name)
        if study.stopped_by != "n_runs":
            raise SystemExit(f"{name} stopped early:\n{study}")
        totals[name] = (study.summary, truth)
        for size in SIZES:
            repeats = (rows(study.result, slice(a, a + size)) for a in range(0, n_runs, size))
            summaries = list(map(jams.summarize, repeats))
            covers = np.array([s.interval[0] <= truth <= s.interval[1] for s in summaries])
            warned = np.array([bool(s.warnings) for s in summaries])
            tables.row(
                name,
                f"{size:,}",
                f"{len(summaries):,}",
                *(f"{x.mean():.1%}" for x in (covers, warned)),
                f"{warned[~covers].sum()} of {(~covers).sum()}",
                f"{(covers | warned).mean():.1%}",
            )
    tables.header("case", "runs", "mean ÷ true value", "95% interval", "warned")
    for name, (summary, truth) in totals.items():
        low, high = (bound / truth for bound in summary.interval)
        ratio, doubted = f"{summary.mean / truth:.3f}", "yes" if summary.warnings else "no"
        tables.row(name, f"{summary.n_runs:,}", ratio, f"{low:.3f} to {high:.3f}", doubted)


if __name__ == "__main__":
    main()
