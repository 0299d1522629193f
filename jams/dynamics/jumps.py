"""Jump processes in continuous time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jams._arguments import as_function, describe
from jams._densities import HasDensity, Transition, moving_like, pinned
from jams.dynamics.shared import Step


def gillespie(rates: Callable[[Array], ArrayLike], changes: Any) -> Step:
    """One jump of a Markov process, simulated exactly, on the state `(x, time)`.

    Where every rate is 0, x stays and the time becomes the largest float. A
    negative or NaN rate fails the run as `NOT_FINITE`.

    Args:
        rates: `x -> array`, with the rate of each kind of jump.
        changes: What each kind adds to x, one to a row.
    """
    try:
        changes = jnp.asarray(changes)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"changes must be an array with a row per jump; got {changes!r}."
        ) from error
    if changes.ndim == 0 or len(changes) == 0:
        raise ValueError(f"changes must have a row for each kind of jump; got {describe(changes)}.")
    return _Gillespie(as_function("rates", rates, "x -> array"), changes)


class _Gillespie(HasDensity):
    rates: Callable[[Array], ArrayLike]
    changes: Array

    def __call__(self, key: PRNGKeyArray, state: Any) -> tuple[Array, Array]:
        return _jump(self.rates, self.changes, key, state)

    def transition(self, state: Any, following: Any, read: Any) -> Transition:
        """If nothing reads the time, the waits are left out: they would only add noise."""
        (x, time), (x_next, time_next) = state, following
        rates, changes = jnp.asarray(self.rates(x)).astype(float), self.changes.astype(x.dtype)
        reached = jax.lax.stop_gradient(x[None] + changes) == x_next[None]
        taken, total = reached.reshape(len(rates), -1).all(axis=1), rates.sum()
        stuck = total == 0
        rate, total = (jnp.where(stuck, 1, r) for r in (jnp.where(taken, rates, 0).sum(), total))
        wait = jnp.where(stuck, 0, jax.lax.stop_gradient(time_next - time)).astype(float)
        log_density = jnp.log(rate) - (total * wait if read[1] else jnp.log(total))
        if jnp.issubdtype(x.dtype, jnp.floating):
            x_next = moving_like(x_next, x + changes[taken.argmax()])
        return Transition(
            log_density, (x_next, moving_like(time_next, time)), pinned(rates == 0, rates)
        )


def _jump(
    rates_of: Callable[[Array], ArrayLike], changes: Array, key: PRNGKeyArray, state: Any
) -> tuple[Array, Array]:
    if not (isinstance(state, tuple) and len(state) == 2 and jnp.shape(state[1]) == ()):
        raise ValueError(f"The state must be a tuple (x, time); got {state!r}.")
    x, time = jnp.asarray(state[0]), state[1]
    rates = jnp.asarray(rates_of(x)).astype(float)
    if changes.shape != (*rates.shape, *x.shape) or rates.ndim != 1:
        raise ValueError(
            f"changes must have a row like x, {describe(x)}, for each of the rates, "
            f"{describe(rates)}; got {describe(changes)}."
        )
    # The jumps race, and a slow one wins when its clock is nearly 0. Floats are
    # dense there, so with 64 random bits even a jump of chance 1e-15 is right.
    high, low = jax.random.bits(key, (2, len(rates)), jnp.uint32).astype(float)
    limits = jnp.finfo(rates.dtype)
    uniform = jnp.minimum((high + (low + 0.5) * 2.0**-32) * 2.0**-32, 1 - limits.epsneg)
    waits = jnp.where(rates > 0, -jnp.log1p(-uniform) / rates, jnp.inf)
    wait = waits.min()
    change = changes[waits.argmin()]
    if jnp.issubdtype(changes.dtype, jnp.integer):
        change = change.astype(x.dtype)
    x = jnp.where(wait < jnp.inf, x + change, x)
    return x, jnp.where((rates >= 0).all(), jnp.minimum(time + wait, limits.max), jnp.nan)
