"""Every measurement of speed in the manual, in one run. Each has a fresh process."""

import subprocess
import sys
import time

MODULES = (
    "benchmarks.speed",
    "benchmarks.own_models",
    "benchmarks.waits",
    "benchmarks.molecule",
    "benchmarks.calling",
    "benchmarks.growth",
    "benchmarks.scaling",
    "benchmarks.studies",
    "benchmarks.external",
    "benchmarks.fast_paths",
    "benchmarks.gradients",
    "benchmarks.static",
    "benchmarks.checking",
)

for module in MODULES:
    print(f"\n## {module}", flush=True)
    began = time.monotonic()
    subprocess.run([sys.executable, "-m", f"experiments.{module}"], check=True)
    print(f"\nThat took {time.monotonic() - began:.0f} s.", flush=True)
