"""Cutting and joining results, and other pytrees of rows, on the host."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np

Tree = TypeVar("Tree")


def n_rows(tree: Any) -> int:
    return len(jax.tree.leaves(tree)[0])


def rows(tree: Tree, which: Any) -> Tree:
    return jax.tree.map(lambda x: x[which], tree)


def concatenate(trees: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *trees)
