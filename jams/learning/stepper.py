"""The one way in which learning asks for steps, whether JAX takes them or a simulator's workers."""

import abc
import copy
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from numpy.typing import NDArray

from jams.common.rows import n_rows
from jams.engine import Place
from jams.learning.near_misses import NearMisses
from jams.learning.network import LogCommittor, Network
from jams.learning.short_trials import Ends, Probes
from jams.problem import Problem, State
from jams.result import Status


class Walkers(NamedTuple):
    """On the host, with a row for each."""

    state: State
    features: NDArray
    level: NDArray  # The problem's own level.
    place: NDArray
    n_in_a: NDArray  # The steps in A since the last look.
    log_weight: NDArray
    age: NDArray  # Steps since its start.


class Stepper(abc.ABC):
    """Takes steps for learning. Use the copy that `seeded` returns.

    It is a context manager, and any workers that it has started end with it.

    Attributes:
        size: The number of walkers in an ensemble.
        seen: Which features count. The others are given as 0.
        memory: The steps in which friction takes the momentum, if the step is known to be
            reversible Langevin dynamics. Only then can it be heated, `turned` and `shaken`.
        n_moves: How often a walker has gone from one look to the next.
        seconds: The time that its walks have taken, with all cores at work.
        between_tasks: It is called while a walk takes long, and may raise to end it.
    """

    problem: Problem
    size: int
    seen: NDArray
    memory: float | None
    rng: np.random.Generator
    n_steps, n_moves, seconds = 0.0, 0, 0.0

    def __init__(self) -> None:
        self.between_tasks: Callable[[], None] = lambda: None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        return None

    @property
    def multiple(self) -> int:
        """It takes any number of walkers that is a multiple of this."""
        return 1

    def seeded(self, key: PRNGKeyArray, size: int | None = None) -> Self:
        """A copy with noise and counts of its own."""
        own = copy.copy(self)
        own._key, own.rng = key, np.random.default_rng(np.asarray(jax.random.key_data(key)))
        own.size = size or self.size
        return own

    def at(self, states: State) -> Walkers:
        zero = np.zeros(n_rows(states))
        return self.walked(Walkers(states, zero, zero, zero, zero, zero, zero), 0, False)

    def walked(
        self,
        walkers: Walkers,
        n_steps: int,
        through_a: bool,
        *,
        heat: float = 1.0,
        with_features: bool = True,
    ) -> Walkers:
        """The walkers after this many steps, or where they reached B or, unless `through_a`, A.

        `heat` multiplies the temperature. Features that are not wanted may be left at 0.
        """
        found = self._walk(walkers, n_steps, through_a, heat, with_features)
        state, features, level, place, n_in_a, n_taken = found
        if place.max() >= Place.NOT_FINITE or np.isnan(level).any():
            status = Status(max(place.max(), Place.NOT_FINITE))
            raise ValueError(f"The exploration failed. {status.message}")
        features = features if self.seen.all() else np.where(self.seen, features, 0)
        if not np.isfinite(features[place == Place.BETWEEN]).all():
            raise ValueError(
                "features gave NaN or infinity on a state of the chain. Make them finite for every "
                "state."
            )
        self.n_steps, self.n_moves = self.n_steps + float(n_taken.sum()), self.n_moves + len(level)
        age = walkers.age + n_taken
        return Walkers(state, features, level, place, n_in_a, walkers.log_weight, age)

    _key: PRNGKeyArray

    @abc.abstractmethod
    def _walk(
        self, walkers: Walkers, n_steps: int, through_a: bool, heat: float, with_features: bool
    ) -> Any:
        """States, features, levels, places, the steps in A and the steps taken."""

    @abc.abstractmethod
    def first_states(self) -> State:
        """`size` draws of x0."""

    @abc.abstractmethod
    def exits(self, key: PRNGKeyArray, n_chains: int, n_exits: int) -> State:
        """States in which plain chains leave A."""

    @abc.abstractmethod
    def trials(
        self, level: LogCommittor, states: State, leak: float, misses: NearMisses | None
    ) -> tuple[Probes, Ends]:
        """See `short_trials.py`. `leak` is the probability that a step in A ends its path."""

    @abc.abstractmethod
    def turned(self, states: State, wanted: NDArray | None = None) -> State:
        """The time-reversed states. Rows that are not wanted have arbitrary values."""

    @abc.abstractmethod
    def shaken(self, states: State, wanted: NDArray | None = None) -> State:
        """The same positions with fresh thermal velocities."""

    @abc.abstractmethod
    def blank(self, network: Network | None) -> LogCommittor:
        """An untrained level, with the default network or this one."""

    @abc.abstractmethod
    def stamp(self, level: LogCommittor) -> Hashable:
        """A value that changes whenever the level's computation does, apart from its own arrays."""

    @abc.abstractmethod
    def with_level(self, level: LogCommittor, z_max: float) -> Problem:
        """The problem with this level."""

    @abc.abstractmethod
    def mean_of(self, function: Callable[[State], Any], states: State) -> float: ...

    @abc.abstractmethod
    def as_rows(self, states: list[State]) -> State:
        """Convert a list of the user's states to the stepper's own form."""

    @abc.abstractmethod
    def one_of(self, states: State) -> Callable[[Any], State]:
        """An `x0` that draws one of these."""

    @abc.abstractmethod
    def examples(self, states: State) -> State:
        """The states that a level's file keeps, so that loading can check the level."""
