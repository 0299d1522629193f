"""`jams bench`: the time for a useful step against a bare one, and which engine was used."""

import contextlib
import functools
import platform
import re
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

import jams
from jams.cli.stopwatch import bare_stepping, per_step, race, timed
from jams.common.arguments import as_count
from jams.engine import draft_plan, engine_and_reason

_RUNS_ON_CPU, _RUNS_ELSEWHERE = 1000, 2**19


def measure(models: Mapping[str, jams.Problem], n_runs: int | None, repeats: int) -> dict[str, Any]:
    if n_runs is None:
        n_runs = _RUNS_ON_CPU if jax.default_backend() == "cpu" else _RUNS_ELSEWHERE
    repeats, found = as_count("--repeats", repeats), {}
    for name, problem in models.items():
        sample = functools.partial(jams.run, problem=problem, n_rep=100, n_runs=n_runs)
        seconds, engine = timed(functools.partial(per_step, sample))
        times = race({"jams_ns": engine, "bare_ns": bare_stepping(problem)}, repeats)
        used = engine_and_reason(draft_plan(problem, n_rep=100), n_runs)
        found[name] = times | {"first_call_seconds": seconds, "engine": used}
    versions = {"jams": jams.__version__, "jax": metadata.version("jax")}
    return {"device": _device(), **versions, "n_runs": n_runs, "repeats": repeats, "models": found}


def as_markdown(found: dict[str, Any]) -> str:
    lines = [
        "{device}; jams {jams}, JAX {jax}; n_rep = 100, k = 1, {n_runs:,} runs in one call; "
        "median of {repeats}.\n".format(**found),
        "| model | ns per useful step | bare step in XLA | bare ÷ useful | first call | engine |",
        "|---|---|---|---|---|---|",
    ]
    for name, row in found["models"].items():
        ours, bare, first = row["jams_ns"], row["bare_ns"], row["first_call_seconds"]
        figures = f"{ours:.3g} | {bare:.3g} | {bare / ours:.2f} | {first:.1f} s"
        lines.append(f"| {name} | {figures} | {row['engine']} |")
    return "\n".join(lines)


def _device() -> str:
    device = jax.local_devices()[0]
    if device.platform != "cpu":
        return device.device_kind
    with contextlib.suppress(OSError):
        if name := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text()):
            return name[1]
    return platform.processor() or platform.machine()
