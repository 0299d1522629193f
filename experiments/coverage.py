"""How often the 95% intervals cover the true value, and how often a miss comes with a warning.

Each case is one study, cut into independent repeats of each size. All but the last are those of
`python -m experiments`, and are shared with it if --out is the same.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jams
from experiments import tables
from experiments.paper import bichannel, drift
from experiments.paper.lab import Lab

SIZES, _MOST_REPEATS = (100, 1000), 3000


def hidden_channel() -> jams.Problem:
    """B is 27 heads in a row away. A shortcut that no level hints at is just as likely."""

    def step(key: jax.Array, x: jax.Array) -> jax.Array:
        bits = jax.random.bits(key, dtype=jnp.uint32)
        shortcut = (x == 0) & (bits >> 5 == 0)
        return jnp.where(shortcut, 27, jnp.where(bits >> 31 == 1, x + 1, -1))

    return jams.Problem(step, 0, lambda x: x, lambda x: x < 0, lambda x: x == 27)


def studies(lab: Lab) -> Iterator[tuple[str, jams.Study, float]]:
    """Each with its true value."""
    for beta in (8, 24):
        yield f"drift, β = {beta}", drift.study(lab, beta, 100, 1), lab.true("drift", beta)
    for name in ("from_a", "abscissa"):
        yield f"bi-channel, {name}", bichannel.study(lab, 8.67, name), lab.true("bichannel", 8.67)
    yield "hidden channel", lab.study("hidden-channel", hidden_channel(), 0, n_rep=100), 2 * 0.5**27


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="a folder for the studies")
    lab, rows = Lab(parser.parse_args().out, None, {}), []
    for name, study, truth in studies(lab):
        for size in SIZES:
            firsts = range(0, min(study.n_runs, _MOST_REPEATS * size), size)
            summaries = [jams.summarize(study.result[a : a + size]) for a in firsts]
            normal = np.array([s.interval for s in summaries]) / truth
            skewed = np.array([s.skewed_interval for s in summaries]) / truth
            covers = [(ends[:, 0] <= 1) & (ends[:, 1] >= 1) for ends in (normal, skewed)]
            warned = np.array([bool(s.warnings) for s in summaries])
            rows.append(
                (
                    name,
                    f"{size:,}",
                    f"{len(summaries):,}",
                    *(f"{x.mean():.1%}" for x in covers),
                    f"{np.median(np.diff(skewed) / np.diff(normal)):.1f}",
                    f"{warned.mean():.1%}",
                    f"{warned[~covers[0]].sum()} of {(~covers[0]).sum()}",
                )
            )
    names = ("normal covers", "skewed covers", "width ÷ normal", "warned", "normal's misses warned")
    print(tables.markdown(("case", "runs", "repeats", *names), rows))


if __name__ == "__main__":
    main()
