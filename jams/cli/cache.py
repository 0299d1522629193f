"""Compiled code that outlives a command, so that a repeated one starts at once."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

_MOST_BYTES, _LEAST_SECONDS = 2**28, 0.2
_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(\w+)'")


@contextlib.contextmanager
def compilation_cached(wanted: bool) -> Iterator[None]:
    """Use the cache within this context. If it is damaged or cannot be written, only time is lost.

    If the user has given JAX a cache folder, that one is used, and its size is not limited.
    """
    theirs = jax.config.values["jax_compilation_cache_dir"]
    folder = _own_folder() if wanted and not theirs else None
    settings: dict[str, Any] = {} if wanted else {"jax_enable_compilation_cache": False}
    if folder is not None:
        settings["jax_compilation_cache_dir"] = str(folder)
        settings["jax_compilation_cache_max_size"] = _MOST_BYTES
        settings["jax_persistent_cache_min_compile_time_secs"] = _LEAST_SECONDS
    before, show = {name: getattr(jax.config, name) for name in settings}, warnings.showwarning

    def show_others(message: Any, *details: Any, **more: Any) -> None:
        if not (trouble := _TROUBLE.match(str(message))):
            show(message, *details, **more)
        elif folder is not None and trouble[1] == "reading":
            with contextlib.suppress(OSError):  # JAX would never replace the entry.
                for entry in folder.glob(f"{trouble[2]}-*"):
                    entry.unlink()

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", _TROUBLE.pattern)
            warnings.showwarning = show_others
            _configure(settings)
            yield
    finally:
        _configure(before)


def _configure(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def _own_folder() -> Path | None:
    try:
        folder = platformdirs.user_cache_path("jams", appauthor=False) / "xla"
        # Others must not write here, since its code is executed.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder
