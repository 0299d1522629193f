"""The one check of a stored file's format and version."""

from pathlib import Path
from typing import Any


def check_header(header: Any, name: str, version: int, path: Path, otherwise: str) -> None:
    """`version` is the newest that this jams reads. `otherwise` is the error for another format."""
    is_ours = isinstance(header, dict) and header.get("format") == name
    if not is_ours or not isinstance(header.get("version"), int):
        raise ValueError(otherwise)
    if header["version"] > version:
        raise ValueError(
            f"{path} has format version {header['version']}, newer than version {version}, "
            "which this jams reads. Upgrade jams."
        )
