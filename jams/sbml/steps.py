"""A network's transition: `gillespie`, with checks of its rates and counts, and its events."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray

from jams.dynamics.jumps import Gillespie, Jumps
from jams.dynamics.shared import Step
from jams.engine import failed_clock, noise
from jams.gradients.densities import Transition
from jams.problem import State
from jams.result import Status
from jams.sbml.events import Events
from jams.sbml.formulas import Values
from jams.sbml.reactions import Jump


def step_of(jumps: Sequence[Jump], events: Events, size: int, n_counted: int) -> Step:
    """For an x of this size, whose first entries are counts."""
    changes = np.zeros((len(jumps), size), np.int32)
    for row, jump in zip(changes, jumps, strict=True):
        row[[*jump.change]] = [*jump.change.values()]

    def rates(x: Array) -> Array:
        values = Values(jnp, x, None)
        return jnp.stack([values(jump.rate) for jump in jumps])

    parts = (Partial(rates), jnp.asarray(changes), None, n_counted)
    return _WithEvents(*parts, events) if events else _Checked(*parts)


def failure_of(rates: Array, counts: Array) -> Array:
    """The `Status` of a step with these rates that led to these counts, or 0."""
    invalid = counts < 0
    if counts.dtype.kind == "f":  # From there on, adding 1 would change nothing.
        invalid |= counts >= 2.0 ** (jnp.finfo(counts.dtype).nmant + 1)
    failure = jnp.where(invalid.any(), Status.INVALID_COUNT.value, 0)
    valid = ((rates >= 0) & (rates < jnp.inf)).all()
    return jnp.where(valid, failure, Status.INVALID_RATE.value).astype(jnp.int32)


class _Checked(Gillespie):
    n_counted: int = eqx.field(static=True)

    def _after(self, state: State, rates: Array, waits: Array) -> tuple[Array, Array]:
        x, time = super()._after(state, rates, waits)
        return x, failed_clock(failure_of(rates, x[: self.n_counted]), time)


class _WithEvents(Jumps):
    """Waits have no memory, so a step may end at the time at which a trigger changes."""

    n_counted: int = eqx.field(static=True)
    events: Events

    def __call__(self, key: PRNGKeyArray, state: State) -> tuple[Array, Array]:
        (jump_key, tie_key), events = jax.random.split(key), self.events
        x, time = self._jumps.until(events.next_stop(*state))(jump_key, state)
        ties = noise.Words(*jax.random.bits(tie_key, (2,), jnp.uint32))
        x, failure = events.fired(ties, events.triggers(*state), x, time)
        return x, jnp.where(time >= 0, failed_clock(failure, time), time)

    def mean_wait(self, state: State) -> Array:
        if self.events.read_time:
            raise ValueError(
                "The network has events that read the time, so its visits to A are not alike, and "
                "no mean time follows from them. Ask for the probability by a given time instead."
            )
        return self._jumps.mean_wait(state)

    def transition(self, x: State, x_next: State, read: Any) -> Transition:
        raise TypeError(
            "A network with events has no known density. Compare two estimates instead."
        )

    @property
    def _jumps(self) -> _Checked:
        return _Checked(self.rates, self.changes, self.deadline, self.n_counted)
