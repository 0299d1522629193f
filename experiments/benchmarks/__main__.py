"""Every measurement of speed in the manual. A whole run rewrites docs/performance.md's tables.

With names, as in `python -m experiments.benchmarks speed waits`, it only prints those tables.
"""

import platform
import re
import subprocess
import sys
import time
from pathlib import Path

import jax
from llvmlite import binding

from jams.engine import n_cores

PAGE = Path(__file__).parents[2] / "docs/performance.md"
_PLACE = re.compile(r"<!-- bench: (\w+) -->\n.*?<!-- end -->", re.DOTALL)


def names_in(page: str) -> list[str]:
    """The page lists the benchmarks, so none is run whose figures it does not show."""
    return [name for name in _PLACE.findall(page) if name != "machine"]


def filled(page: str, outputs: dict[str, str]) -> str:
    def place(match: re.Match[str]) -> str:
        return f"<!-- bench: {match[1]} -->\n\n{outputs[match[1]].strip()}\n\n<!-- end -->"

    return _PLACE.sub(place, page)


def machine() -> str:
    return (
        f"All tables on this page are from one run of `make bench`, on {n_cores()} cores of a CPU "
        f"that LLVM calls `{binding.get_host_cpu_name()}`, with JAX {jax.__version__} and Python "
        f"{platform.python_version()}."
    )


def measured(name: str) -> str:
    """Its output, which is shown meanwhile. Each benchmark has a fresh process."""
    print(f"\n## {name}", flush=True)
    began, lines = time.monotonic(), []
    command = [sys.executable, "-m", f"experiments.benchmarks.{name}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8") as process:
        for line in process.stdout or ():
            print(line, end="", flush=True)
            lines.append(line)
    if process.returncode:
        sys.exit(f"The benchmark {name} failed, so {PAGE.name} is left as it was.")
    print(f"\nThat took {time.monotonic() - began:.0f} s.", flush=True)
    return "".join(lines)


def main() -> None:
    outputs = {name: measured(name) for name in sys.argv[1:] or names_in(PAGE.read_text("utf-8"))}
    if not sys.argv[1:]:
        PAGE.write_text(filled(PAGE.read_text("utf-8"), outputs | {"machine": machine()}), "utf-8")


if __name__ == "__main__":
    main()
