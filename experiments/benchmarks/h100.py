"""Whole calls compiled for an H100, on both engines. Nothing is run, so no GPU is needed.

XLA compiles for a description of the device. That takes JAX's CUDA plugin
(`pip install "jax[cuda13]"`), JAX_PLATFORMS=cpu, and `ptxas`.
"""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import topologies

import jams
from experiments import tables
from experiments.engines import on_platform
from jams.cli.stopwatch import timed
from jams.compiler import platforms
from jams.engine import draft_plan
from jams.engine.native.kernel import THREADS, kernel_for
from jams.engine.native.model import form_and_arrays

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

_KERNEL = re.compile(r" (?:fusion|copy|custom-call|sort)\(")


def compiled(problem: jams.Problem, n_runs: int, key: Any) -> list[str]:
    run = jax.jit(lambda key: jams.run(key, problem, n_rep=100, n_runs=n_runs))
    seconds, program = timed(lambda: run.lower(key).compile())
    text, memory = program.as_text(), program.memory_analysis().temp_size_in_bytes
    counts = len(_KERNEL.findall(text)), text.count(" while(")
    return [*map(str, counts), f"{memory / 2**20:,.0f} MiB", f"{seconds:.1f}"]


def registers(problem: jams.Problem) -> str:
    form, _ = form_and_arrays(draft_plan(problem, n_rep=100))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "jams.ptx").write_text(kernel_for(form, THREADS).ptx)
        command = ["ptxas", "--verbose", "-arch=sm_90", "jams.ptx"]
        said = subprocess.check_output(command, cwd=folder, stderr=subprocess.STDOUT, text=True)
    return re.findall(r"Used (\d+) registers", said)[0]


def main() -> None:
    gpu = topologies.get_topology_desc("one", "cuda", target_config=H100, topology="1x1x1")
    on_gpu = jax.sharding.SingleDeviceSharding(gpu.devices[0])
    key = jax.ShapeDtypeStruct((2,), jnp.uint32, sharding=on_gpu)
    names = ("GPU kernels", "loops that launch them", "memory", "compiling, s", "registers")
    tables.header("model", "runs", "engine", *names)
    for model in (jams.models.drift, jams.models.allen_cahn):
        for n_runs in (1000, 1_000_000):
            job = model.__name__, f"{n_runs:,}"
            with on_platform(platforms.NVIDIA_GPU):
                tables.row(*job, "kernel", *compiled(model(), n_runs, key), registers(model()))
            with on_platform(platforms.ACCELERATOR):
                tables.row(*job, "XLA", *compiled(model(), n_runs, key), "")


if __name__ == "__main__":
    main()
