"""Rare events by Adaptive Multilevel Splitting, in JAX.

Describe a Markov chain as a `Problem`, estimate the probability that it reaches
B before A with `run` or `study`, and read the answer with `summarize`.
"""

import importlib.util
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jams._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        """Names are loaded at the first use, so a worker of plain Python never imports JAX."""
        if importlib.util.find_spec(f"jams.{name}") if name.isidentifier() else False:
            return importlib.import_module(f"jams.{name}")
        if not name.startswith("_") or name in ("__all__", "__version__"):
            public = importlib.import_module("jams._public")
            globals().update({x: getattr(public, x) for x in ("__all__", *public.__all__)})
        if name not in globals():
            raise AttributeError(f"module 'jams' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
