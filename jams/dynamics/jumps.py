"""Jump processes in continuous time."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jams.common.arguments import as_function, as_scalar, describe
from jams.compiler import log_uniform, offset_of
from jams.dynamics.shared import Step
from jams.engine import UNBOUNDED_TIME, JumpStep, tick
from jams.gradients.densities import HasDensity, Transition, moving_like, pinned
from jams.problem import State

_SLACK = 1 + 1e-5  # Rates that add up to their bound may round to a little more.

# If a tilt raises the total rate by at least this factor, this share of the waits is not tilted.
_HURRIED, _UNHURRIED = 1.5, 1 / 32


def gillespie(rates: Callable[..., ArrayLike], changes: Any, *, bound: Any = None) -> Step:
    """One jump of a Markov process, simulated exactly, on the state `(x, time)`.

    If every rate is 0, x stays the same and the time becomes the largest float. A negative or NaN
    rate fails the run as `NOT_FINITE`.

    Args:
        rates: `x -> array`, with the rate of each kind of jump. With `bound`, `(x, time) -> array`.
        changes: What each kind of jump adds to x, with a row for each kind.
        bound: For rates that depend on time: an upper bound on their sum. A step then draws one
            candidate jump at that rate, and x stays the same if the candidate is rejected. The
            bound is a number, or a function of `(x, time)` that returns either a bound that holds
            until x changes, or a pair `(bound, until)` that holds up to a later time. Rates above
            the bound fail the run as `RATE_ABOVE_BOUND`.
    """
    try:
        changes = jnp.asarray(changes)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"changes must be an array with a row per jump; got {changes!r}."
        ) from error
    if changes.ndim == 0 or len(changes) == 0:
        raise ValueError(f"changes must have a row for each kind of jump; got {describe(changes)}.")
    if bound is None:
        return Gillespie(as_function("rates", rates, "x -> array"), changes, None)
    if not callable(bound):
        bound = Partial(_always, as_scalar("bound", bound, positive=True))
    bound = as_function("bound", bound, "(x, time) -> rate")
    return _Thinned(as_function("rates", rates, "(x, time) -> array"), changes, None, bound)


class Jumps(HasDensity):
    rates: Callable[..., ArrayLike]
    changes: Array
    deadline: Any  # A jump that would come after it does not happen. None if there is none.

    @abc.abstractmethod
    def mean_wait(self, state: State) -> Array:
        """How long a step from this state lasts, on average."""

    def until(self, deadline: Any) -> Any:
        earlier = deadline if self.deadline is None else jnp.minimum(deadline, self.deadline)
        return dataclasses.replace(self, deadline=earlier)

    def _rates_at(self, x: Array, *time: Array) -> Array:
        rates = jnp.asarray(self.rates(x, *time)).astype(float)
        if self.changes.shape != (*rates.shape, *x.shape) or rates.ndim != 1:
            raise ValueError(
                f"changes must have a row like x, {describe(x)}, for each of the rates, "
                f"{describe(rates)}; got {describe(self.changes)}."
            )
        return rates

    def _change(self, kind: Array, x: Array) -> Array:
        change = self.changes[kind]
        return change.astype(x.dtype) if jnp.issubdtype(change.dtype, jnp.integer) else change

    def _taken(self, x: Array, x_next: Array, happened: Any) -> tuple[Array, Array]:
        """Which kinds of jump lead to `x_next`, and `x_next` with the derivative that follows."""
        changes = self.changes.astype(x.dtype)
        here, reached = jax.lax.stop_gradient((x_next[None], x[None] + changes))
        taken = (reached == here).reshape(len(changes), -1).all(axis=1) & happened
        if jnp.issubdtype(x.dtype, jnp.floating):
            x_next = moving_like(x_next, x + jnp.where(taken.any(), changes[taken.argmax()], 0))
        return taken, x_next


class Gillespie(Jumps, JumpStep):
    def __call__(self, key: PRNGKeyArray, state: State) -> tuple[Array, Array]:
        rates = self._rates_at(as_timed(state)[0])
        return self._after(state, rates, _waits(key, rates))

    def mean_wait(self, state: State) -> Array:
        return 1 / self.outcomes(state)[1].sum()

    def outcomes(self, state: State) -> tuple[Any, Array]:
        x, time = as_timed(state)
        rates = self._rates_at(x)
        parts = x[None] + self.changes.astype(x.dtype), jnp.full(len(rates), time)
        return jax.tree.unflatten(jax.tree.structure(state), parts), rates

    def tilted(self, key: PRNGKeyArray, state: State, shift: Array) -> tuple[Any, Array]:
        """A jump with rates b in place of a.

        A wait τ has the weight exp(-τ Σ (a - b)), and jump j has a_j / b_j.

        If the total rate is doubled, those weights have infinite variance. So a few such waits are
        drawn at the original rate, and the weight is that of the mixture, which is bounded.
        """
        x, time = as_timed(state)
        rates = self._rates_at(x)
        used = rates * jnp.exp(shift)
        hurry = jnp.where(rates.sum() > 0, used.sum() / rates.sum(), 1)
        share = jnp.where(hurry > _HURRIED, _UNHURRIED, 0)
        drawn = _waits(key, jnp.append(used, 1))
        waits = drawn[:-1] * jnp.where(drawn[-1] < -jnp.log1p(-share), hurry, 1)
        left = jnp.inf if self.deadline is None else jnp.maximum(self.deadline - time, 0)
        jumps, excess = waits.min() < left, (used - rates).sum()
        of_wait = jnp.where(excess == 0, 0, excess * jnp.minimum(waits.min(), left))
        of_hurry = jnp.where(jumps, jnp.log(hurry), 0)
        mixture = jnp.logaddexp(jnp.log1p(-share) + of_hurry - of_wait, jnp.log(share))
        of_jump = jnp.where(jumps & (jnp.arange(len(waits)) == waits.argmin()), shift, 0).sum()
        return self._after(state, used, waits), (of_hurry - mixture - of_jump).astype(float)

    def _after(self, state: State, rates: Array, waits: Array) -> tuple[Array, Array]:
        x, time = as_timed(state)
        wait = waits.min()
        change = self._change(waits.argmin(), x)
        moved = jnp.where(wait < jnp.inf, x + change, x)
        latest = jnp.finfo(rates.dtype).max
        later = jnp.where((rates >= 0).all(), jnp.minimum(time + wait, latest), jnp.nan)
        following = moved, tick(later, time, wait, rates)
        return following if self.deadline is None else censored(state, following, self.deadline)

    def transition(self, state: State, following: State, read: Any) -> Transition:
        """If nothing reads the time, the waits are left out: they would only add noise."""
        (x, time), (x_next, time_next) = state, following
        rates, end = self._rates_at(x), jnp.inf if self.deadline is None else self.deadline
        total = rates.sum()
        stuck = jax.lax.stop_gradient(total) == 0
        ended = jax.lax.stop_gradient((time_next >= end) & (x_next == x).all())
        taken, x_next = self._taken(x, x_next, ~ended)
        rate = jnp.where(stuck | ended, 1, jnp.where(taken, rates, 0).sum())
        wait = jnp.where(stuck, 0, jax.lax.stop_gradient(time_next - time)).astype(float)
        spent = total * wait if read[1] else jnp.log(jnp.where(stuck, 1, total))
        following = (x_next, moving_like(time_next, time))
        return Transition(jnp.log(rate) - spent, following, pinned(rates == 0, rates))


class _Thinned(Jumps):
    """Lewis and Shedler's thinning (1979). A rejection is one more kind of jump."""

    bound: Callable[[Array, Array], Any]

    def __call__(self, key: PRNGKeyArray, state: State) -> tuple[Array, Array]:
        x, time = as_timed(state)
        (bound, end), (first, second) = self._span(x, time), jax.random.split(key)
        wait = _waits(first, bound[None])[0]
        later = tick(time + wait, time, wait, bound[None], strict=True)
        happens = later < end
        rates = self._rates_at(x, jnp.where(happens, jnp.maximum(later, time), time))
        kind = _waits(second, jnp.append(rates, bound - rates.sum())).argmin()
        change = self._change(jnp.minimum(kind, len(rates) - 1), x)
        later = jnp.where(rates.sum() > _SLACK * bound, UNBOUNDED_TIME, jnp.minimum(later, end))
        valid = (rates >= 0).all() & (bound >= 0) & (bound < jnp.inf) & (end >= time)
        moved = jnp.where(happens & (kind < len(rates)), x + change, x)
        return moved, jnp.where(valid, later, jnp.nan)

    def transition(self, state: State, following: State, read: Any) -> Transition:
        (x, time), (x_next, time_next) = state, following
        bound, end = self._span(x, time)
        stays = jax.lax.stop_gradient((x_next == x).all())
        happened = jax.lax.stop_gradient(time_next < end) | ~stays
        rates = self._rates_at(x, jnp.where(happened, time_next, time))
        rates = jnp.append(rates, bound - rates.sum())
        taken, x_next = self._taken(x, x_next, happened)
        rate = jnp.where(happened, jnp.where(jnp.append(taken, stays), rates, 0).sum(), 1)
        wait = jnp.where(jax.lax.stop_gradient(bound) == 0, 0, time_next - time)
        fixed = pinned(jnp.append(jax.lax.stop_gradient(rates) == 0, True), jnp.append(rates, end))
        return Transition(jnp.log(rate) - bound * wait, (x_next, time_next), fixed)

    def mean_wait(self, state: State) -> Array:
        """The step ends at a candidate, or with the span of its bound."""
        x, time = as_timed(state)
        bound, end = self._span(x, time)
        return jnp.where(bound > 0, -jnp.expm1(-bound * (end - time)) / bound, end - time)

    def _span(self, x: Array, time: Array) -> tuple[Array, Array]:
        """The bound, and the time up to which it is needed."""
        found, latest = self.bound(x, time), jnp.finfo(jnp.result_type(float)).max
        parts = [jnp.asarray(part) for part in (found if type(found) is tuple else (found, latest))]
        if [part.shape for part in parts] != [(), ()]:
            raise ValueError(
                "bound must give one number for the sum of the rates, or a pair (bound, until); "
                f"got {describe(jax.tree.map(jnp.asarray, found))}."
            )
        end = jnp.minimum(parts[1].astype(float), latest)
        end = end if self.deadline is None else jnp.minimum(end, self.deadline)
        return parts[0].astype(float), end


def as_timed(state: State) -> tuple[Array, Array]:
    if not (isinstance(state, tuple) and len(state) == 2 and jnp.shape(state[1]) == ()):
        raise ValueError(f"The state must be a tuple (x, time); got {state!r}.")
    return jnp.asarray(state[0]), state[1]


def censored(state: State, following: State, deadline: Any) -> Any:
    """A step that would end after the deadline leaves x as it is, and ends at the deadline."""
    late, time = following[1] > deadline, jnp.asarray(following[1])
    x = jax.tree.map(lambda old, new: jnp.where(late, old, new), state[0], following[0])
    ended = (x, jnp.where(late, jnp.asarray(deadline, time.dtype), time))
    return jax.tree.unflatten(jax.tree.structure(following), jax.tree.leaves(ended))


def _waits(key: PRNGKeyArray, rates: Array) -> Array:
    """A waiting time for each jump, of which the shortest wins.

    A slow jump wins when its exponential draw is nearly 0. Floats are dense there, so with 64
    random bits even a jump or a wait of probability 1e-15 occurs at the right rate.
    """
    high, low = jax.random.bits(key, (2, len(rates)), jnp.uint32)
    if rates.dtype == jnp.float32:
        waits = -log_uniform(-offset_of(high, low))
    else:
        uniform = (high.astype(float) + (low.astype(float) + 0.5) * 2.0**-32) * 2.0**-32
        waits = -jnp.log1p(-jnp.minimum(uniform, 1 - jnp.finfo(rates.dtype).epsneg))
    return jnp.where(rates > 0, waits / rates, jnp.inf)


def _always(bound: Array, x: Array, time: Array) -> Array:
    return bound
