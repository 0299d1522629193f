"""Section 5.1: the estimate depends on neither n_rep nor k."""

import jams
from experiments.paper.lab import COLUMNS, Lab, compared

# By (n_rep, k): the paper's mean and δ at β = 8, then at β = 24.
PAPER = {
    (10, 1): (("3.60e-4", "1e-6"), ("1.20e-10", "3e-11")),
    (50, 1): (("3.596e-4", "4e-7"), ("1.21e-10", "3e-12")),
    (50, 10): (("3.596e-4", "4e-7"), ("1.21e-10", "3e-12")),
    (50, 20): (("3.597e-4", "6e-7"), ("1.21e-10", "3e-12")),
    (100, 1): (("3.597e-4", "3e-7"), ("1.205e-10", "1e-12")),
    (200, 1): (("3.597e-4", "2e-7"), ("1.203e-10", "5e-13")),
}


def study(lab: Lab, beta: float, n_rep: int, k: int) -> jams.Study:
    name, problem = f"drift-beta{beta}-nrep{n_rep}-k{k}", jams.models.drift(beta)
    return lab.study(name, problem, 6e6, 1000, n_rep=n_rep, k=k, chunk=10_000)


def run(lab: Lab) -> None:
    rows: list[tuple[object, ...]] = []
    for i, beta in enumerate((8, 24)):
        problem, true = jams.models.drift(beta), lab.true("drift", beta)
        for (n_rep, k), paper in PAPER.items():
            summary = study(lab, beta, n_rep, k).summary
            rows.append((beta, n_rep, k, *compared(summary, paper[i], true)))
        if beta == 8:
            rows.append((beta, "direct", "", *lab.direct("drift-direct", problem, ("", ""), true)))
    lab.table("drift", ("β", "n_rep", "k", *COLUMNS), rows)
