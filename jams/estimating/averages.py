"""`jams.estimate_average`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import ArrayLike, PRNGKeyArray

from jams.analysis.tables import Rows, with_error
from jams.backends.choice import refuse_tracing
from jams.common.arguments import INT32_MAX, as_count, as_function, as_key, as_scalar
from jams.common.progress import Progress
from jams.dynamics.jumps import Jumps
from jams.dynamics.thermal import innermost
from jams.engine import MAX_PATH_LENGTH, Chain
from jams.estimating.answers import Answer
from jams.estimating.probability import estimate
from jams.learning.network import Features
from jams.problem import Problem, State
from jams.questions.averages import Averaged, Window, averaging
from jams.questions.deadlines import check_clock
from jams.questions.time_units import MODEL_TIME, timing_of

_TAG = int.from_bytes(b"mean")  # Gives the plain paths other noise than any run has.


@dataclasses.dataclass(frozen=True, repr=False)
class AverageAnswer(Answer):
    """The result of `jams.estimate_average`.

    The attributes that are not listed are those of `Answer`.

    Attributes:
        p: The probability that the mean over the window is above the threshold.
        return_time: The window's length divided by p. If windows follow one another without overlap
            in a stationary chain, that is the mean time from one such window to the next.
        return_interval: Its 95% interval.
        unit: The unit of the time, such as "steps".
        problem: Its state has the fields `x`, `total` and `n_steps`: the chain's own state, the sum
            of the observable minus its usual value, and the steps so far.
    """

    return_time: float
    return_interval: tuple[float, float]
    unit: str

    def _rows(self) -> Rows:
        low, high = self.return_interval
        return [
            *super()._rows(),
            ("return time", with_error(f"{self.return_time:.5g} {self.unit}", self.relative_error)),
            ("its 95% interval", f"[{low:.5g}, {high:.5g}]"),
        ]


def estimate_average(
    key: PRNGKeyArray,
    step: Callable[[PRNGKeyArray, State], State],
    x0: State | Callable[[PRNGKeyArray], State],
    observable: Callable[[State], ArrayLike],
    *,
    threshold: float,
    n_steps: int | None = None,
    time: float | None = None,
    spin_up: float = 0,
    dt: float | None = None,
    features: Features | None = None,
    **options: Any,
) -> AverageAnswer:
    """Estimate the probability that a time average exceeds a threshold, and its return time.

    Args:
        key: A JAX random key.
        step: One transition, `step(key, x) -> x`.
        x0: The start: a state, or a function `key -> state`.
        observable: `x -> scalar`. For a mean below a threshold, negate it and the threshold.
        threshold: The mean must be above it.
        n_steps: The length of the window. The mean is over the states that these steps reach.
        time: The length of the window in place of `n_steps`, for a jump process with the state `(x,
            time)`. Each state then counts for as long as it lasts.
        spin_up: The steps before the window, in which the chain forgets x0. With `time`, it is the
            reading of the clock at which the window begins.
        dt: How long a step lasts. Default: that of a step from `jams.dynamics`, or else 1.
        features: `x -> array`, the numbers on which a learned level depends, besides the sum and
            the time.
        **options: Those of `jams.estimate`, such as `target_error`, `max_time` and `out`.
    """
    observable = as_function("observable", observable, "x -> scalar")
    chain = Problem(step, x0, _nothing, _never, _never)
    refuse_tracing(key, chain)
    window, duration, unit = _window(chain, n_steps, time, spin_up, dt)
    limit = options.get("max_path_length", MAX_PATH_LENGTH)
    if not window.by_clock and "max_path_length" not in options:
        limit = options["max_path_length"] = max(limit, int(window.end))
    threshold = float(as_scalar("threshold", threshold))
    with Progress("plain paths", show=options.get("progress")):
        plain_key = jax.random.fold_in(as_key(key), _TAG)
        problem = averaging(plain_key, chain, observable, threshold, window, limit)
    if features is not None:
        features = Partial(_with_sum, as_function("features", features, "x -> array"), window)
    answer = estimate(key, problem, features=features, **options)
    with np.errstate(over="ignore"):
        value, high, low = map(
            float, duration * np.exp(-np.array([answer.log_p, *answer._log_interval]))
        )
    return AverageAnswer(**vars(answer), return_time=value, return_interval=(low, high), unit=unit)


def _window(
    chain: Problem, n_steps: Any, time: Any, spin_up: Any, dt: Any
) -> tuple[Window, float, str]:
    """The window, its duration, and the unit of that duration."""
    if (n_steps is None) == (time is None):
        raise TypeError("Pass n_steps, or time for a jump process, and not both.")
    if time is not None:
        if dt is not None:
            raise TypeError("dt is for a window of n_steps. With time, leave it out.")
        check_clock(Chain(chain, {}).point_like.state)
        length = float(as_scalar("time", time, positive=True))
        start = float(as_scalar("spin_up", spin_up))
        if not callable(chain.x0) and chain.x0[1] > start:
            raise ValueError(
                f"spin_up is the time at which the window begins, {start:g}, but x0 is at the "
                f"time {chain.x0[1]:g} already. Raise spin_up, or start the clock at 0."
            )
        real = jnp.result_type(float).type
        return Window(real(start), real(length), True), length, MODEL_TIME
    if isinstance(innermost(chain.step), Jumps):
        raise TypeError(
            "step is a jump process, whose states last for different times, so a mean over "
            "n_steps would not be a time average. Pass time instead."
        )
    most = INT32_MAX // 2
    steps = (
        as_count("spin_up", spin_up, least=0, most=most),
        as_count("n_steps", n_steps, most=most),
    )
    _, dt, unit = timing_of(chain, None if dt is None else as_scalar("dt", dt, positive=True))
    return Window(np.int32(steps[0]), np.int32(steps[1]), False), steps[1] * dt, unit


def _with_sum(features: Features, window: Window, state: Averaged) -> Any:
    return features(state.x), state.total, window.now(state)


def _nothing(x: State) -> float:
    return 0.0


def _never(x: State) -> bool:
    return False
