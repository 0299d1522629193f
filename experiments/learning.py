"""Learned coordinates and tilts against the hand-made coordinates, on one core.

It resumes from the levels and studies in --out, and writes its tables and a figure there.
"""

import argparse
import dataclasses
import functools
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from matplotlib.figure import Figure

import jams
from experiments import quadrature, tables
from experiments.examples.large import hidden_allen_cahn, spectral_field
from jams.cli.stopwatch import per_step, race, timed, use_one_core

SEEDS = range(100, 105)


class Model(NamedTuple):
    """Learning starts from the first coordinate, and is held against the last."""

    name: str
    problem: Callable[[str], jams.Problem]
    p: float | None
    coordinates: tuple[str, ...]
    n_runs: tuple[int, int, int]  # With a coordinate, a learned level and a tilt.
    n_seeds: tuple[int, int]  # That are learned, and that are tilted.
    k: int = 1


_BICHANNEL = functools.partial(jams.models.bichannel, 8.67)
_ALLEN_CAHN = functools.partial(jams.models.allen_cahn, 80.0, 0.1)
_BOTH = ("abscissa", "from_a")
MODELS = (
    Model("bi-channel", _BICHANNEL, 1.6739e-9, _BOTH, (20_000, 3000, 5000), (5, 2)),
    Model("allen-cahn", _ALLEN_CAHN, 7.9048e-9, _BOTH, (2000, 600, 2000), (5, 2)),
    Model(
        "drift",
        lambda _: jams.models.drift(24),
        1.20315e-10,
        ("x",),
        (10_000, 4000, 20_000),
        (5, 1),
    ),
    Model("hidden", hidden_allen_cahn, 7.9048e-9, _BOTH[:1], (500, 200, 600), (1, 1)),
    Model("field", spectral_field, None, ("mean",), (200, 200, 200), (1, 1), k=10),
)


def learned(model: Model, seed: int, out: Path) -> jams.LearnedLevel:
    file, problem = out / f"{model.name} {seed}.level", model.problem(model.coordinates[0])
    if not file.exists():
        level = jams.learn_level(jax.random.key(seed), problem)
        level.save(file)
        print(f"{model.name}, seed {seed}", level, sep="\n", flush=True)
    return jams.load_level(file, problem)


def with_exact_level(model: Model, exact: quadrature.Plane) -> jams.Problem:
    """The committor from quadrature, tabulated. No learned level can expect to do much better."""
    axis = np.linspace(-2.0, 2.0, 321)
    rows = [exact.committor(np.stack(np.broadcast_arrays(x, axis), axis=1)) for x in axis]
    table = jnp.asarray(np.log(np.maximum(rows, 1e-30)))

    def level(state: jax.Array) -> jax.Array:
        return map_coordinates(table, list((state + 2) * 80), order=1, mode="nearest")

    return dataclasses.replace(model.problem("abscissa"), level=level, z_max=np.log(0.25))


def dependability(model: Model, out: Path) -> str:
    """Each seed's level is tried on a few runs, whose median shows a poor one at once."""
    rows = []
    for seed in SEEDS[: model.n_seeds[0]]:
        level = learned(model, seed, out)
        summary = (study := estimate(model, f"seed {seed}, short", level.problem, 100, out)).summary
        p = model.p or summary.mean
        ratios = (np.exp(level.history["predicted_log_p"][-1]), np.median(study.result.p))
        rows.append(
            (seed, *(f"{x / p:.2f}" for x in ratios), len(level.warnings), f"{level.seconds:.0f} s")
        )
    names = ("network's p ÷ true", "median run ÷ true", "warnings", "learning")
    return tables.markdown((f"{model.name}, seed", *names), rows)


def estimate(model: Model, name: str, problem: jams.Problem, n_runs: int, out: Path) -> jams.Study:
    label = f"{model.name} {name}"
    key = jax.random.key(zlib.crc32(label.encode()))
    study = jams.study(key, problem, n_rep=100, k=model.k, n_runs=n_runs, out=out / label)
    print(label, study, sep="\n", flush=True)
    return study


def gains(model: Model, out: Path) -> str:
    cases: dict[str, tuple[jams.Problem, int, float]] = {
        name: (model.problem(name), model.n_runs[0], 0) for name in model.coordinates
    }
    first = learned(model, SEEDS[0], out)  # Only the first seed's time includes compiling.
    cases["learned level"] = (first.problem, model.n_runs[1], first.seconds)
    trials = []
    for seed in SEEDS[: model.n_seeds[1]]:
        seconds, fast = timed(functools.partial(jams.tilted, learned(model, seed, out)))
        print(fast.trials, flush=True)
        trials.append(seconds)
        name = f"seed {seed}: {fast.trials.tried[0].name}"
        cases[name] = (fast, model.n_runs[2], first.seconds + trials[0])
    summaries = {
        name: estimate(model, name, *case[:2], out).summary for name, case in cases.items()
    }

    def contestant(name: str) -> Callable[[int], float]:
        size = min(cases[name][1] // 4, 500)
        sample: Any = functools.partial(jams.run, problem=cases[name][0], n_rep=100, k=model.k)
        return per_step(functools.partial(sample, n_runs=size))

    ns, rival = race({name: contestant(name) for name in cases}, 1), model.coordinates[-1]
    p = model.p or summaries[rival].mean
    variance = {name: (s.std_error / p) ** 2 * s.n_runs for name, s in summaries.items()}
    run_seconds = {name: 1e-9 * ns[name] * s.steps_per_run for name, s in summaries.items()}
    rows = []
    for name, s in summaries.items():
        gain = variance[rival] * run_seconds[rival] / (variance[name] * run_seconds[name])
        pays = cases[name][2] / run_seconds[rival] / (1 - 1 / gain) if gain > 1 else 0
        low, high = (end / p for end in s.skewed_interval)
        rows.append(
            (
                name,
                f"{s.n_runs:,}",
                f"{s.mean / p:.3f} ({low:.3f} to {high:.3f})",
                f"{variance[name] ** 0.5:.3g}",
                f"{float(f'{s.variance_times_cost:.3g}'):,.0f}",
                f"{ns[name]:,.0f}",
                f"{gain:.3g}",
                f"{float(f'{pays:.2g}'):,.0f}" if pays else "",
            )
        )
    names = (
        "runs",
        f"mean ÷ {p:.4g}",
        "sd ÷ p",
        "variance × cost",
        "ns a step",
        "gain",
        "pays after",
    )
    return tables.markdown((model.name, *names), rows)


def figure(out: Path) -> Figure:
    planes = (
        (MODELS[0], quadrature.bichannel(8.67), (-1.5, 1.5), (-1.0, 2.0)),
        (MODELS[1], quadrature.allen_cahn(80.0, 0.1), (-1.15, 1.15), (-1.15, 1.15)),
    )
    picture = Figure(figsize=(12, 6), layout="constrained")
    for (model, exact, *box), axes in zip(planes, picture.subplots(2, 4), strict=True):
        x, y = np.meshgrid(*(np.linspace(*ends, 90) for ends in box))
        points = np.stack([x.ravel(), y.ravel()], axis=1)
        panels = {f"{model.name}: quadrature": np.log(exact.committor(points))}
        for seed in SEEDS[:3]:
            level = learned(model, seed, out).problem.level
            panels[f"learned, seed {seed}"] = np.asarray(jax.vmap(level)(points))
        for ax, (title, log_q) in zip(axes, panels.items(), strict=True):
            decades = np.minimum(log_q, 0).reshape(x.shape) / np.log(10)
            filled = ax.contourf(x, y, decades, np.arange(-9, 0.1, 0.5), extend="min")
            ax.set(title=title, xlabel="x", ylabel="y", aspect="equal")
        picture.colorbar(filled, ax=axes, label="log₁₀ of the committor")
    return picture


def main() -> None:
    names = [*(model.name for model in MODELS), "figure"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    options = parser.parse_args()
    use_one_core()
    for model in (model for model in MODELS if model.name in options.only):
        text = f"{dependability(model, options.out)}\n{gains(model, options.out)}"
        (options.out / f"{model.name}.md").write_text(text, encoding="utf-8")
        print(text, flush=True)
    if "figure" in options.only:
        figure(options.out).savefig(options.out / "committors.png", dpi=110)


if __name__ == "__main__":
    main()
