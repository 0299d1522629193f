"""The settings for each kind of device. None of them changes the distribution of a run."""

from typing import NamedTuple

import jax


class Platform(NamedTuple):
    """The settings for one kind of device.

    Attributes:
        serial: Whether bookkeeping loops over just the runs and lanes that need it. Otherwise it
            treats all at once under a mask, and no loop's length depends on data.
        lanes: The most replicas that are stepped side by side.
        lane_bytes: The most that their states may take.
        pool_bytes: The most that a pool of several runs may take.
        turns: The turns between two checks for finished runs.
        block: The steps in a turn. With None, it adapts to the length of the paths.
        unroll: How many of them are unrolled in their loop.
        kernel: The native kernel's form for it, "lanes" or "threads", if there is one.
    """

    serial: bool
    lanes: int
    lane_bytes: int
    pool_bytes: int
    turns: int
    block: int | None
    unroll: int
    kernel: str | None = None


# Measured: the lanes stay in the second-level cache, and unrolling slows a CPU down.
CPU = Platform(
    True,
    lanes=256,
    lane_bytes=2**17,
    pool_bytes=2**27,
    turns=1,
    block=None,
    unroll=1,
    kernel="lanes",
)

# Not measured on any accelerator. docs/performance.md gives the reasons for these values.
ACCELERATOR = Platform(
    False, lanes=2**18, lane_bytes=2**27, pool_bytes=2**30, turns=8, block=16, unroll=4
)
NVIDIA_GPU = ACCELERATOR._replace(kernel="threads")


def current() -> Platform:
    if jax.default_backend() == "cpu":
        return CPU
    is_nvidia = "cuda" in jax.local_devices()[0].client.platform_version.lower()
    return NVIDIA_GPU if is_nvidia else ACCELERATOR
