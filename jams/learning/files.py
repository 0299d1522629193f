"""A learned level as a file; docs/store.md has the format."""

import dataclasses
import functools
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

from jams._version import __version__
from jams.common.arguments import describe
from jams.common.types import Shapes
from jams.engine import Chain
from jams.learning.fitting import parameters
from jams.learning.molecular import MoleculeFeatures
from jams.learning.narrowing import Narrowed, narrowed_at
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
from jams.remote.plain import numbers_in
from jams.store.folder import PathLike

FORMAT, VERSION = "jams-level", 2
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
    if not isinstance(level, LogCommittor):
        raise TypeError("This level was loaded for an external problem. Copy its file instead.")
    molecule = level.features if isinstance(level.features, MoleculeFeatures) else None
    in_a, own_network = contents.problem.in_a, type(level.network) is not Perceptron
    narrowed = isinstance(in_a, Narrowed) and in_a is not contents._given.in_a
    several = not own_network and len(level.network.biases[-1]) > 1  # type: ignore[attr-defined]
    header = {
        "format": FORMAT,
        "version": VERSION if molecule or narrowed or several else 1,
        "jams": __version__,
        "own_features": getattr(level.features, "func", None) is not all_numbers and not molecule,
        "own_network": own_network,
        "z_max": float(np.asarray(contents.problem.z_max)),
        "n_steps": contents.n_steps,
        "seconds": contents.seconds,
        "warnings": contents.warnings,
    }
    header |= {"narrowed": float(in_a.threshold)} if narrowed else {}  # type: ignore[attr-defined]
    arrays: dict[str, Any] = {
        "header": np.array(json.dumps(header)),
        "centre": level.centre,
        "spread": level.spread,
        "scale": level.scale,
        "levels": jax.vmap(level)(contents._examples),
        **{f"history.{name}": contents.history[name] for name in _HISTORY},
    }
    trees = {"network": parameters(level), "states": contents._examples, "molecule": molecule}
    for name, tree in trees.items():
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
    if isinstance(problem, ExternalProblem):
        return _contents(
            header, arrays, _for_workers(header, arrays, problem, features), None, problem
        )
    features = MoleculeFeatures(*tables) if (tables := _numbered(arrays, "molecule")) else features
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
    if not np.allclose(jax.vmap(level)(states), arrays["levels"], atol=0.03 * arrays["scale"]):
        raise mismatch
    learned = dataclasses.replace(problem, level=level, z_max=header["z_max"])
    learned = narrowed_at(learned, header["narrowed"]) if "narrowed" in header else learned
    return _contents(header, arrays, learned, states, problem)


def _for_workers(
    header: Any, arrays: dict[str, NDArray], problem: Problem, features: Any
) -> Problem:
    """The level in NumPy. `features` is then a plain function too."""
    if header["own_network"]:
        raise TypeError(
            "A level with your own network needs JAX, and so no external problem takes it."
        )
    if tables := _numbered(arrays, "molecule"):
        features = functools.partial(levels.molecule_features, np, *tables)
    layers, numbers = _numbered(arrays, "network"), (arrays["centre"], arrays["spread"])
    half = len(layers) // 2
    level = levels.PlainLevel(
        features, layers[:half], layers[half:], *numbers, float(arrays["scale"])
    )
    start = a_start(problem)
    try:
        fits = not tables or np.shape(start.positions) == arrays["states.0"].shape[1:]
        fits &= numbers_in(start if features is None else features(start)).shape == numbers[0].shape
    except (AttributeError, IndexError):
        fits = False
    if not fits:
        raise ValueError("problem has another state than the level was learned on. Pass its twin.")
    parts: dict[str, Any] = {"level": level.__call__, "z_max": header["z_max"]}
    if "narrowed" in header:
        parts["in_a"] = functools.partial(levels.narrowed, problem.in_a, level, header["narrowed"])
        parts["in_b"] = functools.partial(levels.without, problem.in_b, problem.in_a)
    return dataclasses.replace(problem, **parts)


def _contents(
    header: Any, arrays: Any, learned: Problem, states: State, problem: Problem
) -> Contents:
    return Contents(
        learned,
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


def _restore(like: Shapes, values: list[NDArray], skip: int = 0) -> Any:
    """`values` with the structure and dtypes of `like`, or None if the shapes differ."""
    leaves, structure = jax.tree.flatten(like)
    if [leaf.shape for leaf in leaves] != [value.shape[skip:] for value in values]:
        return None
    arrays = [jnp.asarray(x, y.dtype) for x, y in zip(values, leaves, strict=True)]
    return jax.tree.unflatten(structure, arrays)
