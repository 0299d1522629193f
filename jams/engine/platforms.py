"""What suits each kind of device. None of it changes a run's law."""

from typing import NamedTuple

import jax


class Platform(NamedTuple):
    """What suits a kind of device.

    Attributes:
        lanes: Replicas stepped side by side, if their states are small.
        lane_bytes: The most that the lanes' states may take.
        pool_bytes: The most that a pool of several runs may take.
        block: The steps between two rounds of bookkeeping. None lets it follow the paths.
        unroll: How many of a block's steps are written out in one trip of its loop.
        hints: Whether to steer XLA's compiler for CPUs; see `fusing.py`.
    """

    lanes: int
    lane_bytes: int
    pool_bytes: int
    block: int | None
    unroll: int
    hints: bool


# Measured: the lanes and their runs' levels stay in the second-level cache, and
# unrolling slows a CPU down.
CPU = Platform(lanes=512, lane_bytes=2**17, pool_bytes=2**26, block=None, unroll=1, hints=True)

# Not measured on any accelerator. docs/performance.md gives the grounds.
ACCELERATOR = Platform(
    lanes=2**18, lane_bytes=2**27, pool_bytes=2**30, block=16, unroll=4, hints=False
)


def current() -> Platform:
    return CPU if jax.default_backend() == "cpu" else ACCELERATOR
