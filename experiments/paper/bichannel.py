"""Section 5.2: the coordinate decides the variance, and a few runs can carry the mean."""

import numpy as np

import jams
from experiments.paper.lab import COLUMNS, Lab, compared, delta, panels
from jams import analysis, models
from jams.analysis.summary import Z_95
from jams.models.plane import bichannel_potential

BETAS, COORDINATES = (8.67, 9.33, 10), ("from_a", "to_b", "abscissa")

# The mean; the means of the largest 1,000 and of the rest; the same for the largest 100.
EXTREMES = {
    (8.67, "from_a"): "1.7e-9 1.3e-6 1.5e-9 4.0e-6 1.6e-9",
    (8.67, "to_b"): "1.3e-9 5.7e-6 4.2e-10 5.2e-5 5.1e-10",
    (8.67, "abscissa"): "1.8e-9 8.0e-6 4.8e-10 6.5e-5 7.3e-10",
    (9.33, "from_a"): "3.2e-10 3.0e-7 2.7e-10 1.0e-6 3.0e-10",
    (9.33, "to_b"): "3.8e-10 1.9e-6 6.4e-11 1.8e-5 8.2e-11",
    (9.33, "abscissa"): "5.2e-10 2.7e-6 7.2e-11 2.5e-5 1.0e-10",
    (10, "from_a"): "6.2e-11 8.9e-8 4.8e-11 4.0e-7 5.6e-11",
    (10, "to_b"): "1.3e-10 7.0e-7 9.1e-12 7.2e-6 1.3e-11",
    (10, "abscissa"): "6.5e-11 3.0e-7 1.0e-11 3.0e-6 1.5e-11",
}

# The share of runs above 0; the shares of the groups upper, mixed and lower; their means.
GROUPS = {
    (8.67, "from_a"): "0.81 0.45 0.03 0.52 2.7e-9 3.0e-9 2.3e-9",
    (8.67, "abscissa"): "0.99 0.0008 0.02 0.98 2.3e-6 5.9e-10 5.5e-10",
    (9.33, "from_a"): "0.72 0.51 0.02 0.47 6.2e-10 6.3e-10 2.5e-10",
    (9.33, "abscissa"): "0.97 0.0005 0.02 0.98 1.0e-6 5.6e-11 9.7e-11",
    (10, "from_a"): "0.62 0.51 0.01 0.48 1.5e-10 1.4e-10 5.2e-11",
    (10, "abscissa"): "0.92 0.0004 0.01 0.99 1.4e-7 1.5e-11 1.8e-11",
}

# The lower channel's probability and δ, then the upper one's.
CHANNELS = {
    (8.67, "from_a"): "5.2e-10 5.1e-11 1.2e-9 4.4e-11",
    (8.67, "abscissa"): "5.4e-10 5.0e-11 1.9e-9 3.5e-9",
    (9.33, "from_a"): "9.1e-11 9.4e-12 2.3e-10 7.5e-12",
    (9.33, "abscissa"): "8.3e-11 7.9e-12 5.2e-10 7.7e-10",
    (10, "from_a"): "1.6e-11 3.0e-12 4.6e-11 1.8e-12",
    (10, "abscissa"): "1.8e-11 2.2e-12 5.0e-11 7.0e-11",
}


def study(lab: Lab, beta: float, name: str, problem: jams.Problem | None = None) -> jams.Study:
    channels = {"upper": models.upper_channel(), "lower": models.lower_channel()}
    problem = models.bichannel(beta, name) if problem is None else problem
    return lab.study(f"bichannel-beta{beta}-{name}", problem, 6e6, n_rep=100, observables=channels)


def run(lab: Lab) -> None:
    studies = {case: study(lab, *case) for case in EXTREMES}
    true = {beta: lab.true("bichannel", beta) for beta in BETAS}

    figure, axes = panels(2, 3)
    for beta, above, below in zip(BETAS, axes[:3], axes[3:], strict=True):
        cases = {name: studies[beta, name] for name in COORDINATES}
        jams.plots.running_mean(cases, truth=true[beta], ax=above).set_title(f"β = {beta}")
        jams.plots.estimates(cases, ax=below)
    lab.figure("bichannel", figure)

    means, costs = [], []
    for beta in BETAS:
        for name in COORDINATES:
            summary, paper = studies[beta, name].summary, EXTREMES[beta, name].split()
            needed = _runs_needed(summary, true[beta], float(paper[3]), CHANNELS.get((beta, name)))
            means.append((beta, name, *compared(summary, (paper[0], ""), true[beta]), needed))
        fast, preparing = _tilted(lab, beta)
        summary = study(lab, beta, "tilted", fast).summary
        needed = _runs_needed(summary, true[beta], 0, None)
        means.append((beta, "tilted", *compared(summary, ("", ""), true[beta]), needed))
        plain = studies[beta, "from_a"].summary
        costs += [
            (beta, "from A, the paper's N", "6,000,000", f"{6e6 * plain.steps_per_run:.1e}", ""),
            (beta, "from A", *_cost(plain, 0)),
            (beta, "tilted, with learning and trials", *_cost(summary, preparing)),
        ]
    lab.table("bichannel", ("β", "coordinate", *COLUMNS, "N for ±20%, at least"), means)
    lab.table("bichannel-cost", ("β", "method", "N", "steps", "half-width"), costs)
    for name, columns, papers, ours in (
        ("extremes", ("N₀", "largest", "rest", "N₀", "largest", "rest"), EXTREMES, _extremes),
        ("groups", ("above 0", *_GROUPS, *(f"mean, {g}" for g in _GROUPS)), GROUPS, _groups),
        ("channels", ("lower", "δ", "upper", "δ"), CHANNELS, _channels),
    ):
        rows = [(*case, *ours(studies[case], paper.split())) for case, paper in papers.items()]
        lab.table(f"bichannel-{name}", ("β", "coordinate", *columns), rows)


def draw_paths(lab: Lab) -> None:
    """The paper chose its two runs. These are chosen from 64 to show the same things."""
    figure, axes = panels(2, 2)
    record = jams.Record(paths=10_000, genealogy=2000)
    for (name, wanted), above, below in zip(
        (("from_a", 6), ("abscissa", 20)), axes[:2], axes[2:], strict=True
    ):
        problem = models.bichannel(6.33, name)
        result = jams.run(lab.key(f"paths-{name}"), problem, n_rep=20, n_runs=64, record=record)
        assert result.paths is not None
        n_in_b = np.sum(result.paths.in_b, axis=1)
        run = int(np.argmin(np.abs(n_in_b - wanted)))
        above.set(xlim=(-1.7, 1.7), ylim=(-1, 2.2))
        jams.plots.paths(result, problem, potential=bichannel_potential, run=run, ax=above)
        above.set_title(f"{name}: {n_in_b[run]} of 20 reach B")
        jams.plots.genealogy(result, run=run, ax=below)
    lab.figure("paths", figure, dpi=200)


_GROUPS = ("upper", "mixed", "lower")


def _tilted(lab: Lab, beta: float) -> tuple[jams.Problem, float]:
    """Learned from the worst coordinate. Also returns the steps that it took to get there."""
    name, problem = f"bichannel-beta{beta}.level", models.bichannel(beta, "abscissa")
    if not (file := lab.out / "stores" / name).exists():
        jams.learn_level(lab.key(name), problem).save(file)
    learned = jams.load_level(file, problem)
    fast = jams.tilted(learned)
    print(fast.trials, flush=True)
    return fast, learned.n_steps + fast.trials.n_steps


def _cost(summary: analysis.Summary, preparing: float) -> tuple[str, ...]:
    steps = preparing + summary.n_runs * summary.steps_per_run
    return f"{summary.n_runs:,}", f"{steps:.1e}", f"±{Z_95 * summary.relative_error:.1%}"


def _runs_needed(summary: analysis.Summary, true: float, largest: float, paper: str | None) -> str:
    """By the largest variance: ours, that of the paper's 100 largest runs, or that of its δ."""
    variances = [summary.n_runs * summary.std_error**2, 100 * largest**2 / 6e6]
    variances += [6e6 * (float(x) / (2 * Z_95)) ** 2 for x in (paper or "").split()[1::2]]
    return f"{float(f'{max(variances) * (Z_95 / 0.2 / true) ** 2:.1g}'):,.0f}"


def _beside(ours: list[str], paper: list[str]) -> list[str]:
    return [f"{x} ({y})" for x, y in zip(ours, paper, strict=True)]


def _extremes(study: jams.Study, paper: list[str]) -> list[str]:
    """N₀ shrinks with N, so that the same share of the runs is set apart."""
    cells = []
    for in_paper, theirs in ((1000, paper[1:3]), (100, paper[3:])):
        n = max(1, round(in_paper * study.n_runs / 6e6))
        ours = [str(n), *(f"{mean:.1e}" for mean in analysis.extremes(study, n))]
        cells += _beside(ours, [str(in_paper), *theirs])
    return cells


def _groups(study: jams.Study, paper: list[str]) -> list[str]:
    found = analysis.channels(study)
    shares = [f"{x:.2g}" for x in (found.nonzero_share, *map(found.share.get, _GROUPS))]
    return _beside(shares + [f"{found.mean[g]:.1e}".replace("nan", "none") for g in _GROUPS], paper)


def _channels(study: jams.Study, paper: list[str]) -> list[str]:
    found = [study.summary.observables[name] for name in ("lower", "upper")]
    return _beside([text for x in found for text in (f"{x.mean:.1e}", delta(x.std_error))], paper)
