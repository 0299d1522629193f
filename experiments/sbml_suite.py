"""The stochastic cases of the SBML Test Suite, which are not part of jams.

    python -m experiments.sbml_suite FOLDER

Anywhere in FOLDER, each case has NNNNN-sbml-l3v2.xml and NNNNN-results.csv, with the exact mean μ
and deviation σ of each amount. The suite's rule for n paths is that |√n (mean - μ) / σ| stays
below 3 and |√(n/2) (S² / σ² - 1)| below 5, apart from a rare miss by chance. That limit of 5 is
for a normal law, so the last column gives the variances' misfit in its own standard errors.
"""

import argparse
import csv
from pathlib import Path

import jax
import numpy as np

import jams
from experiments import tables


def statistics(model: Path, n_paths: int) -> list[np.ndarray]:
    """All three, at every time and for every amount. One that is certain must be exact."""
    number = model.name.partition("-")[0]
    with model.with_name(f"{number}-results.csv").open(encoding="utf-8") as file:
        names, *rows = filter(None, csv.reader(file))
    exact = dict(zip(map(str.strip, names), np.array(rows, float).T, strict=True))
    key, of_means, of_variances, in_errors = jax.random.key(int(number)), [], [], []
    counts = jams.from_sbml(model).simulate(key, exact[names[0]], n_paths=n_paths)
    for name in (x.removesuffix("-mean") for x in exact if x.endswith("-mean")):
        mean, sd, found = exact[f"{name}-mean"], exact[f"{name}-sd"], counts[name]
        varies = sd > 0
        of_means += [np.inf] * (not np.allclose(found[:, ~varies], mean[~varies]))
        of_means += [*n_paths**0.5 * (found.mean(0) - mean)[varies] / sd[varies]]
        excess = (found - mean)[:, varies] ** 2 / sd[varies] ** 2 - 1
        of_variances += [*(n_paths / 2) ** 0.5 * excess.mean(0)]
        in_errors += [*n_paths**0.5 * excess.mean(0) / excess.std(0)]
    return [np.abs(x) for x in (of_means, of_variances, in_errors)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--paths", type=int, default=10_000)
    options = parser.parse_args()
    tables.header("case", "points", "means missed", "largest", "variances missed", "largest", "own")
    for model in sorted(options.folder.rglob("*-sbml-l3v2.xml")):
        try:
            z, y, own = statistics(model, options.paths)
            cells = (len(z), np.sum(z >= 3), f"{z.max():.1f}", np.sum(y >= 5), f"{y.max():.1f}")
            tables.row(model.name[:5], *cells, f"{own.max():.1f}")
        except ValueError as error:
            tables.row(model.name[:5], error)


if __name__ == "__main__":
    main()
