"""A learned level as a file; docs/store.md has the format."""

import dataclasses
import json
import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jams._arguments import describe
from jams._version import __version__
from jams.engine import Chain
from jams.learning.fitting import parameters
from jams.learning.network import (
    Features,
    LogCommittor,
    Network,
    Perceptron,
    all_numbers,
    untrained,
)
from jams.problem import Problem, State, as_problem
from jams.store.folder import PathLike

FORMAT, VERSION = "jams-level", 1
_HISTORY = ("log_p", "predicted_log_p", "loss", "n_steps")


@dataclasses.dataclass(frozen=True)
class Contents:
    problem: Problem
    history: dict[str, NDArray[np.float64]]
    n_steps: int
    seconds: float
    warnings: tuple[str, ...]
    _examples: State
    _given: Problem


def check_writable(path: PathLike) -> Path:
    """Learning is slow, so the command line asks before it starts."""
    file = _as_path(path)
    if file.exists():
        try:
            _open(file)
        except ValueError as error:
            raise ValueError(
                f"{file} exists and is not a level that this jams reads, so it is not replaced. "
                "Choose another name."
            ) from error
    file.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(file.parent, os.W_OK):
        raise PermissionError(f"Cannot write in {file.parent}. Choose another folder.")
    return file


def write(path: PathLike, contents: Contents) -> None:
    file, level = check_writable(path), contents.problem.level
    assert isinstance(level, LogCommittor)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "jams": __version__,
        "own_features": getattr(level.features, "func", None) is not all_numbers,
        "own_network": type(level.network) is not Perceptron,
        "z_max": float(np.asarray(contents.problem.z_max)),
        "n_steps": contents.n_steps,
        "seconds": contents.seconds,
        "warnings": contents.warnings,
    }
    arrays: dict[str, Any] = {
        "header": np.array(json.dumps(header)),
        "centre": level.centre,
        "spread": level.spread,
        "scale": level.scale,
        "levels": jax.vmap(level)(contents._examples),
        **{f"history.{name}": contents.history[name] for name in _HISTORY},
    }
    for name, tree in (("network", parameters(level)), ("states", contents._examples)):
        for i, leaf in enumerate(map(np.asarray, jax.tree.leaves(tree))):
            # NumPy cannot store bfloat16 and its kin.
            arrays[f"{name}.{i}"] = leaf.astype(np.float32) if leaf.dtype.kind == "V" else leaf
    draft = file.with_name(f".draft-{uuid.uuid4().hex}")
    try:
        with draft.open("xb") as stream:
            np.savez(stream, **arrays)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


def read(
    path: PathLike, problem: Problem, features: Features | None, network: Network | None
) -> Contents:
    file = _as_path(path)
    header, arrays = _open(file)
    for name, given in (("features", features), ("network", network)):
        if header[f"own_{name}"] and given is None:
            raise ValueError(
                f"{file} was learned with your own {name}: pass the same as `{name}` "
                "to jams.load_level."
            )
    state = Chain(as_problem(problem), {}).point_like.state
    states = _restore(state, _numbered(arrays, "states"), skip=1)
    if states is None:
        shapes = [list(x.shape[1:]) for x in _numbered(arrays, "states")]
        raise ValueError(
            f"problem has the state {describe(state)}, but {file} was learned on arrays of "
            f"shapes {shapes}. Pass the problem that it was learned for."
        )
    values = _numbered(arrays, "network")
    if network is None:
        layers = [jnp.asarray(value, float) for value in values]
        network = Perceptron(tuple(layers[: len(layers) // 2]), tuple(layers[len(layers) // 2 :]))
    blank = untrained(jax.random.key(0), state, features, network)
    restored = _restore(parameters(blank), values)
    mismatch = ValueError(
        f"features and network do not give the levels recorded in {file}. "
        "Pass the ones that it was learned with."
    )
    if restored is None or blank.centre.shape != arrays["centre"].shape:
        raise mismatch
    numbers = (jnp.asarray(arrays[name], float) for name in ("centre", "spread", "scale"))
    level = LogCommittor(blank.features, eqx.combine(restored, blank.network), *numbers)
    # The margin is for devices that multiply matrices in half precision.
    if not np.allclose(jax.vmap(level)(states), arrays["levels"], atol=0.03 * arrays["scale"]):
        raise mismatch
    return Contents(
        dataclasses.replace(problem, level=level, z_max=header["z_max"]),
        {name: arrays[f"history.{name}"] for name in _HISTORY},
        header["n_steps"],
        header["seconds"],
        tuple(header["warnings"]),
        states,
        problem,
    )


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the path of a file; got {path!r}.")
    if Path(path).is_dir():
        raise ValueError(f"A learned level is a file, but {path} is a folder. Name a file.")
    return Path(path)


def _open(file: Path) -> tuple[dict[str, Any], dict[str, NDArray]]:
    if not file.exists():
        raise FileNotFoundError(f"There is no learned level at {file}: the file does not exist.")
    foreign = f"{file} is not a learned level, or is damaged. Restore it, or learn it again."
    try:
        with file.open("rb") as stream, np.lib.npyio.NpzFile(stream) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays["header"]))
        known, newer = header["format"] == FORMAT, header["version"] > VERSION
    except (zipfile.BadZipFile, ValueError, KeyError, TypeError, EOFError) as error:
        raise ValueError(foreign) from error
    if known and newer:
        raise ValueError(
            f"{file} has format version {header['version']}, newer than version {VERSION}, "
            "which this jams reads. Upgrade jams."
        )
    needed = {"centre", "spread", "scale", "levels", *(f"history.{name}" for name in _HISTORY)}
    if not known or needed - arrays.keys():
        raise ValueError(foreign)
    return header, arrays


def _numbered(arrays: dict[str, NDArray], name: str) -> list[NDArray]:
    return [arrays[f"{name}.{i}"] for i in range(len(arrays)) if f"{name}.{i}" in arrays]


def _restore(like: Any, values: list[NDArray], skip: int = 0) -> Any:
    """`values` with the structure and dtypes of `like`, or None if the shapes differ."""
    leaves, structure = jax.tree.flatten(like)
    if [leaf.shape for leaf in leaves] != [value.shape[skip:] for value in values]:
        return None
    arrays = [jnp.asarray(x, y.dtype) for x, y in zip(values, leaves, strict=True)]
    return jax.tree.unflatten(structure, arrays)
