"""Rare events by Adaptive Multilevel Splitting, in JAX.

Describe a Markov chain and two sets as a `Problem`. `estimate` gives the probability that the chain
reaches B before A, and `estimate_time` the mean time that it takes to reach B. To choose the
settings yourself, call `run` or `study`, and pass the result to `summarize`.
"""

import importlib.util
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jams._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        """Names load at their first use, so that a plain Python worker never imports JAX."""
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
