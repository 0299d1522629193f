"""Arrays that are kept beside a study's runs, in files that are replaced whole or not at all."""

import io
import json
import math
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jams.common.types import Tree
from jams.store.folder import publish
from jams.store.headers import check_header

FORMAT, VERSION = "jams-arrays", 1


def save_arrays(path: Path, facts: dict[str, Any], tree: Tree) -> None:
    """A zip of `facts.json` and of each leaf's bytes. An array of objects must hold `bytes`."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]
    forms = [[leaf.dtype.name, leaf.shape] for leaf in leaves]
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        head = {"format": FORMAT, "version": VERSION, "arrays": forms, "facts": facts}
        archive.writestr("facts.json", json.dumps(head))
        for i, leaf in enumerate(leaves):
            archive.writestr(f"{i}.bin", _encoded(leaf))
    publish(path, data.getvalue(), replace=True)


def load_arrays(path: Path) -> tuple[dict[str, Any], list[np.ndarray]] | None:
    """The facts and the leaves, or None if there is no such file."""
    remedy = "Move it out of the folder and repeat the call, which computes it again."
    try:
        with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as archive:
            head = json.loads(archive.read("facts.json"))
            check_header(head, FORMAT, VERSION, path, "it has another format")
            return head["facts"], [
                _decoded(archive.read(f"{i}.bin"), np.dtype(name), shape)
                for i, (name, shape) in enumerate(head["arrays"])
            ]
    except FileNotFoundError:
        return None
    except (zipfile.BadZipFile, LookupError, ValueError, TypeError, NotImplementedError) as error:
        raise ValueError(f"{path} cannot be read ({error}). {remedy}") from error


def _encoded(array: np.ndarray) -> bytes:
    if not array.dtype.hasobject:
        return array.astype(array.dtype.newbyteorder("<")).tobytes()
    return b"".join([np.array([*map(len, array.flat)], "<i8").tobytes(), *array.flat])


def _decoded(data: bytes, dtype: np.dtype, shape: list[int]) -> np.ndarray:
    if not dtype.hasobject:
        return np.frombuffer(data, dtype).reshape(shape)
    lengths = np.frombuffer(data, "<i8", math.prod(shape))
    ends = lengths.nbytes + np.cumsum(lengths)
    parts = [data[end - n : end] for end, n in zip(ends, lengths, strict=True)]
    return np.array(parts, object).reshape(shape)


def numbered(arrays: dict[str, np.ndarray], name: str) -> list[np.ndarray]:
    return [arrays[f"{name}.{i}"] for i in range(len(arrays)) if f"{name}.{i}" in arrays]
