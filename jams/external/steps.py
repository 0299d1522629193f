"""What the adapters share. It does without JAX, like all else that a worker imports."""

from numbers import Integral
from typing import Any


class AdaptedStep:
    """What an adapter knows of its step.

    Langevin dynamics have a `memory`: the steps in which friction takes the momentum. Learning may
    then use the context `heated(factor)`, `turned(state)` and `shaken(rng, state)`, which do
    as their twins in `dynamics/thermal.py`. No estimate rests on those.
    """

    duration: float | None = None  # Of one step, in `time_unit`, if that is fixed.
    time_unit: str = ""
    memory: float | None = None


def as_steps(n_steps: Any) -> int:
    if isinstance(n_steps, bool) or not isinstance(n_steps, Integral):
        raise TypeError(f"n_steps must be a whole number; got {n_steps!r}.")
    if n_steps < 1:
        raise ValueError(f"n_steps must be at least 1; got {n_steps}.")
    return int(n_steps)
