"""jams against scalar C, bare stepping and, if asked, path buffers and pyREVS, on one core."""

import argparse
import functools
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jams
from experiments import tables
from experiments.benchmarks import buffers
from jams.cli.stopwatch import bare_stepping, per_step, race, timed, use_one_core

BASELINE = Path(__file__).with_name("baseline.c")

# The model, its name in C, β, the runs that take the C program about a second,
# and a length of buffer that few paths pass.
MODELS: tuple[tuple[Any, str, float, int, int], ...] = (
    (jams.models.drift, "DRIFT", 8, 2000, 128),
    (jams.models.allen_cahn, "ALLEN_CAHN", 40, 300, 1024),
    (jams.models.bichannel, "BICHANNEL", 8.67, 200, 4096),
)


def build(source: Path, model: str, program: Path) -> Path:
    flags = ["-O3", "-march=native", "-ffast-math", f"-DMODEL={model}"]
    subprocess.run(["cc", *flags, source.absolute(), "-o", program, "-lm"], check=True)
    return program


def outside(command: list[Any], seed: int) -> float:
    """Time a program that reports as baseline.c does. What it found goes to stderr."""
    found = json.loads(subprocess.check_output(list(map(str, command))).splitlines()[-1])
    if seed == 0:
        print(Path(command[-3]).name, found, file=sys.stderr)
    return 1e9 * found["seconds"] / found["steps"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=4000)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--also", type=Path, help="another C program with baseline.c's interface")
    parser.add_argument("--all-cores", action="store_true", help="do not pin the process")
    parser.add_argument("--buffers", action="store_true", help="add stored paths under vmap")
    parser.add_argument("--pyrevs", metavar="PYTHON", help="an interpreter that has pyREVS")
    options = parser.parse_args()
    if not options.all_cores:
        use_one_core()
    sources = [BASELINE, *filter(None, [options.also])]

    times, compiling = {}, []
    with tempfile.TemporaryDirectory() as folder:
        for model, name, beta, n_runs, length in MODELS:
            problem = model(beta)
            sample = functools.partial(jams.run, problem=problem, n_rep=100, n_runs=options.runs)
            first_call, engine = timed(functools.partial(per_step, sample))
            second_call, _ = timed(functools.partial(per_step, sample))
            contestants = {"jams": engine, "bare stepping": bare_stepping(problem)}
            for i, source in enumerate(sources):
                program = build(source, name, Path(folder, f"{source.stem}-{name}-{i}"))
                label = source.name if i else "scalar C"
                contestants[label] = functools.partial(outside, [program, beta, n_runs])
            slow = {}
            if options.buffers:
                slow["path buffers"] = buffers.contestant(problem, length, n_runs=8)
            if options.pyrevs:
                command = [options.pyrevs, BASELINE.with_name("with_pyrevs.py"), name, beta]
                slow["pyREVS"] = functools.partial(outside, command)
            title = f"{model.__name__}, β = {beta}"
            times[title] = race(contestants, options.repeats) | race(slow, 1)
            compiling.append(f"{first_call - second_call:.1f} s")
    tables.against_first_row(f"{options.runs:,} runs: ns per step (÷ jams)", times)
    tables.row("compiling jams", *compiling)


if __name__ == "__main__":
    main()
