"""`jams.from_sbml`."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpy.typing import NDArray

from jams.common.arguments import as_count, as_key, as_scalar
from jams.common.progress import Progress
from jams.engine import failed_clock, is_traced, noise
from jams.problem import Problem, State
from jams.questions.horizon import with_horizon
from jams.sbml.documents import read_document
from jams.sbml.events import Events
from jams.sbml.formulas import Formula, Values
from jams.sbml.paths import Simulator
from jams.sbml.reactions import jumps_of
from jams.sbml.steps import step_of
from jams.sbml.symbols import Symbols
from jams.sbml.targets import condition_of, level_of
from jams.store.folder import PathLike


def from_sbml(path: PathLike, parameters: Mapping[str, ArrayLike] | None = None) -> "Network":
    """Read a reaction network from a file in SBML Level 2 or 3. It needs the extra `sbml`.

    Args:
        path: The file.
        parameters: Values that replace the file's, by id: of parameters, of compartments' sizes,
            and of species' initial counts. A local parameter is `"reaction.id"`.

    Raises:
        ValueError: If the file is broken, or holds something that has no exact meaning as a jump
            process or is not covered. The message names it.
    """
    if not isinstance(parameters, Mapping | None):
        raise TypeError(f'parameters must be a dict such as {{"k1": 0.5}}; got {parameters!r}.')
    document = read_document(path)
    try:
        return Network(document, parameters or {})
    except RecursionError:
        raise ValueError(f"{path}: Its formulas are nested too deeply.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


class Network:
    """A reaction network as a jump process, from `jams.from_sbml`.

    Attributes:
        names: What the entries of x are, in a problem's state `(x, time)`: the species that
            reactions change, and then whatever else events assign.
        reactions: The kinds of jump. A reversible reaction is listed once for each direction.
        parameters: The names that `from_sbml` can give other values.
    """

    def __init__(self, document: Any, parameters: Mapping[str, Any]) -> None:
        self._document = document  # It owns the model.
        self._symbols = symbols = Symbols(document.getModel(), parameters)
        if not symbols.counted:
            raise ValueError("No reaction changes any species, so there is nothing to simulate.")
        self._x0, self._jumps, self._events = symbols.start(), [*jumps_of(symbols)], Events(symbols)
        self.names, self.reactions = tuple(symbols.positions), tuple(x.name for x in self._jumps)
        self.parameters = symbols.settable

    def __repr__(self) -> str:
        return f"Network of {len(self.reactions)} reactions on {', '.join(self.names)}"

    def problem(
        self, target: str, *, time: ArrayLike | None = None, in_a: str | None = None
    ) -> Problem:
        """The problem of reaching a target. Its level rises as the distance from the target falls.

        Args:
            target: The set B, as a formula in SBML's syntax, such as `"S5 <= 25"`. A species stands
                for its number of molecules, even if the file gives it as a concentration.
            time: A deadline, for the probability that the target is reached by then.
            in_a: The set A, as a formula, for the probability of reaching the target before A, or
                for `jams.estimate_time`.
        """
        if time is None and in_a is None:
            raise TypeError(
                "Pass time for a deadline, or in_a for a set that the network returns to."
            )
        symbols, in_b = self._symbols, condition_of("target", target, self._symbols)
        level = level_of(in_b, Values(jnp, jnp.asarray(self._x0), None))
        problem = Problem(
            step=step_of(self._jumps, self._events, len(self.names), len(symbols.counted)),
            x0=self._start(),
            level=lambda state: Values(jnp, *state)(level),
            in_a=_holds(0.0 if in_a is None else condition_of("in_a", in_a, symbols)),
            in_b=_holds(in_b),
        )
        return (
            problem
            if time is None
            else with_horizon(problem, time=as_scalar("time", time, positive=True))
        )

    def simulate(
        self, key: PRNGKeyArray, times: Any, *, n_paths: int = 1, progress: bool | None = None
    ) -> dict[str, NDArray]:
        """Simulate plain paths exactly, from time 0, on every core.

        Args:
            key: A JAX random key.
            times: The times at which to record them, in increasing order.
            n_paths: The number of paths.
            progress: Whether to show a progress line. Default: on a terminal or in a notebook.

        Returns:
            An array `[n_paths, len(times)]` for each species, with its number of molecules, and for
            each other id that a rule or an event sets.
        """
        key, n_paths, times = as_key(key), as_count("n_paths", n_paths), _as_times(times)
        if is_traced(key):
            raise TypeError("simulate works from the host; call it outside jit and vmap.")
        symbols = self._symbols
        with Progress(show=progress):
            x = self._simulator.states(key, times, n_paths)
        values, found = Values(np, x, times), {}
        for name in dict.fromkeys([*symbols.species, *symbols.rules, *self.names]):
            with np.errstate(all="ignore"):
                value = np.broadcast_to(values(symbols.amount(name)), x.shape[:2])
            found[name] = value.astype(np.int64 if name in symbols.counted else float)
        return found

    @functools.cached_property
    def _simulator(self) -> Simulator:
        return Simulator(self._jumps, self._events, self._x0, len(self._symbols.counted))

    def _start(self) -> State | Callable[[PRNGKeyArray], State]:
        """After the events that are due at the time 0. Only ties of priorities make that random."""
        x, time, events = jnp.asarray(self._x0), jnp.zeros(()), self._events
        if not events or events.before_the_start.all():
            return x, time

        def after_events(words: noise.Words) -> State:
            x0, failure = events.fired(words, events.before_the_start, x, time)
            return x0, failed_clock(failure, time)

        if events.has_priorities:
            return lambda key: after_events(noise.words_of(key))
        return after_events(noise.Words(*jnp.zeros(2, jnp.uint32)))


def _holds(condition: Formula) -> Callable[[State], Array]:
    return functools.partial(_truth, condition)


def _truth(condition: Formula, state: State) -> Array:
    return Values(jnp, *state).truth(condition)


def _as_times(times: Any) -> NDArray:
    try:
        found = np.asarray(times, float)
    except (TypeError, ValueError):
        raise TypeError(f"times must be a list of numbers; got {times!r}.") from None
    is_list = found.ndim == 1 and found.size and np.isfinite(found).all()
    if not (is_list and (np.diff(found, prepend=0) >= 0).all()):
        raise ValueError(f"times must be a list of numbers that increase from 0 on; got {times!r}.")
    return found
