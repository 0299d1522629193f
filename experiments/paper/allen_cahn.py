"""Section 5.3: with one channel the coordinate hardly matters, and with two it does."""

from typing import Any

import jams
from experiments.paper.lab import COLUMNS, Lab, compared, panels

COORDINATES = ("from_a", "to_b", "abscissa", "magnetization")

# The paper's direct Monte Carlo, by β. Its AMS results are given as figures only.
DIRECT = {10: ("2.755e-2", "3e-5"), 20: ("2.062e-3", "7e-6"), 40: ("1.582e-5", "6.3e-7")}


def one_channel(lab: Lab) -> None:
    figure, axes = panels(2, 2)
    rows = []
    for beta, ax in zip((10, 20, 40, 80), axes, strict=True):
        rows += _coordinates(lab, ax, beta, 1, n_rep=100, in_paper=1e6, floor=100)
        ax.set_title(f"γ = 1, β = {beta}")
        if beta in DIRECT:
            name, true = f"allen-cahn-direct-beta{beta}", lab.true("allen_cahn", beta, 1)
            direct = lab.direct(name, jams.models.allen_cahn(beta), DIRECT[beta], true)
            rows.append((beta, "direct", "", *direct))
    lab.table("allen-cahn", ("β", "n_rep", "coordinate", *COLUMNS), rows)
    lab.figure("allen-cahn", figure)


def two_channels(lab: Lab) -> None:
    figure, axes = panels(1, 3)
    rows = []
    for (n_rep, in_paper, floor), ax in zip(
        ((10, 6e6, 500), (100, 1e6, 100), (1000, 1e5, 30)), axes, strict=True
    ):
        rows += _coordinates(lab, ax, 80, 0.1, n_rep=n_rep, in_paper=in_paper, floor=floor)
        ax.set_title(f"γ = 0.1, β = 80, n_rep = {n_rep}")
    lab.table("allen-cahn-two-channels", ("β", "n_rep", "coordinate", *COLUMNS), rows)
    lab.figure("allen-cahn-two-channels", figure)


def _coordinates(
    lab: Lab, ax: Any, beta: float, gamma: float, *, n_rep: int, **size: Any
) -> list[tuple[object, ...]]:
    studies = {
        name: lab.study(
            f"allen-cahn-gamma{gamma}-beta{beta}-nrep{n_rep}-{name}",
            jams.models.allen_cahn(beta, gamma, name),
            n_rep=n_rep,
            **size,
        )
        for name in COORDINATES
    }
    true = lab.true("allen_cahn", beta, gamma)
    jams.plots.running_mean(studies, truth=true, ax=ax)
    return [
        (beta, n_rep, name, *compared(x.summary, ("", ""), true)) for name, x in studies.items()
    ]
