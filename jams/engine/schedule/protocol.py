"""The interface of an engine. The rest of jams never needs to know which engine it has."""

import abc
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jams.common.types import Integer, Suspended
from jams.engine.kernels.noise import Words
from jams.engine.request.plan import Plan
from jams.engine.schedule.sizes import Sizes
from jams.result import Result

Work: TypeAlias = Any  # The runs in progress, in the engine's own arrays.


class Order(NamedTuple):
    """The runs to start. At most `n_open` are to be in progress at a time."""

    base: Words
    numbers: Any  # None stands for first, first + 1, ...
    n_runs: Integer
    n_open: Integer
    first: Integer = 0


class Report(NamedTuple):
    """Finished runs. With `numbers` they are in the order of their finishing, else in their own."""

    numbers: Int[Array, " runs"] | None
    results: Result
    n_started: Int[Array, ""]
    n_finished: Int[Array, ""]
    n_open: Int[Array, ""]
    n_steps: Any = None  # The steps of all lanes in use, whether they were busy or not.
    effort: Any = None  # The same, with the bookkeeping counted in steps.


class Outlook(NamedTuple):
    """The runs in progress, on the host."""

    level: np.ndarray
    log_weight: np.ndarray
    in_b: np.ndarray  # The share of each run's replicas that are in B.
    n_steps: np.ndarray  # The steps of all the runs together.


class Engine(abc.ABC):
    """`run_all` and `advance` are for compiled code, and the other methods for the host."""

    def __init__(self, plan: Plan, sizes: Sizes) -> None:
        self.plan, self.sizes = plan, sizes

    @abc.abstractmethod
    def run_all(self, base: Words, n_runs: int, first: Integer = 0) -> Result:
        """The runs from `first` on, in one call."""

    @abc.abstractmethod
    def advance(
        self, work: Work, order: Order, effort: Float[Array, ""], more: Bool[Array, ""]
    ) -> tuple[Work, Report]:
        """Work until the runs are done or `effort` is spent, or there is room for `more`."""

    @abc.abstractmethod
    def idle(self, *leading: int) -> Work:
        """An empty pool. If there is a leading axis, it is that of the devices."""

    @abc.abstractmethod
    def outlook(self, work: Work) -> Outlook: ...

    @abc.abstractmethod
    def suspended(self, work: Work) -> dict[int, Suspended]:
        """The runs in progress, by number, in a form that any engine can resume."""

    @abc.abstractmethod
    def resumed(self, work: Work, waiting: list[Suspended], n_open: int) -> Work:
        """Move runs from `waiting` into the pool, until `n_open` are in progress."""
