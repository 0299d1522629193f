"""The ways to make runs, and the identifiers by which their keys and folders are known."""

import enum
import re
from typing import NamedTuple

from jams.learning.tilt_search import Setting, Variant
from jams.policy import Policy


class Basis(enum.Enum):
    """The kind of level that a method's runs use.

    The values are a stored format, and not messages. Changing one would change every answer for a
    key, and leave stored runs unused.
    """

    DIRECT = "direct"  # No splitting.
    GIVEN = "the given level"
    LEARNED = "learned level {}"  # With the number of its pass.
    MOVES = "{} moves at a stage"  # Of a static problem.
    DISTANCE = "the distance from x0 as the level"
    FEWER_RETIRED = "the given level and half as many retired"


_FIRST_LEVEL, _TILT = "a learned level", " and a tilt of strength {:g}{}"
_VARIANTS = {Variant.PLAIN: "", Variant.THINNED: ", thinned", Variant.COARSE: ", coarse"}


class Method(NamedTuple):
    basis: Basis
    number: int = 0
    tilt: Setting | None = None

    @property
    def identifier(self) -> str:
        first = (self.basis, self.number) == (Basis.LEARNED, 1)
        name = _FIRST_LEVEL if first else self.basis.value.format(self.number)
        return name + (_TILT.format(self.tilt[0], _VARIANTS[self.tilt[1]]) if self.tilt else "")

    def k(self, n_rep: int, policy: Policy) -> int:
        if self.basis is Basis.MOVES:  # All replicas of a stage tie, and retire together.
            return 1
        each = policy.sizing.per_retired_tilted if self.tilt else policy.sizing.per_retired
        return max(2, round(n_rep / each / (1 + (self.basis is Basis.FEWER_RETIRED))))


DIRECT, GIVEN = Method(Basis.DIRECT), Method(Basis.GIVEN)


def stage_of(method: Method, n_rep: int, batch: int | None) -> str:
    """The identifier of a pilot's batch, counted from 1, or with None of the final runs."""
    return f"{'final runs' if batch is None else f'pilot {batch}'}, {method.identifier}, {n_rep}"


def folder_of(stage: str) -> str:
    return re.sub(r"[^\w.]+", "-", stage)


def final_runs_in(folder: str, policy: Policy) -> tuple[Method, int] | None:
    """The method and the `n_rep` whose final runs have a folder of this name."""
    numbers = [*map(int, re.findall(r"(?<=-)\d+(?=-|$)", folder))]
    tilts = [None, *(Setting(x, variant) for x in policy.tilting.strengths for variant in Variant)]
    methods = (Method(b, n, tilt) for b in Basis for n in (0, 1, *numbers) for tilt in tilts)
    for method in methods if numbers else ():
        if folder_of(stage_of(method, numbers[-1], None)) == folder:
            return method, numbers[-1]
    return None
