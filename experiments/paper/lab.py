"""What the experiments share: sizes, stores, true values and the files that they write."""

import dataclasses
import fnmatch
import json
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
from matplotlib.figure import Figure

import jams
from experiments import quadrature, tables
from experiments.paper.allotment import allotted
from jams.analysis import Summary
from jams.analysis.summary import Z_95

COLUMNS = ("N", "ours", "δ", "paper", "paper's δ", "ours ÷ true", "verdict")
_PATHS_PER_RUN = 1000


@dataclasses.dataclass
class Lab:
    out: Path
    scale: float | None  # None stands for the allotted runs.
    scales: dict[str, float]
    matched: set[str] = dataclasses.field(default_factory=set)

    def size(self, name: str, in_paper: float, floor: int) -> int:
        patterns = [pattern for pattern in self.scales if fnmatch.fnmatch(name, pattern)]
        self.matched.update(patterns)
        scale = self.scales[patterns[-1]] if patterns else self.scale
        return allotted(name) if scale is None else max(floor, round(in_paper * scale))

    def key(self, name: str) -> jax.Array:
        """From the name, so that no seed is chosen and the studies are independent."""
        return jax.random.key(zlib.crc32(f"section 5: {name}".encode()))

    def study(
        self, name: str, problem: jams.Problem, in_paper: float, floor: int = 200, **options: Any
    ) -> jams.Study:
        options = {"chunk": max(100, 10**5 // options["n_rep"])} | options
        n_runs = self.size(name, in_paper, floor)
        out = self.out / "stores" / name
        study = jams.study(self.key(name), problem, n_runs=n_runs, out=out, **options)
        if study.stopped_by == "interrupt":
            raise KeyboardInterrupt
        print(f"{name}: {study.n_runs:,} runs, {study.seconds:.0f} s", flush=True)
        return study

    def direct(
        self, name: str, problem: jams.Problem, paper: tuple[str, str], true: float
    ) -> tuple[str, ...]:
        """A row for direct Monte Carlo. The paper has 6e8 paths."""
        rule = jams.rules.FixedLevels([])
        study = self.study(
            name, problem, 6e8 / _PATHS_PER_RUN, 1000, n_rep=_PATHS_PER_RUN, level_rule=rule
        )
        return f"{study.n_runs * _PATHS_PER_RUN:,}", *compared(study.summary, paper, true)[1:]

    def true(self, model: str, *parameters: float) -> float:
        """By quadrature, which can take a while, so the answer is kept."""
        file = self.out / "stores" / f"true-{model}-{'-'.join(map(str, parameters))}.json"
        if not file.exists():
            file.parent.mkdir(parents=True, exist_ok=True)
            p = quadrature.solve(model, *parameters)
            file.with_suffix(".draft").write_text(json.dumps(p))
            file.with_suffix(".draft").replace(file)
        return json.loads(file.read_text())

    def table(self, name: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        (self.out / f"{name}.md").write_text(tables.markdown(columns, rows), encoding="utf-8")

    def figure(self, name: str, figure: Figure, dpi: int = 120) -> None:
        (self.out / "figures").mkdir(parents=True, exist_ok=True)
        figure.savefig(self.out / "figures" / f"{name}.png", dpi=dpi)


def panels(n_rows: int, n_columns: int) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(4.2 * n_columns, 3.5 * n_rows), layout="constrained")
    return figure, list(figure.subplots(n_rows, n_columns, squeeze=False).ravel())


def delta(std_error: float) -> str:
    """The paper's δ is the full width of the 95% interval."""
    return f"{2 * Z_95 * std_error:.1e}"


def compared(summary: Summary, paper: tuple[str, str], true: float) -> tuple[str, ...]:
    """The cells under `COLUMNS`."""
    ours = (f"{summary.n_runs:,}", f"{summary.mean:.3e}", delta(summary.std_error))
    low, high = (end / true for end in summary.skewed_interval)
    return (
        *ours,
        *paper,
        f"{summary.mean / true:.3f} ({low:.3f} to {high:.3f})",
        verdict(summary, true),
    )


def verdict(summary: Summary, true: float) -> str:
    low, high = summary.skewed_interval
    inside, warned = low <= true <= high, ", warned" if summary.warnings else ""
    if not 0.75 * summary.mean < low <= high < 1.25 * summary.mean:
        return f"N too small ({'covers' if inside else 'misses'})"
    return ("agrees" if inside else "misses") + warned
