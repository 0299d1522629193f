"""Loops of a chain's steps outside AMS, such as those of learning, in native code."""

import contextlib
from collections.abc import Callable

from jams.common.types import Tree
from jams.compiler.native import batches, targets
from jams.compiler.native.code import Unsupported
from jams.engine.native.model import MAX_INSTRUCTIONS

_FUNCTIONS = 4  # Such a loop holds a step, and a level at a few places.
_LEAST_LANES = 16


def mapped(function: Callable[[Tree], Tree], rows: Tree, is_short: bool) -> Tree | None:
    """`jax.vmap(function)(rows)`, or None if there is no native code for the function.

    Short code takes two vectors at a time, which hides its latency.
    """
    width = max((1 + is_short) * targets.vector_bytes() // 4, _LEAST_LANES)
    with contextlib.suppress(Unsupported):
        return batches.mapped(function, rows, width, _FUNCTIONS * MAX_INSTRUCTIONS)
    return None
