"""The folder: its manifest, and parts that appear whole or not at all."""

import bisect
import hashlib
import json
import os
import re
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jams.common.rows import concatenate, n_rows, rows
from jams.result import Result
from jams.store import parts
from jams.store.headers import check_header

FORMAT, VERSION = "jams-study", 1

# Parquet readers skip names that start with an underscore or a dot.
MANIFEST, _DRAFT = "_manifest.json", ".draft-"
_PART = re.compile(r"part-(\d{12})\.parquet")

PathLike = str | os.PathLike[str]


def load(path: PathLike) -> Result:
    """The runs of a stored study, as NumPy arrays.

    Only runs 0, 1, ... up to the first missing one count, so that an unfinished
    study does not favour quick runs. To summarize a study without holding it in
    memory, pass its path to `jams.summarize`.
    """
    return concatenate(list(Store(path).complete_range()))


class Store:
    """An existing study.

    A part is named after its first run and never replaced. It starts at a
    multiple of the chunk size or where another part ends, and never crosses a
    multiple. Parts therefore cannot overlap, however many processes write.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self.manifest = _read_manifest(self.path)
        self.chunk: int = self.manifest["chunk"]
        self._found_at_first = self.firsts()

    @classmethod
    def open_or_create(cls, path: PathLike, description: dict[str, Any]) -> "Store":
        """`description` is the manifest for a new folder.

        The caller compares it with the stored one.
        """
        folder = Path(path)
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"out must be a folder, but {folder} is a file.")
        folder.mkdir(parents=True, exist_ok=True)
        names = [name for name in sorted(os.listdir(folder)) if not name.startswith(".")]
        if not (folder / MANIFEST).exists():
            if names:
                raise ValueError(
                    f"{folder} is not a jams study: it has no {MANIFEST} but holds {names[0]!r}. "
                    "Pass a new or empty folder as out."
                )
            manifest = {"format": FORMAT, "version": VERSION, **description}
            manifest["study"] = _identity(manifest)
            publish(folder / MANIFEST, (json.dumps(manifest, indent=2) + "\n").encode())
        return cls(folder)

    def read(self, first: int) -> Result | None:
        """The part that starts at run `first`, if there is one."""
        path = self._part(first)
        if not path.exists():
            return None
        return parts.read(path, first, self.manifest["study"], self.manifest["observables"])

    def read_range(self, first: int = 0, stop: int | None = None) -> Iterator[Result]:
        """Consecutive parts from `first`, up to `stop` or the first missing run."""
        while (stop is None or first < stop) and (part := self.read(first)) is not None:
            yield part if stop is None else rows(part, slice(stop - first))
            first += n_rows(part)

    def complete_range(self) -> Iterator[Result]:
        """Every part up to the first missing run, with a warning if others lie beyond."""
        n_runs = 0
        for part in self.read_range():
            n_runs += n_rows(part)
            yield part
        if n_runs == 0:
            raise ValueError(f"{self.path} does not hold run 0 yet. Start or resume the study.")
        if beyond := sum(first > n_runs for first in self.firsts()):
            warnings.warn(
                f"{self.path} lacks run {n_runs:,}, so {beyond:,} later parts are left out. "
                "Resume the study, or wait for its other shards.",
                stacklevel=3,
            )

    def write(self, first: int, result: Result) -> None:
        """Add runs that lie within one chunk. Those that another writer has added are skipped."""
        while n_rows(result) > 0:
            # After a damaged part was moved away, a later one of its chunk may still be there.
            following = bisect.bisect_right(self._found_at_first, first)
            stop = min([first + n_rows(result), *self._found_at_first[following : following + 1]])
            data = parts.encode(rows(result, slice(stop - first)), first, self.manifest["study"])
            if not publish(self._part(first), data):
                there = self.read(first)
                stop = first if there is None else first + n_rows(there)
            first, result = stop, rows(result, slice(stop - first, None))

    def firsts(self) -> list[int]:
        """The first run of each part."""
        matches = (_PART.fullmatch(name) for name in os.listdir(self.path))
        return sorted(int(match[1]) for match in matches if match)

    def _part(self, first: int) -> Path:
        return self.path / f"part-{first:012d}.parquet"


def _read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    if not folder.exists():
        raise FileNotFoundError(f"There is no study at {folder}: the folder does not exist.")
    if not path.is_file():
        raise ValueError(f"{folder} is not a jams study: it has no {MANIFEST}.")
    damaged = f"The manifest {path} is damaged or was edited. Restore it from a copy."
    try:
        manifest = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(damaged) from error
    foreign = f"{folder} is not a jams study: {MANIFEST} is of another format."
    check_header(manifest, FORMAT, VERSION, folder, foreign)
    if manifest.get("study") != _identity(manifest):
        raise ValueError(damaged)
    strays = (name for name in os.listdir(folder) if not _PART.fullmatch(name))
    if stray := min((n for n in strays if n.endswith(".parquet") and n[0] not in "._"), default=""):
        raise ValueError(
            f"{folder / stray} is not a part of this study, and other readers would count it. "
            "Move it out of the folder."
        )
    return manifest


def _identity(manifest: dict[str, Any]) -> str:
    content = {name: value for name, value in manifest.items() if name != "study"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def publish(path: Path, data: bytes, *, replace: bool = False) -> bool:
    """Write a file atomically. Returns False if an existing file was left in place."""
    draft = path.with_name(f"{_DRAFT}{uuid.uuid4().hex}")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        return bool(draft.replace(path)) if replace else _link(draft, path)
    except OSError as error:
        raise OSError(
            error.errno,
            f"Cannot write {path}: {error.strerror}. "
            "What was written so far is safe. Remove the cause, and repeat the call to resume.",
        ) from error
    finally:
        draft.unlink(missing_ok=True)


def _link(draft: Path, path: Path) -> bool:
    try:
        os.link(draft, path)
    except FileExistsError:
        return False
    except (OSError, AttributeError, NotImplementedError):
        # This drive has no hard links, as on some cloud drives, and each system reports that
        # differently. A rename is also atomic, but not exclusive. Any other problem will raise its
        # error again there.
        if path.exists():
            return False
        draft.replace(path)
    return True
