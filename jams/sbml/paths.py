"""Many plain paths of a network, by Gillespie's direct method.

`gillespie` draws a waiting time for each jump, which is accurate in float32 even for the rarest
one. Here one draw serves a whole step, and float64 keeps the sum of the rates accurate enough.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray
from numpy.typing import NDArray

from jams.backends.cores import map_on_cores
from jams.backends.threads import n_threads
from jams.common.progress import Progress
from jams.common.rows import concatenate
from jams.compiler import Traced, reusable, trace
from jams.engine import choose, mapped, noise
from jams.result import Status
from jams.sbml.events import Events
from jams.sbml.formulas import Values
from jams.sbml.reactions import Jump
from jams.sbml.steps import failure_of

# Rates that a thread computes in one call, after which it shows progress and can be interrupted.
_RATES_PER_CALL, _LEAST_STEPS = 10**8, 16
_BATCH = 4096  # Paths side by side, where XLA takes the steps.


class _Path(NamedTuple):
    key: noise.Words
    x: Array
    time: Array
    n_steps: Array
    failure: Array


class Simulator:
    """For a network whose x starts as `x0`, and begins with `n_counted` counts."""

    def __init__(self, jumps: Sequence[Jump], events: Events, x0: NDArray, n_counted: int) -> None:
        self.jumps, self.events, self.n_counted = jumps, events, n_counted
        self._x0, words = np.asarray(x0, float), noise.Words(*jnp.zeros(2, jnp.uint32))
        with jax.enable_x64(True):
            self._traced_start = trace(self._start, words, self._x0, np.int32(0))
            self._traced_step = trace(self._step, self._traced_start.shapes, np.float64(0))

    def states(self, key: PRNGKeyArray, times: NDArray, n_paths: int) -> NDArray:
        """x as `[paths, times, entries]`. Path i depends only on the key, i and the times."""
        n_parts, words = min(n_threads(), n_paths), noise.host_words_of(key)
        size = -(-n_paths // n_parts)  # The parts share their code.
        found = np.empty((len(times), n_parts * size, len(self._x0)))
        most = max(_RATES_PER_CALL // (size * len(self.jumps)), _LEAST_STEPS)
        budget = np.asarray(most, np.uint32)
        numbers = np.arange(n_parts * size, dtype=np.int32).clip(max=n_paths - 1)

        def advanced(until: float, paths: _Path) -> _Path:
            return jax.device_get(_advanced(self._traced_step, np.asarray(until), budget, paths))

        with jax.enable_x64(True), Progress("simulating") as line:
            parts = [
                _started(self._traced_start, words, self._x0, x) for x in np.split(numbers, n_parts)
            ]
            for i, time in enumerate(times):
                now = -np.inf
                while now < time:
                    parts = map_on_cores(functools.partial(advanced, time), parts)
                    self._refuse_failures(paths := concatenate(parts))
                    now = float(paths.time.min())
                    line.say(f"time {now:.3g} of {times[-1]:.3g}", now / (times[-1] or 1))
                found[i] = paths.x
        return found[:, :n_paths].swapaxes(0, 1)

    def _start(self, words: noise.Words, x: Array, number: Array) -> _Path:
        key, time, failure = noise.hashed(words, number, 0), jnp.zeros(()), jnp.int32(0)
        if self.events:
            before = self.events.before_the_start
            x, failure = self.events.fired(noise.hashed(key, 0, 2), before, x, time)
        return _Path(key, x, time, jnp.uint32(0), failure)

    def _step(self, path: _Path, until: Array) -> _Path:
        """A jump, unless it would come after `until` or after a trigger changes."""
        values, events = Values(jnp, path.x, None), self.events
        rates = [values(jump.rate) for jump in self.jumps]
        sums = [*itertools.accumulate(rates)]
        first, second = noise.hashed(path.key, path.n_steps, 0)
        wait = -jnp.log((first.astype(jnp.float32) + 0.5) * 2.0**-32).astype(float) / sums[-1]
        # The last bits of the first word are lost in the wait, and refine the choice.
        point = (second.astype(float) + ((first & 255).astype(float) + 0.5) / 256) * 2.0**-32
        stop = jnp.minimum(until, events.next_stop(path.x, path.time)) if events else until
        happens = path.time + wait < stop
        point = jnp.where(happens & (sums[-1] > 0), point * sums[-1], -1)
        passed = [point >= 0, *(point >= x for x in sums[:-1]), jnp.asarray(False)]
        entries = [*path.x]
        for jump, (reached, left) in zip(self.jumps, itertools.pairwise(passed), strict=True):
            for i, n in jump.change.items():
                entries[i] = jnp.where(reached & ~left, entries[i] + n, entries[i])
        x, time = jnp.stack(entries), jnp.where(passed[0], path.time + wait, stop)
        failure = failure_of(jnp.stack(rates), x[: self.n_counted])
        if events:
            before = events.triggers(path.x, path.time)
            ties = noise.hashed(path.key, path.n_steps, 1)
            x, failure = choose(failure == 0, events.fired(ties, before, x, time), (x, failure))
        x = jnp.where(failure == Status.INVALID_RATE.value, path.x, x)
        return _Path(path.key, x, time, path.n_steps + 1, failure)

    def _refuse_failures(self, paths: _Path) -> None:
        if not paths.failure.any():
            return
        i = int(np.argmax(paths.failure))
        status, values, cause = Status(int(paths.failure[i])), Values(np, paths.x[i], None), ""
        for jump in self.jumps if status is Status.INVALID_RATE else ():
            with np.errstate(all="ignore"):
                if not 0 <= (rate := values(jump.rate)) < np.inf:
                    cause = f"The rate of {jump.name} was {rate:g}. "
        raise ValueError(f"Path {i} failed as {status.name}. {cause}{status.message}")


@reusable
def _started(start: Traced, words: noise.Words, x: Array, numbers: Array) -> _Path:
    return jax.vmap(start, (None, None, 0))(words, x, numbers)


@reusable
def _advanced(step: Traced, until: Array, budget: Array, paths: _Path) -> _Path:
    def advance(start: _Path) -> _Path:
        def goes_on(path: _Path) -> Array:
            is_early = (path.time < until) & (path.n_steps - start.n_steps < budget)
            return is_early & (path.failure == 0)

        return lax.while_loop(goes_on, lambda path: step(path, until), start)

    return mapped(None, advance, paths, _BATCH)
