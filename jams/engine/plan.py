"""A checked request: the problem, the algorithm's rules and its limits."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Int

from jams import rules
from jams._arguments import INT32_MAX, as_count, as_function
from jams.engine import platforms
from jams.engine.noise import MAX_SLOTS
from jams.observables import Observable
from jams.problem import Problem, as_problem
from jams.result import Record

MAX_PATH_LENGTH = 10**6
MAX_REDRAWS = 10**9

# An iteration lowers log p by about k / n_rep or more, so the default limit
# on iterations reaches probabilities of exp(-300), or 1e-130.
_DEFAULT_LOG_RANGE = 300

# Roughly where an index starts to beat a pass over all slots. It is an estimate.
_MANY_REPLICAS = 500


class Plan(eqx.Module):
    """Limits are arrays, so that changing one does not compile again."""

    problem: Problem
    observables: dict[str, Observable]
    level_rule: rules.LevelRule
    branching_rule: rules.BranchingRule
    stopping_rule: rules.StoppingRule | None
    max_path_length: Int[ArrayLike, ""]
    max_iterations: Int[ArrayLike, ""]
    max_redraws: Int[ArrayLike, ""]
    n_rep: int = eqx.field(static=True)
    capacity: int = eqx.field(static=True)
    redraw_crossing: bool = eqx.field(static=True)
    record: Record
    platform: platforms.Platform = eqx.field(static=True)

    @property
    def lowest_is_level(self) -> bool:
        return type(self.level_rule) is rules.KthLowest and self.level_rule.k == 1

    @property
    def indexed(self) -> bool:
        """Whether the lowest levels are kept in an index; see `floors.py`."""
        return self.lowest_is_level and self.equal_weights and self.n_rep >= _MANY_REPLICAS

    @property
    def equal_weights(self) -> bool:
        """Classical branching keeps all weights equal and needs no pass over the slots."""
        return type(self.branching_rule) is rules.Uniform


def make_plan(
    problem: Problem,
    *,
    n_rep: int,
    k: int = 1,
    observables: Mapping[str, Observable] | None = None,
    level_rule: rules.LevelRule | None = None,
    branching_rule: rules.BranchingRule | None = None,
    stopping_rule: rules.StoppingRule | None = None,
    capacity: int | None = None,
    redraw_crossing: bool = False,
    record: Record | None = None,
    max_path_length: int = MAX_PATH_LENGTH,
    max_iterations: int | None = None,
    max_redraws: int = MAX_REDRAWS,
    **unknown: Any,
) -> Plan:
    """Check the options of `jams.run`, which documents them, and fill in defaults."""
    if unknown:
        raise TypeError(f"{min(unknown)} is not an option here; see the documentation of jams.run.")
    problem = as_problem(problem)
    n_rep = as_count("n_rep", n_rep, least=2 if level_rule is None else 1)
    k = as_count("k", k)
    if level_rule is None:
        level_rule = rules.KthLowest(k)
    elif k != 1:
        raise ValueError("k belongs to the default level rule: pass k or level_rule, not both.")
    if isinstance(level_rule, rules.KthLowest | rules.RandomSubset):
        k = level_rule.k
        if k >= n_rep:
            raise ValueError(f"k must be less than n_rep; got k={k} and n_rep={n_rep}.")
    if isinstance(level_rule, rules.RandomSubset) and level_rule.size > n_rep:
        raise ValueError(
            f"level_rule draws a subset of size {level_rule.size} from n_rep={n_rep} replicas; "
            "make the subset smaller."
        )
    if max_iterations is None:
        max_iterations = min(max(1000, math.ceil(_DEFAULT_LOG_RANGE * n_rep / k)), INT32_MAX - 1)
    if not isinstance(redraw_crossing, bool):
        raise TypeError(f"redraw_crossing must be True or False; got {redraw_crossing!r}.")
    branching_rule = rules.Uniform() if branching_rule is None else branching_rule
    capacity = n_rep if capacity is None else as_count("capacity", capacity, least=n_rep)
    return Plan(
        problem=problem,
        observables=_as_observables(observables),
        level_rule=_as_rule("level_rule", level_rule),
        branching_rule=_as_rule("branching_rule", branching_rule),
        stopping_rule=None if stopping_rule is None else _as_rule("stopping_rule", stopping_rule),
        max_path_length=_as_limit("max_path_length", max_path_length, least=1),
        max_iterations=_as_limit("max_iterations", max_iterations, least=0),
        max_redraws=_as_limit("max_redraws", max_redraws, least=1),
        n_rep=n_rep,
        capacity=n_rep if type(branching_rule) is rules.Uniform else capacity,
        redraw_crossing=redraw_crossing,
        record=_as_record(record, n_rep),
        platform=platforms.current(),
    )


def check_addressable(plan: Plan) -> None:
    """Kept apart from `make_plan`, so that a request too large for memory is told so first."""
    if plan.capacity > MAX_SLOTS:
        raise ValueError(f"n_rep and capacity must be at most {MAX_SLOTS:,}; use more runs.")


def _as_rule(name: str, rule: Any) -> Any:
    if isinstance(rule, type):
        raise TypeError(f"{name} must be an instance: write {rule.__name__}(...).")
    return as_function(name, rule, "(key, replicas), such as one from jams.rules")


def _as_limit(name: str, value: Any, least: int) -> np.ndarray:
    return np.asarray(as_count(name, value, least=least, most=INT32_MAX - 1), np.int32)


def _as_observables(observables: Any) -> dict[str, Observable]:
    if observables is None:
        return {}
    if not isinstance(observables, Mapping) or not all(
        isinstance(name, str) and isinstance(value, Observable)
        for name, value in observables.items()
    ):
        raise TypeError(
            "observables must map names to jams.Observable objects, "
            "such as {'duration': jams.observables.duration()}."
        )
    return dict(observables)


def _as_record(record: Any, n_rep: int) -> Record:
    if record is None:
        return Record()
    if not isinstance(record, Record):
        raise TypeError(f"record must be such as jams.Record(paths=1000); got {record!r}.")
    if record.genealogy is not None and record.genealogy < n_rep:
        raise ValueError(
            f"record has room for {record.genealogy} replicas in its genealogy; "
            f"it needs n_rep={n_rep} and one more for each replica that retires."
        )
    return record
