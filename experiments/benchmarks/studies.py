"""What runs gain from a second core, and what storing costs in time and memory. Linux only."""

import argparse
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time

import jax

import jams
from experiments import tables
from jams.cli.stopwatch import timed
from jams.store.folder import Store


def measure(n_rep: int, n_runs: int, stored: bool, *groups: list[int]) -> dict[str, float]:
    """A study in a process of its own for each group of cores, all at once. Returns the mean."""
    command = [sys.executable, "-m", __spec__.name, "--job"]
    jobs = [json.dumps([cores, n_rep, n_runs // len(groups), stored]) for cores in groups]
    processes = [subprocess.Popen([*command, job], stdout=subprocess.PIPE) for job in jobs]
    found = [json.loads(process.communicate()[0]) for process in processes]
    return {name: statistics.mean(x[name] for x in found) for name in found[0]}


def do_job(cores: list[int], n_rep: int, n_runs: int, stored: bool) -> dict[str, float]:
    os.sched_setaffinity(0, cores)
    key, problem = jax.random.key(0), jams.models.drift(8)
    jams.study(key, problem, n_rep=n_rep, n_runs=n_runs, max_time=1e-9)  # Compiles.
    with tempfile.TemporaryDirectory() as out, tempfile.TemporaryDirectory() as again:
        study = jams.study(key, problem, n_rep=n_rep, n_runs=n_runs, out=out if stored else None)
        writing = 0.0
        if stored:
            jams.summarize(out)
            # Noise would swamp the difference between two studies, so time the writes alone.
            source = Store(out)
            copy = Store.open_or_create(again, source.manifest)
            for first, part in zip(source.firsts(), source.read_range(), strict=True):
                began = time.perf_counter()
                copy.write(first, part)
                writing += time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    plain = 0.0
    if not stored:
        jams.run(key, problem, n_rep=n_rep, n_runs=1000)
        plain = timed(lambda: jams.run(key, problem, n_rep=n_rep, n_runs=n_runs))[0]
    return {"seconds": study.seconds, "writing": writing, "peak": peak, "run": plain}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--job", help=argparse.SUPPRESS)
    if job := parser.parse_args().job:
        print(json.dumps(do_job(*json.loads(job))))
        return

    a, b = sorted(os.sched_getaffinity(0))[:2]
    settings = {
        "one core": (False, [[a]]),
        "two cores": (False, [[a, b]]),
        "two cores, stored": (True, [[a, b]]),
        "two processes with half the runs each": (False, [[a], [b]]),
    }
    laps = [
        [measure(100, 50_000, stored, *groups) for stored, groups in settings.values()]
        for _ in range(3)
    ]
    tables.header("drift, n_rep = 100, 50,000 runs", "seconds", "speed ÷ first row", "writing")
    one_core = statistics.median(lap[0]["seconds"] for lap in laps)
    for name, found in zip(settings, zip(*laps, strict=True), strict=True):
        seconds, writing = (statistics.median(x[k] for x in found) for k in ("seconds", "writing"))
        tables.row(name, f"{seconds:.1f}", f"{one_core / seconds:.2f}×", f"{writing / seconds:.1%}")

    one, two = (statistics.median(lap[i]["run"] for lap in laps) for i in (0, 1))
    print(f"\n`jams.run` is {one / two:.2f} times as fast on two cores as on one.")

    tables.header("drift, n_rep = 2, stored and summarized", "seconds", "peak memory", "writing")
    for n_runs in (10**6, 10**7):
        x = measure(2, n_runs, True, [a, b])
        share = f"{x['writing'] / x['seconds']:.1%}"
        tables.row(f"{n_runs:,} runs", f"{x['seconds']:.1f}", f"{x['peak']:.0f} MiB", share)


if __name__ == "__main__":
    main()
