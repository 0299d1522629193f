"""All that a choice may depend on, as plain numbers."""

import dataclasses
import enum
import math
from collections.abc import Mapping
from typing import NamedTuple

from jams.estimating.methods import Method
from jams.learning.pilots import Pilot


class Kind(enum.Enum):
    CHAIN = enum.auto()  # In JAX.
    STATIC = enum.auto()
    EXTERNAL = enum.auto()


class Traits(NamedTuple):
    """What is known of the problem and the machine without simulating. Times are wall seconds.

    Attributes:
        expensive: Whether a step takes so long that there should be few runs.
        timed: Whether the cost of a step is measured by the pilots, and not counted.
        compiling: The time that another level or `n_rep` takes before its first run.
        seconds_per_step: The cost of the user's own problem, once it is counted or measured.
        to_measure: Whether that has yet to be measured.
        slow: Whether it has turned out so large that every stage is sized by it.
        steps_per_cycle: For a slow step, the steps of a path or, for a time, from one exit to the
            next.
        memory: The steps in which friction takes the momentum, or 0 if that is not known.
        n_features: The number of features of a state. Without any, nothing can be learned.
        n_walkers: The size of a weighted ensemble.
        shoots: Whether the level is learned by shooting, in one pass.
        n_moves: The moves at each stage of a static problem.
        has_distance: Whether the distance from x0 can serve an external problem as a level.
    """

    kind: Kind = Kind.CHAIN
    expensive: bool = False
    timed: bool = False
    compiling: float = 0.0
    seconds_per_step: float = math.nan
    to_measure: bool = False
    slow: bool = False
    steps_per_cycle: float = math.nan
    memory: float = 0.0
    n_features: int = 1
    n_walkers: int = 0
    shoots: bool = False
    n_moves: int = 0
    has_distance: bool = True


class Check(NamedTuple):
    """An estimate, and the bounds within which it places the true value. All are logarithms.

    An estimate that has missed a way to B can be too low by any factor, so most have no upper
    bound.
    """

    log_value: float = -math.inf
    log_least: float = -math.inf
    log_most: float = math.inf


class Exploration(NamedTuple):
    """What the exploration found. The default is an exploration that was abandoned.

    `imbalance` is defined in `learning/surveys.py`, and is NaN if there is nothing to learn from.
    `allowed` is the time that it was given, in seconds.
    """

    check: Check = Check()
    imbalance: float = math.nan
    is_whole: bool = False
    allowed: float = math.inf


@dataclasses.dataclass(frozen=True)
class Evidence:
    """Attributes:
    pilots: Each method's runs at its largest size.
    n_levels: The passes of training so far.
    tilting: The seconds that a search for a tilt takes. Infinite, if the step allows none.
    """

    traits: Traits
    target: float
    seconds_left: float = math.inf
    pilots: Mapping[Method, Pilot] = dataclasses.field(default_factory=dict)
    exploration: Exploration | None = None
    n_levels: int = 0
    tilting: float = math.inf

    @property
    def check(self) -> Check:
        return Check() if self.exploration is None else self.exploration.check

    @property
    def imbalance(self) -> float:
        return math.nan if self.exploration is None else self.exploration.imbalance
