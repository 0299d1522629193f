"""A mean over a window of time. A chain together with its running sum is a Markov chain again."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jams.engine import Chain, GaussianStep, Place, Plan, compiled, draft_plan, mapped, noise
from jams.problem import Problem, State, StepObject
from jams.questions.deadlines import ending_at

# This many plain paths give the observable's usual mean accurately enough to subtract it.
_PATHS = 64


class Averaged(NamedTuple):
    """The state of the problem."""

    x: State
    total: ArrayLike  # The sum of the observable minus its usual value, over the window so far.
    n_steps: ArrayLike | None  # The steps so far. A jump process has its own clock instead.


class Window(eqx.Module):
    """In steps or, if `by_clock`, on the clock of a state `(x, time)`."""

    start: ArrayLike
    length: ArrayLike
    by_clock: bool = eqx.field(static=True)

    def now(self, state: Averaged) -> Array:
        return jnp.asarray(state.x[1] if self.by_clock else state.n_steps)

    def elapsed(self, state: Averaged) -> Array:
        return jnp.clip(self.now(state), self.start, self.end)

    @property
    def end(self) -> Any:
        return self.start + self.length


def averaging(
    key: PRNGKeyArray,
    chain: Problem,
    observable: Callable[[State], ArrayLike],
    threshold: float,
    window: Window,
    max_path_length: int,
) -> Problem:
    """The problem whose B is a mean above `threshold`. Of `chain`, the step and x0 count.

    The sum is counted from the observable's usual value, which a few plain paths show. Otherwise
    it would mostly measure the time, and be of no use as a level or to a network.
    """
    Chain(chain, {}).scalar("observable", observable)
    plain = _problem(chain, observable, threshold, window, 0.0)
    plan = draft_plan(plain, n_rep=2, max_path_length=max_path_length)
    usual = np.mean(_final_totals(plan, key), dtype=float) / float(np.asarray(window.length))
    if not math.isfinite(usual):
        raise ValueError("observable was NaN or infinite on a plain path. Check it, and step.")
    # With few binary digits, a sum of whole numbers stays exact, and so does a tie.
    unit = 2.0 ** math.floor(math.log2(abs(threshold - usual) or 1) - 4)
    return _problem(chain, observable, threshold, window, unit * round(usual / unit))


def _problem(
    chain: Problem, observable: Any, threshold: float, window: Window, usual: float
) -> Problem:
    step = ending_at(chain.step, window.end) if window.by_clock else chain.step
    kind = _Gaussian if isinstance(step, GaussianStep) else _Keyed
    real, x0 = jnp.result_type(float), chain.x0
    needed = np.asarray(float(np.asarray(window.length)) * (threshold - usual), real)
    return Problem(
        step=kind(step, observable, np.asarray(usual, real), window),
        x0=Partial(_drawn_start, x0, window) if callable(x0) else _start(x0, window),
        level=_total,
        in_a=Partial(_ends_below, window, needed),
        in_b=Partial(_ends_above, window, needed),
    )


class _Summing(StepObject):
    step: Any
    observable: Callable[[State], ArrayLike]
    usual: ArrayLike
    window: Window

    def after(self, state: Averaged, x: State) -> Averaged:
        """A jump's state counts for as long as it lasts, and any other as it is reached."""
        window = self.window
        following = Averaged(x, state.total, None if window.by_clock else window.now(state) + 1)
        value = jnp.asarray(self.observable(state.x if window.by_clock else x)).astype(float)
        span = (window.elapsed(following) - window.elapsed(state)).astype(float)
        added = jnp.where(span > 0, span * (value - self.usual), 0)
        return following._replace(total=state.total + added)


class _Keyed(_Summing):
    def __call__(self, key: PRNGKeyArray, state: Averaged) -> Averaged:
        return self.after(state, self.step(key, state.x))


class _Gaussian(_Summing, GaussianStep):
    def noise_like(self, x: Averaged) -> PyTree[jax.ShapeDtypeStruct]:
        return self.step.noise_like(x.x)

    def apply(self, x: Averaged, normals: PyTree[Array]) -> Averaged:
        return self.after(x, self.step.apply(x.x, normals))


def _start(x: State, window: Window) -> Averaged:
    return Averaged(x, jnp.zeros((), float), None if window.by_clock else np.int32(0))


def _drawn_start(x0: Callable[..., State], window: Window, key: PRNGKeyArray) -> Averaged:
    return _start(x0(key), window)


def _total(state: Averaged) -> ArrayLike:
    return state.total


def _ends_above(window: Window, needed: Array, state: Averaged) -> Array:
    return (window.now(state) >= window.end) & (state.total > needed)


def _ends_below(window: Window, needed: Array, state: Averaged) -> Array:
    return (window.now(state) >= window.end) & ~(state.total > needed)


@compiled
def _final_totals(plan: Plan, key: PRNGKeyArray) -> Array:
    markov = plan.chain

    def total(key: noise.Words) -> Array:
        def goes_on(carry: Any) -> Array:
            return (markov.place(carry[0]) == Place.BETWEEN) & (carry[1] < plan.max_path_length)

        def step(carry: Any) -> Any:
            return markov.move(carry[0], markov.draw(key, carry[1])), carry[1] + 1

        start = markov.start(noise.hashed(key, -1, 0))
        return lax.while_loop(goes_on, step, (start, jnp.int32(0)))[0].state.total

    return mapped(plan, total, noise.hashed(noise.words_of(key), jnp.arange(_PATHS), 0), _PATHS)
