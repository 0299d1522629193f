"""Learned coordinates against the paper's, on the two models with two channels.

It resumes from the levels and studies in --out, and writes a table and a figure there.
"""

import argparse
import dataclasses
import functools
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from matplotlib.figure import Figure

import jams
from experiments import quadrature, tables
from jams._timing import race
from jams.analysis.summary import Z_95


class Model(NamedTuple):
    name: str
    problem: Callable[..., jams.Problem]
    exact: Callable[[], quadrature.Plane]
    coordinates: tuple[str, ...]
    n_runs: int
    box: tuple[float, float, float, float]


MODELS = (
    Model(
        "bi-channel",
        functools.partial(jams.models.bichannel, 8.67),
        functools.partial(quadrature.bichannel, 8.67),
        ("abscissa", "from_a"),
        20_000,
        (-1.5, 1.5, -1.0, 2.0),
    ),
    Model(
        "Allen–Cahn",
        functools.partial(jams.models.allen_cahn, 80.0, 0.1),
        functools.partial(quadrature.allen_cahn, 80.0, 0.1),
        ("abscissa", "from_a", "to_b", "magnetization"),
        3000,
        (-1.15, 1.15, -1.15, 1.15),
    ),
)
SEEDS = (0, 1, 2)


def learned(model: Model, seed: int, out: Path) -> jams.LearnedLevel:
    file, problem = out / f"{model.name} {seed}.level", model.problem("abscissa")
    if not file.exists():
        jax.clear_caches()  # Every training then pays for its compilation.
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


def estimates(
    model: Model, exact: quadrature.Plane, out: Path
) -> dict[str, tuple[jams.Problem, jams.analysis.Summary]]:
    problems = {f"learned, seed {seed}": learned(model, seed, out).problem for seed in SEEDS}
    problems |= {name: model.problem(name) for name in model.coordinates}
    if model is MODELS[0]:  # Its tail is heavy with any level, and this shows the floor.
        problems["exact committor"] = with_exact_level(model, exact)
    found = {}
    for name, problem in problems.items():
        label = f"{model.name} {name}"
        key = jax.random.key(zlib.crc32(label.encode()))
        study = jams.study(key, problem, n_rep=100, n_runs=model.n_runs, out=out / label)
        found[name] = problem, study.summary
        print(label, study, sep="\n", flush=True)
    return found


def seconds_per_step(problem: jams.Problem) -> Callable[[int], float]:
    """Through a study, on every core."""
    study = functools.partial(jams.study, problem=problem, n_rep=100, n_runs=1024, pool_size=256)
    study(jax.random.key(0), max_iterations=0)  # Compiles.

    def contestant(seed: int) -> float:
        began = time.perf_counter()
        summary = study(jax.random.key(seed)).summary
        return (time.perf_counter() - began) / (summary.steps_per_run * summary.n_runs)

    return contestant


def table(model: Model, exact: quadrature.Plane, out: Path) -> str:
    found, p = estimates(model, exact, out), exact.p
    # The seeds share one network shape, and the paper's coordinates cost about the same.
    kinds = {"learned": f"learned, seed {SEEDS[0]}", "given": model.coordinates[-1]}
    speed = race({kind: seconds_per_step(found[name][0]) for kind, name in kinds.items()}, 1)
    training = {f"learned, seed {seed}": learned(model, seed, out).seconds for seed in SEEDS}
    rows = []
    for name, (_, summary) in found.items():
        variance = (summary.std_error / p) ** 2 * summary.n_runs
        seconds = summary.steps_per_run * speed["learned" if name in training else "given"]
        with_training = seconds + training.get(name, 0) / summary.n_runs
        rows.append(
            (
                name,
                f"{summary.mean / p:.3f} ± {Z_95 * summary.std_error / p:.3f}",
                f"{variance**0.5:.2f}",
                f"{summary.steps_per_run:,.0f}",
                f"{training[name]:.0f} s" if name in training else "",
                f"{1e3 * variance * seconds:.3g}",
                f"{1e3 * variance * with_training:.3g}",
            )
        )
    title = f"{model.name}, {model.n_runs:,} runs"
    names = ("mean ÷ true", "sd ÷ p", "steps a run", "training", "variance × ms", "with training")
    return tables.markdown((title, *names), rows)


def figure(exact: dict[str, quadrature.Plane], out: Path) -> Figure:
    picture = Figure(figsize=(12, 6), layout="constrained")
    for model, axes in zip(MODELS, picture.subplots(2, 1 + len(SEEDS)), strict=True):
        x, y = np.meshgrid(np.linspace(*model.box[:2], 90), np.linspace(*model.box[2:], 90))
        points = np.stack([x.ravel(), y.ravel()], axis=1)
        panels = {f"{model.name}: quadrature": np.log(exact[model.name].committor(points))}
        for seed in SEEDS:
            level = learned(model, seed, out).problem.level
            panels[f"learned, seed {seed}"] = np.asarray(jax.vmap(level)(points))
        for ax, (title, log_q) in zip(axes, panels.items(), strict=True):
            decades = np.minimum(log_q, 0).reshape(x.shape) / np.log(10)
            filled = ax.contourf(x, y, decades, np.arange(-9, 0.1, 0.5), extend="min")
            ax.set(title=title, xlabel="x", ylabel="y", aspect="equal")
        picture.colorbar(filled, ax=axes, label="log₁₀ of the committor")
    return picture


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    out = parser.parse_args().out
    for model in MODELS:
        for seed in SEEDS:
            learned(model, seed, out)
    exact = {model.name: model.exact() for model in MODELS}
    figure(exact, out).savefig(out / "committors.png", dpi=70)
    text = "\n".join(table(model, exact[model.name], out) for model in MODELS)
    (out / "learning.md").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
