"""Every measurement of speed in the manual, in one run. Each has a fresh process."""

import subprocess
import sys
import time

ON_ONE_CORE = """speed own_models molecule calling growth scaling gradients static reactions
    fast_paths checking"""
ON_ALL_CORES = "waits studies external"

for name in sys.argv[1:] or f"{ON_ONE_CORE} {ON_ALL_CORES}".split():
    print(f"\n## {name}", flush=True)
    began = time.monotonic()
    subprocess.run([sys.executable, "-m", f"experiments.benchmarks.{name}"], check=True)
    print(f"\nThat took {time.monotonic() - began:.0f} s.", flush=True)
