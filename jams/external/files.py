"""A folder's content in memory, including its links, modes and times."""

import os
import stat
from pathlib import Path

# By path: a file's content and whether it may be run, a link's target, or None for a folder.
Files = dict[str, tuple[bytes, bool] | str | None]
Times = dict[str, int]  # The time of each file's last change, in nanoseconds.

_MOST_BYTES = 2**30


def read_files(folder: Path) -> tuple[Files, Times]:
    """A link within the folder stays a link.

    What lies behind any other is copied, so that replicas cannot write to one file.
    """
    files: Files = {}
    times: Times = {}
    root, n_bytes = folder.resolve(), 0
    waiting: list[tuple[Path, tuple[Path, ...]]] = [(path, (root,)) for path in folder.iterdir()]
    while waiting:
        path, above = waiting.pop()
        name, real = path.relative_to(folder).as_posix(), Path(os.path.realpath(path))
        if path.is_symlink() and (real.is_relative_to(root) or not path.exists()):
            inside = real.is_relative_to(root)
            files[name] = os.path.relpath(real, (root / name).parent) if inside else str(real)
            continue
        status = path.stat()
        times[name], n_bytes = status.st_mtime_ns, n_bytes + status.st_size
        if n_bytes > _MOST_BYTES or any(x.is_relative_to(real) for x in above):
            raise ValueError(
                f"{folder} cannot be copied: with {name}, it has over 1 GiB or a link to a folder "
                "that holds it. Keep shared inputs outside it, and name them by their full paths."
            )
        if stat.S_ISDIR(status.st_mode):
            files[name] = None
            waiting += [(inner, (*above, real)) for inner in path.iterdir()]
        elif stat.S_ISREG(status.st_mode):
            files[name] = path.read_bytes(), bool(status.st_mode & stat.S_IXUSR)
        else:
            raise ValueError(f"{path} is a pipe, a socket or a device, which cannot be copied.")
    return dict(sorted(files.items(), key=lambda item: item[0].split("/"))), times


def write_files(files: Files, times: Times, folder: Path) -> None:
    for name, file in files.items():
        if file is None:
            (folder / name).mkdir()
        elif isinstance(file, str):
            (folder / name).symlink_to(file)
        else:
            (folder / name).write_bytes(file[0])
            (folder / name).chmod(0o700 if file[1] else 0o600)
    for name, time in times.items():
        os.utime(folder / name, ns=(time, time))
