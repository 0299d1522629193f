"""A program that is run by a command, and keeps its state in files."""

import os
import shutil
import subprocess
import tempfile
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jams.external.files import Files, Times, read_files, write_files

SEED = "{seed}"
_SHOWN = 2000  # Characters of a failed program's output.
_LARGEST_SEED = 900_000_000  # LAMMPS takes none above it.


class Folder(os.PathLike[str]):
    """A replica's files. Read them as `(state / "name").read_text()`.

    It is sent between processes as the files' contents, and exists on disk only while a worker
    moves that replica.
    """

    always_differs = True

    def __init__(self, files: Files, scratch: str | None, times: Times | None = None) -> None:
        self._files, self._scratch, self._times = files, scratch, times or {}
        self._path: Path | None = None

    @property
    def path(self) -> Path:
        if self._path is None:
            self._path = Path(tempfile.mkdtemp(prefix="jams-replica-", dir=self._scratch))
            weakref.finalize(self, shutil.rmtree, self._path, ignore_errors=True)
            write_files(self._files, self._times, self._path)
            self._files = {}
        return self._path

    def __fspath__(self) -> str:
        return str(self.path)

    def __truediv__(self, name: str) -> Path:
        return self.path / name

    def __reduce__(self) -> tuple[Any, ...]:
        files, times = (self._files, self._times) if self._path is None else read_files(self._path)
        return Folder, (files, self._scratch, times)

    def stands_for(self, revision: int) -> tuple[Any, ...]:
        """See `fingerprints.py`.

        A copy of the start has other modification times, but is the same start.
        """
        return Folder, self.__reduce__()[1][:2]


def from_command(
    command: Sequence[str | os.PathLike[str]],
    start: str | os.PathLike[str],
    *,
    scratch: str | os.PathLike[str] | None = None,
) -> tuple[Callable[[np.random.Generator, Folder], Folder], Folder]:
    """A step that runs a program in a replica's own folder, where it updates its files.

    Args:
        command: The program and its arguments, as a list; they are not passed through a shell.
            `{seed}` in an argument becomes a new number from 1 to 900,000,000 at each step, which
            is also in the environment as `JAMS_SEED`. Give files outside the folder by their full
            paths.
        start: A folder with the files of x0. It is read now, and never changed.
        scratch: Where the replicas' folders are made. Default: the workers' temporary folder.
    """
    if isinstance(command, str | bytes | os.PathLike) or not len(command):
        raise TypeError(
            f'command must be a list such as ["./simulate", "{SEED}"]; got {command!r}.'
        )
    words = [os.fspath(x) if isinstance(x, os.PathLike) else str(x) for x in command]
    for name, folder in (("start", start), ("scratch", scratch)):
        if folder is not None and not os.path.isdir(folder):
            raise ValueError(f"{name} must be a folder that exists; got {folder!r}.")
    files, times = read_files(Path(start))
    if os.sep in words[0] and Path(words[0]).as_posix() not in files:
        words[0] = os.path.abspath(words[0])  # It will run in another folder.
    return _Command(words), Folder(files, (scratch and os.path.abspath(scratch)) or None, times)


class _Command:
    def __init__(self, words: list[str]) -> None:
        self._words = words

    def __call__(self, rng: np.random.Generator, folder: Folder) -> Folder:
        seed = str(rng.integers(1, _LARGEST_SEED, endpoint=True))
        words = [word.replace(SEED, seed) for word in self._words]
        done = subprocess.run(
            words,
            cwd=folder.path,
            env=os.environ | {"JAMS_SEED": seed},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            check=False,
        )
        if done.returncode:
            output = done.stdout.decode(errors="replace")[-_SHOWN:].strip()
            raise RuntimeError(f"{words} ended with status {done.returncode}: {output!r}")
        return folder
