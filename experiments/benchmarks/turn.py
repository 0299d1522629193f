"""What one turn launches and moves under the settings for accelerators.

The counts are read from the program that XLA compiles for this machine's device.
Another backend fuses differently, so from a CPU they are a guide and no more.
"""

import math
import re

import jax

import jams
from experiments import tables
from jams.engine import tuning
from jams.engine.plan import make_plan
from jams.engine.prepare import prepare

_KERNEL = re.compile(r"= (\S+) (?:fusion|copy|dot|reduce|reduce-window|scatter|gather)\((.*?)\)")
_ARRAY = re.compile(r"(pred|[a-z]+(\d+))\[([\d,]*)\]")


def n_bytes(shapes: str) -> int:
    return sum(
        int(bits or 8) // 8 * math.prod(int(n) for n in sizes.split(",") if n)
        for _, bits, sizes in _ARRAY.findall(shapes)
    )


def cost(bodies: dict[str, str], name: str, lanes: int) -> tuple[int, int]:
    """Kernels and bytes of one computation, with the loops of known length in it."""
    shapes = dict(re.findall(r"(%[\w.-]+) = (\S+)", bodies[name]))
    kernels = moved = 0
    for line in bodies[name].splitlines():
        if found := _KERNEL.search(line):
            sizes = [n_bytes(shapes.get(x, "")) for x in re.findall(r"%[\w.-]+", found[2])]
            sizes.append(n_bytes(found[1]))
            if re.search(r'op_name="[^"]*(scatter|gather)"', line):
                sizes = [min(size, 32 * lanes) for size in sizes]  # A 32-byte sector to a lane.
            kernels, moved = kernels + 1, moved + sum(sizes)
        elif loop := re.search(r'body=(%[\w.-]+).*known_trip_count":{"n":"(\d+)', line):
            inner = cost(bodies, loop[1], lanes)
            kernels, moved = kernels + int(loop[2]) * inner[0], moved + int(loop[2]) * inner[1]
    return kernels, moved


def main() -> None:
    tuning.current_platform = lambda: tuning.ACCELERATOR
    n_runs = tuning.ACCELERATOR.lanes * 8
    tables.header("model", "lanes", "kernels a turn", "bytes a lane and turn", "turns a host sync")
    for model in (jams.models.drift, jams.models.bichannel):
        problem = model()
        sizes = prepare(make_plan(problem, n_rep=100), n_runs, None).tuning
        run = jax.jit(lambda key, p=problem: jams.run(key, p, n_rep=100, n_runs=n_runs))
        text = run.lower(jax.random.key(0)).compile().as_text() or ""
        bodies = {body.split()[0]: body for body in text.split("\n\n") if body.strip()}
        loops = re.findall(rf'body=(%[\w.-]+).*known_trip_count":{{"n":"{sizes.turns}"', text)
        kernels, moved = max(cost(bodies, name, sizes.pool) for name in loops)
        tables.row(model.__name__, f"{sizes.pool:,}", kernels, moved // sizes.pool, sizes.turns)


if __name__ == "__main__":
    main()
