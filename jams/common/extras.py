"""Optional dependencies."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import a module, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        if (error.name or "").partition(".")[0] != package:
            raise  # The module is installed, but one of its own dependencies is not.
        raise ModuleNotFoundError(
            f'This needs {package}. Install it with: pip install "jams-ams[{extra}]"', name=package
        ) from error
