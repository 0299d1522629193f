"""Loops of a chain's steps outside AMS, such as those of learning, in native code."""

import contextlib
from collections.abc import Callable

from jams.common.types import Tree
from jams.compiler.native import mapping, targets
from jams.compiler.native.code import Unsupported
from jams.engine.native.model import MAX_INSTRUCTIONS
from jams.engine.schedule.profiling import Profile

_FUNCTIONS = 4  # Such a loop holds a step, and a level at a few places.
_LEAST_LANES = 16


def mapped(function: Callable[[Tree], Tree], rows: Tree, profile: Profile) -> Tree | None:
    """`jax.vmap(function)(rows)`, or None if there is no native code for the function."""
    width = max((1 + profile.cheap) * targets.vector_bytes() // 4, _LEAST_LANES)
    with contextlib.suppress(Unsupported):
        return mapping.mapped(function, rows, width, _FUNCTIONS * MAX_INSTRUCTIONS)
    return None
