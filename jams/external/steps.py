"""What the adapters share. Like everything that a worker imports, it does not import JAX."""

from numbers import Integral
from typing import Any


class AdaptedStep:
    """What an adapter knows about its step.

    Langevin dynamics have a `memory`, which is the number of steps in which friction damps the
    momentum. Learning may then use the context `heated(factor)`, and the methods `turned(state)`
    and `shaken(rng, state)`. They work like the functions in `dynamics/thermal.py`, and no estimate
    depends on them.
    """

    duration: float | None = None  # The length of one step, in `time_unit`, if it is fixed.
    time_unit: str = ""
    memory: float | None = None


def as_steps(n_steps: Any) -> int:
    if isinstance(n_steps, bool) or not isinstance(n_steps, Integral):
        raise TypeError(f"n_steps must be a whole number; got {n_steps!r}.")
    if n_steps < 1:
        raise ValueError(f"n_steps must be at least 1; got {n_steps}.")
    return int(n_steps)
