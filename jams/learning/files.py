"""A learned level as a file; docs/store.md has the format."""

import dataclasses
import io
import json
import os
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jams._version import __version__
from jams.common.arguments import describe
from jams.common.types import Shapes
from jams.engine import Chain
from jams.learning.basin import narrowed_at, threshold_of
from jams.learning.losses import parameters
from jams.learning.molecular import as_features, tables_of
from jams.learning.network import (
    Features,
    LogCommittor,
    Network,
    Perceptron,
    all_numbers,
    untrained,
)
from jams.problem import ExternalProblem, Problem, State, a_start, as_problem
from jams.remote import levels
from jams.remote.features import MoleculeFeatures, SiteFeatures
from jams.remote.plain import numbers_in
from jams.store.folder import PathLike, publish
from jams.store.headers import check_header

if TYPE_CHECKING:
    from jams.learning.learned import LearnedLevel

FORMAT, VERSION = "jams-level", 3
_HISTORY = ("log_p", "predicted_log_p", "loss", "n_steps")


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


def write(path: PathLike, learned: "LearnedLevel") -> None:
    file, level = check_writable(path), _as_committor(learned.problem.level)
    tables, threshold = tables_of(level.features), threshold_of(learned.problem, learned._given)
    own_network, examples = type(level.network) is not Perceptron, learned._examples
    several = not own_network and len(level.network.biases[-1]) > 1  # type: ignore[attr-defined]
    version = 2 if tables or threshold is not None or several else 1
    by_default = level.features is None or getattr(level.features, "func", None) is all_numbers
    header = {
        "format": FORMAT,
        "version": 3 if examples is None or isinstance(tables, SiteFeatures) else version,
        "jams": __version__,
        "own_features": not (by_default or tables),
        "own_network": own_network,
        "z_max": float(np.asarray(learned.problem.z_max)),
        "n_steps": learned.n_steps,
        "seconds": learned.seconds,
        "warnings": learned.warnings,
    }
    header |= {} if threshold is None else {"narrowed": threshold}
    arrays: dict[str, Any] = {
        "header": np.array(json.dumps(header)),
        "centre": level.centre,
        "spread": level.spread,
        "scale": level.scale,
        "levels": np.zeros(0) if examples is None else jax.vmap(level)(examples),
        **{f"history.{name}": learned.history[name] for name in _HISTORY},
    }
    trees = {"network": parameters(level), "states": examples}
    if tables is not None:
        trees["molecule" if isinstance(tables, MoleculeFeatures) else "site"] = tables[:4]
    for name, tree in trees.items():
        for i, leaf in enumerate(map(np.asarray, jax.tree.leaves(tree))):
            # NumPy cannot store bfloat16 and its kin.
            arrays[f"{name}.{i}"] = leaf.astype(np.float32) if leaf.dtype.kind == "V" else leaf
    np.savez(data := io.BytesIO(), **arrays)
    publish(file, data.getvalue(), replace=True)


def _as_committor(level: Any) -> LogCommittor:
    """An external problem's is a method of a `PlainLevel`."""
    if isinstance(level, LogCommittor):
        return level
    features, weights, biases, *numbers = level.__self__
    return LogCommittor(features, Perceptron(tuple(weights), tuple(biases)), *numbers)


def read(
    path: PathLike, problem: Problem, features: Features | None, network: Network | None
) -> tuple[Any, ...]:
    """The fields of a `LearnedLevel`."""
    file = _as_path(path)
    header, arrays = _open(file)
    for name, given in (("features", features), ("network", network)):
        if header[f"own_{name}"] and given is None:
            raise ValueError(
                f"{file} was learned with your own {name}: pass the same as `{name}` "
                "to jams.load_level."
            )
    is_external = isinstance(as_problem(problem), ExternalProblem)
    if tables := _numbered(arrays, "molecule"):
        features = as_features(MoleculeFeatures(*tables), is_external)
    elif tables := _numbered(arrays, "site"):
        features = as_features(SiteFeatures._make([*tables, problem.level]), is_external)
    learned, states = (_for_workers if is_external else _for_jax)(
        file, header, arrays, problem, features, network
    )
    learned = narrowed_at(learned, header["narrowed"]) if "narrowed" in header else learned
    history = {name: arrays[f"history.{name}"] for name in _HISTORY}
    facts = (header["n_steps"], header["seconds"], tuple(header["warnings"]))
    return learned, history, *facts, states, problem


def _for_jax(
    file: Path, header: Any, arrays: Any, problem: Problem, features: Any, network: Any
) -> tuple[Problem, State]:
    """Also the file's states. It has none if it was learned on an external problem."""
    state = Chain(problem, {}).point_like.state
    states = _restore(state, stored, skip=1) if (stored := _numbered(arrays, "states")) else None
    if stored and states is None:
        shapes = [list(x.shape[1:]) for x in stored]
        raise ValueError(
            f"problem has the state {describe(state)}, but {file} was learned on arrays of "
            f"shapes {shapes}. Pass the problem that it was learned for."
        )
    values = _numbered(arrays, "network")
    if network is None:
        layers = [jnp.asarray(value, float) for value in values]
        network = Perceptron(tuple(layers[: len(layers) // 2]), tuple(layers[len(layers) // 2 :]))
    blank = untrained(np.random.default_rng(0), state, features, network)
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
    margin = 0.03 * arrays["scale"]
    if stored and not np.allclose(jax.vmap(level)(states), arrays["levels"], atol=margin):
        raise mismatch
    return dataclasses.replace(problem, level=level, z_max=header["z_max"]), states


def _for_workers(
    file: Path, header: Any, arrays: Any, problem: Problem, features: Any, network: Any
) -> tuple[Problem, None]:
    """The level in NumPy. `features` is then a plain function too."""
    if header["own_network"]:
        raise TypeError(
            "A level with your own network needs JAX, and so no external problem takes it."
        )
    layers, numbers = _numbered(arrays, "network"), (arrays["centre"], arrays["spread"])
    half = len(layers) // 2
    level = levels.PlainLevel(
        features, layers[:half], layers[half:], *numbers, float(arrays["scale"])
    )
    start = a_start(problem)
    try:
        is_known = "molecule.0" in arrays and "states.0" in arrays
        fits = not is_known or np.shape(start.positions) == arrays["states.0"].shape[1:]
        fits &= numbers_in(start if features is None else features(start)).shape == numbers[0].shape
    except (AttributeError, IndexError):
        fits = False
    if not fits:
        raise ValueError("problem has another state than the level was learned on. Pass its twin.")
    return dataclasses.replace(problem, level=level.__call__, z_max=header["z_max"]), None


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
    except (zipfile.BadZipFile, ValueError, KeyError, TypeError, EOFError) as error:
        raise ValueError(foreign) from error
    check_header(header, FORMAT, VERSION, file, foreign)
    needed = {"centre", "spread", "scale", "levels", *(f"history.{name}" for name in _HISTORY)}
    if needed - arrays.keys():
        raise ValueError(foreign)
    return header, arrays


def _numbered(arrays: dict[str, NDArray], name: str) -> list[NDArray]:
    return [arrays[f"{name}.{i}"] for i in range(len(arrays)) if f"{name}.{i}" in arrays]


def _restore(like: Shapes, values: list[NDArray], skip: int = 0) -> Any:
    """`values` with the structure and dtypes of `like`, or None if the shapes differ."""
    leaves, structure = jax.tree.flatten(like)
    if [leaf.shape for leaf in leaves] != [value.shape[skip:] for value in values]:
        return None
    arrays = [jnp.asarray(x, y.dtype) for x, y in zip(values, leaves, strict=True)]
    return jax.tree.unflatten(structure, arrays)
