"""A learned level as a file; docs/store.md has the format."""

import io
import json
import os
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import NDArray

from jams._version import __version__
from jams.learning.basin import threshold_of
from jams.learning.forms import forms_for
from jams.learning.losses import parameters
from jams.learning.network import (
    Features,
    LogCommittor,
    Network,
    Perceptron,
    all_numbers,
)
from jams.problem import Problem, as_problem
from jams.remote.features import MoleculeFeatures, SiteFeatures
from jams.store.arrays import numbered
from jams.store.folder import PathLike, publish
from jams.store.headers import check_header

if TYPE_CHECKING:
    from jams.learning.learned import LearnedLevel

FORMAT, VERSION = "jams-level", 3
_HISTORY = ("log_p", "predicted_log_p", "loss", "n_steps")


def check_writable(path: PathLike) -> Path:
    """Check that a level can be saved here.

    Learning is slow, so the command line does this first.
    """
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
    tables = forms_for(learned.problem).tables_of(level.features)
    threshold = threshold_of(learned.problem, learned._given)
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
            # NumPy cannot store bfloat16 and similar types.
            arrays[f"{name}.{i}"] = leaf.astype(np.float32) if leaf.dtype.kind == "V" else leaf
    np.savez(data := io.BytesIO(), **arrays)
    publish(file, data.getvalue(), replace=True)


def _as_committor(level: Any) -> LogCommittor:
    """The level as a `LogCommittor`. That of an external problem is a method of a `PlainLevel`."""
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
    forms = forms_for(as_problem(problem))
    if tables := numbered(arrays, "molecule"):
        features = forms.as_features(MoleculeFeatures(*tables))
    elif tables := numbered(arrays, "site"):
        features = forms.as_features(SiteFeatures._make([*tables, problem.level]))
    learned, states = forms.restored(file, header, arrays, problem, features, network)
    learned = forms.narrowed_at(learned, header["narrowed"]) if "narrowed" in header else learned
    history = {name: arrays[f"history.{name}"] for name in _HISTORY}
    facts = (header["n_steps"], header["seconds"], tuple(header["warnings"]))
    return learned, history, *facts, states, problem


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
