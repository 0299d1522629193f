"""jams against scalar C and against bare stepping, on one core."""

import argparse
import functools
import json
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import jams
from experiments import tables
from jams._timing import bare_stepping, per_step, race, timed, use_one_core

BASELINE = Path(__file__).with_name("baseline.c")

# The model, its name in C, β, and the runs that take the C program about a second.
MODELS: tuple[tuple[Any, str, float, int], ...] = (
    (jams.models.drift, "DRIFT", 8, 2000),
    (jams.models.allen_cahn, "ALLEN_CAHN", 40, 300),
    (jams.models.bichannel, "BICHANNEL", 8.67, 200),
)


def build(source: Path, model: str, program: Path) -> Path:
    flags = ["-O3", "-march=native", "-ffast-math", f"-DMODEL={model}"]
    subprocess.run(["cc", *flags, source.absolute(), "-o", program, "-lm"], check=True)
    return program


def in_c(program: Path, beta: float, n_runs: int, seed: int) -> float:
    found = json.loads(subprocess.check_output([program, str(beta), str(n_runs)]))
    return 1e9 * found["seconds"] / found["steps"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--also", type=Path, help="another C program with baseline.c's interface")
    parser.add_argument("--all-cores", action="store_true", help="do not pin the process")
    options = parser.parse_args()
    if not options.all_cores:
        use_one_core()
    sources = [BASELINE, *filter(None, [options.also])]

    print(f"Nanoseconds per useful step; n_rep = 100, k = 1, {options.runs:,} runs.")
    names = [source.name for source in sources]
    tables.header(
        "model", "jams", "bare stepping", *names, *(f"speed ÷ {n}" for n in names), "compiling"
    )
    with tempfile.TemporaryDirectory() as folder:
        for model, name, beta, n_runs in MODELS:
            problem = model(beta)
            sample = functools.partial(jams.run, problem=problem, n_rep=100, n_runs=options.runs)
            first_call, engine = timed(functools.partial(per_step, sample))
            second_call, _ = timed(functools.partial(per_step, sample))
            contestants = {"jams": engine, "bare": bare_stepping(problem)}
            for i, source in enumerate(sources):
                program = build(source, name, Path(folder, f"{name}{i}"))
                contestants[f"c{i}"] = functools.partial(in_c, program, beta, n_runs)
            ours, bare, *theirs = race(contestants, options.repeats).values()
            tables.row(
                f"{model.__name__}, β = {beta}",
                *(f"{time:.0f}" for time in (ours, bare, *theirs)),
                *(f"{time / ours:.2f}×" for time in theirs),
                f"{first_call - second_call:.1f} s",
            )


if __name__ == "__main__":
    main()
