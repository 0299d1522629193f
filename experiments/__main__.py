"""Rebuild the tables and data figures of the paper's section 5. Repeat a command to resume it."""

import argparse
import math
import sys
from collections.abc import Sequence
from pathlib import Path

from experiments.paper import allen_cahn, biased, bichannel, drift, lognormal, potentials, report
from experiments.paper.lab import Lab

EXPERIMENTS = {
    "potentials": potentials.run,
    "drift": drift.run,
    "biased": biased.run,
    "bichannel": bichannel.run,
    "paths": bichannel.draw_paths,
    "allen-cahn": allen_cahn.one_channel,
    "allen-cahn-two-channels": allen_cahn.two_channels,
    "lognormal": lognormal.run,
}


def scale(text: str) -> float:
    if not 0 < (value := float(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"expected a positive number such as 1e-3, got {text!r}")
    return value


def cell(text: str) -> tuple[str, float]:
    pattern, _, value = text.rpartition("=")
    return pattern, scale(value)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument(
        "--scale", type=scale, help="a share of the paper's runs, in place of the allotted ones"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument(
        "--cell",
        type=cell,
        nargs="+",
        default=[],
        metavar="NAME=S",
        help="another scale for the studies of this name in DIR/stores; * matches any text",
    )
    options = parser.parse_args(arguments)
    lab = Lab(options.out, options.scale, dict(options.cell))
    try:
        for name in options.only:
            EXPERIMENTS[name](lab)
        report.write(lab)
    except KeyboardInterrupt:
        sys.exit("Interrupted. Repeat the command to resume.")
    if unused := lab.scales.keys() - lab.matched:
        sys.exit(f"--cell {min(unused)} matches no study; see the names in {lab.out / 'stores'}.")


if __name__ == "__main__":
    main()
