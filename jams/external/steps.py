"""What the adapters share. It does without JAX, like all else that a worker imports."""

from numbers import Integral
from typing import Any


class AdaptedStep:
    """`duration` is how long one step lasts in `time_unit`, if that is fixed."""

    duration: float | None = None
    time_unit: str = ""


def as_steps(n_steps: Any) -> int:
    if isinstance(n_steps, bool) or not isinstance(n_steps, Integral):
        raise TypeError(f"n_steps must be a whole number; got {n_steps!r}.")
    if n_steps < 1:
        raise ValueError(f"n_steps must be at least 1; got {n_steps}.")
    return int(n_steps)
