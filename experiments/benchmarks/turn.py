"""What one turn launches and moves on a GPU, read from the program that XLA compiles for it.

No GPU is needed: XLA compiles for a description of one. It
takes JAX's CUDA plugin (`pip install "jax[cuda13]"`) and JAX_PLATFORMS=cpu.
"""

import math
import re
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
from jax.experimental import topologies
from jaxtyping import Array

import jams
from experiments import tables
from jams.cli.timing import useful_share
from jams.compiler import cost as arithmetic
from jams.compiler import platforms
from jams.engine import Chain, Point, choose_sizes, make_plan
from jams.engine.kernels.noise import Words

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

# Assumed, not measured: seconds for a launch and for a wait, and half of the peak rates above.
_LAUNCH, _SYNC = 4e-6, 20e-6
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


def useful_steps(problem: jams.Problem) -> float:
    """The steps that a lane takes in an average turn, counted on the CPU with a smaller pool."""
    small = platforms.ACCELERATOR._replace(lanes=128)
    with mock.patch.object(platforms, "current", lambda: small):
        return (small.block or 0) * useful_share(problem, n_rep=100, n_runs=2048)


def main() -> None:
    platforms.current = lambda: platforms.ACCELERATOR
    gpu = topologies.get_topology_desc("one", "cuda", target_config=H100, topology="1x1x1")
    on_gpu = jax.sharding.SingleDeviceSharding(gpu.devices[0])
    key, n_runs = jax.ShapeDtypeStruct((2,), jnp.uint32, sharding=on_gpu), 2**21
    print(f"{n_runs:,} runs. The last column is a prediction, not a measurement.")
    names = ("kernels", "bytes a lane", "host syncs", "useful steps a lane", "memory")
    tables.header("a turn", "lanes", *names, "predicted ns per step")
    for model in (jams.models.drift, jams.models.allen_cahn, jams.models.bichannel):
        problem = model()
        plan = make_plan(problem, n_rep=100)
        sizes = choose_sizes(plan, n_runs, None)
        lanes, turns = sizes.lanes, sizes.turns
        run = jax.jit(lambda key, p=problem: jams.run(key, p, n_rep=100, n_runs=n_runs))
        program = run.lower(key).compile()
        text, memory = program.as_text(), program.memory_analysis()
        if text is None or memory is None:
            raise RuntimeError("This version of JAX does not show its programs.")
        bodies = {body.split()[0]: body for body in text.split("\n\n") if body.strip()}
        (name,) = (name for name, trips in _LOOP.findall(text) if int(trips) == turns)
        turn, useful = cost(bodies, name, lanes), useful_steps(problem)
        operations = lanes * (plan.platform.block or 0) * operations_per_step(plan.chain)
        seconds = turn.kernels * _LAUNCH + _SYNC / turns
        seconds += turn.n_bytes / _BYTES_PER_SECOND + operations / _OPERATIONS_PER_SECOND
        tables.row(
            model.__name__,
            *(f"{n:,}" for n in (lanes, turn.kernels, turn.n_bytes // lanes)),
            f"1/{turns}",
            f"{useful:.1f}",
            f"{memory.temp_size_in_bytes / 2**20:.0f} MiB",
            f"{1e9 * seconds / (lanes * useful):.1f}",
        )


if __name__ == "__main__":
    main()
