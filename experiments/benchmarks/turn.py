"""A prediction of a whole call's time on a GPU, from the program that XLA compiles for it.

No GPU is needed: XLA compiles for a description of one, and the turns are counted on the CPU. It
takes JAX's CUDA plugin (`pip install "jax[cuda13]"`) and JAX_PLATFORMS=cpu.
"""

import math
import os
import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies
from jaxtyping import Array

import jams
from experiments import tables
from jams.compiler import cost as arithmetic
from jams.compiler import platforms
from jams.engine import Chain, Plan, Point, Sizes, choose_sizes, make_plan
from jams.engine.kernels.noise import Words
from jams.workers.coordinating import Coordinator
from jams.workers.worker import Layout, Worker

H100 = """
    platform_name: "CUDA"  device_description_str: "H100"
    gpu_device_info {
        cuda_compute_capability { major: 9 }
        core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
        device_memory_size: 80000000000  memory_bandwidth: 3350000000000  l2_cache_size: 52428800
        threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
        shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
        shared_memory_per_core: 233472
        registers_per_core_limit: 65536  registers_per_block_limit: 65536
        block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
    }
"""

# Assumed, not measured: seconds for a kernel within a graph, for a graph's launch and for a wait,
# and half of the peak rates above.
_KERNEL_SECONDS, _LAUNCH, _SYNC = 2e-6, 10e-6, 20e-6
_COUNTED_RUNS = 1000
_BYTES_PER_SECOND, _OPERATIONS_PER_SECOND = 3.35e12 / 2, 132 * 128 * 1.98e9 / 2

_SECTOR = 32  # The least that a GPU reads from memory, in bytes.
_KERNEL = re.compile(r"(%\S+) = (.*?) (?:fusion|copy|custom-call|sort)\((.*?)\)")
_LOOP = re.compile(r'body=(%[\w.-]+).*known_trip_count":\{"n":"(\d+)')
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")


class Cost(NamedTuple):
    kernels: int
    n_bytes: int


def n_bytes(shapes: str) -> int:
    return sum(
        int(bits or 8) // 8 * math.prod(int(n) for n in sizes.split(",") if n)
        for bits, sizes in _ARRAY.findall(shapes)
    )


def cost(bodies: dict[str, str], name: str, lanes: int) -> Cost:
    """Of a computation and its loops, if each kernel reads its operands and writes its value.

    A gather or a scatter touches one sector of a large array for each lane.
    """
    shapes = dict(re.findall(r"(%[\w.-]+) = (\S+)", bodies[name]))
    kernels = moved = 0
    for line in bodies[name].splitlines():
        if found := _KERNEL.search(line):
            arrays = [shapes[x] for x in re.findall(r"%[\w.-]+", found[3])] + found[2].split(", ")
            most = _SECTOR * lanes if re.search("gather|scatter", found[1]) else math.inf
            kernels, moved = kernels + 1, moved + int(sum(min(n_bytes(x), most) for x in arrays))
        elif loop := _LOOP.search(line):
            inner, trips = cost(bodies, loop[1], lanes), int(loop[2])
            kernels, moved = kernels + trips * inner.kernels, moved + trips * inner.n_bytes
        elif re.search(r" (while|conditional)\(", line):
            raise RuntimeError(f"A turn waits for its host, which this count omits: {line[:80]}")
    return Cost(kernels, moved)


def operations_per_step(chain: Chain) -> float:
    def step(point: Point, word: Array) -> Any:
        point = chain.move(point, chain.draw(Words(word, word), word.astype(jnp.int32)))
        return point, chain.level(point), chain.place(point)

    return arithmetic.operations(jax.make_jaxpr(step)(chain.point_like, jnp.uint32(0)).jaxpr)


def count_turns(plan: Plan, sizes: Sizes, n_runs: int) -> tuple[float, float]:
    """The turns of a call, and a run's steps. Runs, pool and lanes are scaled down together."""
    scale = 2 ** round(math.log2(max(n_runs / _COUNTED_RUNS, 1)))
    lanes, pool = sizes.lanes // scale, sizes.pool // scale
    small = sizes._replace(lanes=lanes, group=lanes, pool=pool, n_open=pool)
    worker = Worker(jax.random.key(0), Layout(plan, small, 1, pool))
    parts = Coordinator([worker], iter([range(n_runs // scale)])).finish()
    steps = np.concatenate([part.n_steps for _, part in parts])
    return worker.n_steps / lanes / (plan.platform.block or 1), float(steps.mean())


def _graphs_in_a_turn(thunks: str, trips: int) -> int:
    """A turn is the second loop from outside, and its steps the third. Too few kernels in that one
    are launched one by one, which counts as a graph here.
    """
    depths = [len(x) for x in re.findall(r"^( *)\d+: kCommandBuffer", thunks, re.MULTILINE)]
    return depths.count(sorted(set(depths))[2]) + trips


def predicted(problem: jams.Problem, n_runs: int, key: Any) -> list[str]:
    plan = make_plan(problem, n_rep=100)
    sizes = choose_sizes(plan, n_runs, None)
    run = jax.jit(lambda key: jams.run(key, problem, n_rep=100, n_runs=n_runs))
    with tempfile.TemporaryDirectory() as folder:
        program = run.lower(key).compile({"xla_dump_to": folder})
        thunks = max(Path(folder).glob("*thunk_sequence_after*"), key=os.path.getsize).read_text()
    text, memory = program.as_text(), program.memory_analysis()
    if text is None or memory is None:
        raise RuntimeError("This version of JAX does not show its programs.")
    bodies = {body.split()[0]: body for body in text.split("\n\n") if body.strip()}
    (name,) = (name for name, trips in _LOOP.findall(text) if int(trips) == sizes.turns)
    (outer,) = (key for key, body in bodies.items() if f"body={name}" in body)
    turn, cycle = cost(bodies, name, sizes.lanes), cost(bodies, outer, sizes.lanes)
    graphs = _graphs_in_a_turn(thunks, (plan.platform.block or 0) // plan.platform.unroll)

    n_turns, n_steps = count_turns(plan, sizes, n_runs)
    steps = sizes.turns * sizes.lanes * (plan.platform.block or 0)
    seconds = cycle.kernels * _KERNEL_SECONDS + (sizes.turns * graphs + 2) * _LAUNCH + _SYNC
    seconds += cycle.n_bytes / _BYTES_PER_SECOND
    seconds += steps * operations_per_step(plan.chain) / _OPERATIONS_PER_SECOND
    seconds *= n_turns / sizes.turns
    return [
        *(f"{n:,.0f}" for n in (n_runs, sizes.lanes, turn.kernels, graphs, n_turns)),
        f"{memory.temp_size_in_bytes / 2**20:.0f} MiB",
        f"{seconds:.2g}",
        f"{1e9 * seconds / (n_runs * n_steps):.2g}",
    ]


def main() -> None:
    platforms.current = lambda: platforms.ACCELERATOR
    gpu = topologies.get_topology_desc("one", "cuda", target_config=H100, topology="1x1x1")
    on_gpu = jax.sharding.SingleDeviceSharding(gpu.devices[0])
    key = jax.ShapeDtypeStruct((2,), jnp.uint32, sharding=on_gpu)
    print("The last two columns are predictions, not measurements.")
    names = ("runs", "lanes", "kernels a turn", "graphs a turn", "turns", "memory")
    tables.header("model", *names, "predicted seconds", "predicted ns per step")
    for model in (jams.models.drift, jams.models.allen_cahn):
        for n_runs in (1000, 10_000, 1_000_000):
            tables.row(model.__name__, *predicted(model(), n_runs, key))


if __name__ == "__main__":
    main()
