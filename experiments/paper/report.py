"""One page with every table and picture that the experiments have written."""

from experiments.paper.lab import Lab

_OPENING = """# The reproduction's tables

`python -m experiments --out DIR` writes this page. [The paper, reproduced](paper.md) says what
it shows.

N is the number of runs, or of paths for direct Monte Carlo. δ is the full width of the normal 95%
interval, as in the paper. *Ours ÷ true* is followed by the [skewed interval](statistics.md). The
verdict is by that interval, and "N too small" if it reaches beyond ±25%: such a row neither
confirms nor refutes anything. "Warned" is the warning that a few runs carry the mean. A value in
brackets after one of ours is the paper's.
"""
# A heading, and the name of its table and picture.
_PARTS = {
    "Drift": "drift",
    "Drift: the biased versions": "biased",
    "Bi-channel": "bichannel",
    "Bi-channel: what it costs": "bichannel-cost",
    "Bi-channel: the means of the N₀ largest runs and of the rest": "bichannel-extremes",
    "Bi-channel: runs that reach B, by the channels that they took": "bichannel-groups",
    "Bi-channel: the probability of each channel": "bichannel-channels",
    "Allen–Cahn, γ = 1": "allen-cahn",
    "Allen–Cahn, γ = 0.1": "allen-cahn-two-channels",
    "The log-normal limit": "lognormal",
}


def write(lab: Lab) -> None:
    parts = [_OPENING]
    for heading, name in _PARTS.items():
        if (table := lab.out / f"{name}.md").exists():
            parts += [f"## {heading}\n", table.read_text(encoding="utf-8")]
        if (lab.out / "figures" / f"{name}.png").exists():
            parts.append(f"![{heading}](figures/{name}.png)\n")
    (lab.out / "report.md").write_text("\n".join(parts), encoding="utf-8")
