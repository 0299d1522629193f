"""Work that is not finished yet, as named arrays beside a study's runs."""

import re
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jams.common.types import Shapes, Tree
from jams.store.arrays import load_arrays, save_arrays
from jams.store.folder import Store

PREFIX = "_checkpoint-"
# The stored names of the fields that have other names in the code.
_STORED_AS = {
    "parked.window": "parked.wave",
    "parked.n_in_flight": "parked.n_away",
    "parked.run.threshold": "parked.run.bar",
}


def path_of(store: Store, name: str) -> Path:
    return store.path / f"{PREFIX}{name}.zip"


def save_checkpoint(store: Store, path: Path, tree: Tree) -> None:
    save_arrays(path, {"study": store.manifest["study"], "names": _names(tree)}, tree)


def load_checkpoint(store: Store, path: Path, like: Shapes) -> tuple[dict[str, Any], Any] | None:
    """Its facts and its tree. The leaves of `like` are those wanted, but for their first axis."""
    if (found := load_arrays(path)) is None:
        return None
    facts, leaves = found
    if facts.get("study") != store.manifest["study"]:
        raise ValueError(f"{path} belongs to another study. Move it out of the folder.")
    stored = dict(zip(facts["names"], leaves, strict=True))
    for name, leaf in zip(_names(like), jax.tree.leaves(like), strict=True):
        there = stored.get(name)
        if there is None or (there.dtype, there.shape[1:]) != (leaf.dtype, np.shape(leaf)[1:]):
            raise ValueError(
                f"{path} does not fit this call, because it lacks {name}. Repeat the original "
                "call, or move the file out of the folder: its work is then done again."
            )
    return facts, jax.tree.unflatten(jax.tree.structure(like), [stored[n] for n in _names(like)])


def _names(tree: Tree) -> list[str]:
    paths = (path for path, _ in jax.tree.leaves_with_path(tree))
    names = (jax.tree_util.keystr(path, simple=True, separator=".") for path in paths)
    names = (re.sub(r"^suspended\.", "parked.", name) for name in names)
    return [_STORED_AS.get(name, name) for name in names]
