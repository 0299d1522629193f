"""A checked request: the problem, the algorithm's rules and its limits."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jams import rules
from jams.common.arguments import INT32_MAX, as_count, as_function
from jams.common.numerics import kth_smallest
from jams.common.types import IfNeeded, Integer
from jams.compiler import Count, equations, platforms
from jams.engine.kernels.arrays import n_bytes
from jams.engine.request import checks
from jams.engine.request.chain import Chain
from jams.engine.request.precision import refuse_stalling
from jams.observables import Observable
from jams.problem import Problem, as_problem
from jams.result import Record

MAX_PATH_LENGTH = 10**6
MAX_REDRAWS = 10**9

# An iteration lowers log p by about k / n_rep or more, so the default limit
# on iterations reaches probabilities of exp(-300), or 1e-130.
_DEFAULT_LOG_RANGE = 300

# From this number on, classical AMS draws parents in another way. Stored studies depend on it.
MANY_REPLICAS = 500

# `level_index.py` is faster than a selection with at most this many slots, or up to this k.
_CLIMBED_SLOTS, _CLIMBED_K = 4096, 32
_SPARE_BYTES = 2**20  # The most that a run's spare slots may take.


class Lowest(eqx.Module):
    """`rules.KthLowest`, for any k with the same compiled code."""

    k: Integer  # A `Count`.

    def __call__(self, key: PRNGKeyArray, replicas: rules.Replicas, /) -> Float[Array, ""]:
        return kth_smallest(replicas.max_level, self.k)


class Plan(eqx.Module):
    """A checked request.

    It holds the user's functions as they were traced at the call, so later changes do not affect
    it.

    Limits are arrays, and so is each `Count`, so that changing them does not trigger recompilation.
    """

    chain: Chain
    z_max: Float[ArrayLike, ""]
    level_rule: rules.LevelRule
    branching_rule: rules.BranchingRule
    stopping_rule: rules.StoppingRule | None
    max_path_length: Int[ArrayLike, ""]
    max_iterations: Int[ArrayLike, ""]
    max_redraws: Int[ArrayLike, ""]
    n_rep: Integer  # A `Count`.
    capacity: int = eqx.field(static=True)  # Slots. Those beyond `n_rep` start empty.
    climbs: bool = eqx.field(static=True)  # Whether `level_index.py` finds the levels.
    redraw_crossing: bool = eqx.field(static=True)
    record: Record
    platform: platforms.Platform = eqx.field(static=True)
    record_from: IfNeeded = None  # The time at which recorded paths begin, if it is not 0.

    @property
    def size(self) -> Float[Array, ""]:
        """`n_rep`, for arithmetic."""
        return jnp.asarray(self.n_rep).astype(float)

    @property
    def n_slots(self) -> Integer:
        """The number of slots that can ever hold a replica."""
        return self.n_rep if self.equal_weights else self.capacity

    @property
    def may_guess_parents(self) -> bool:
        return type(self.level_rule) in (rules.KthLowest, Lowest) and self.capacity >= MANY_REPLICAS

    @property
    def guesses_parents(self) -> Any:
        rule: Any = self.level_rule
        return self.may_guess_parents and (rule.k == 1) & (self.n_rep >= MANY_REPLICAS)

    @property
    def hides_crossings(self) -> bool:
        """Whether the level rule must not see crossings, since they will be drawn again.

        A built-in rule may: its level depends on who crosses it, and not on how far.
        """
        built_in = (Lowest, rules.KthLowest, rules.RandomSubset, rules.FixedLevels)
        return self.redraw_crossing and type(self.level_rule) not in built_in

    @property
    def never_splits(self) -> bool:
        rule = self.level_rule
        return isinstance(rule, rules.FixedLevels) and np.size(rule.levels) == 0

    @property
    def equal_weights(self) -> bool:
        """Classical branching keeps all weights equal and needs no pass over the slots."""
        return type(self.branching_rule) is rules.Uniform


def draft_plan(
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
    """A draft may be compiled but not run, because its faster forms are not yet verified."""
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
    capacity = n_rep if type(branching_rule) is rules.Uniform else capacity
    chain = refuse_stalling(Chain(problem, _as_observables(observables), n_rep))
    as_rule, record = functools.partial(_as_rule, chain, capacity), _as_record(record, n_rep)
    platform, classical = platforms.current(), type(branching_rule) is rules.Uniform
    unseen = type(level_rule) in (rules.KthLowest, rules.FixedLevels) and record == Record()
    if classical and unseen and type(stopping_rule) in (type(None), rules.AfterIterations):
        climbed = platform.serial and type(level_rule) is rules.KthLowest and not redraw_crossing
        capacity = _size_class(chain, n_rep, climbed)
    climbs = platform.serial and classical and not redraw_crossing and _climbs(level_rule, capacity)
    any_k = type(level_rule) is rules.KthLowest and (climbs or k > 1)
    return Plan(
        chain=chain,
        z_max=problem.z_max,
        level_rule=Lowest(Count(k)) if any_k else as_rule("level_rule", level_rule),
        branching_rule=as_rule("branching_rule", branching_rule),
        stopping_rule=None if stopping_rule is None else as_rule("stopping_rule", stopping_rule),
        max_path_length=_as_limit("max_path_length", max_path_length, least=1),
        max_iterations=_as_limit("max_iterations", max_iterations, least=0),
        max_redraws=_as_limit("max_redraws", max_redraws, least=1),
        n_rep=Count(n_rep),
        capacity=capacity,
        climbs=climbs,
        redraw_crossing=redraw_crossing,
        record=record,
        platform=platform,
    )


def _climbs(rule: Any, capacity: int) -> bool:
    return type(rule) is rules.KthLowest and (capacity <= _CLIMBED_SLOTS or rule.k <= _CLIMBED_K)


def _size_class(chain: Chain, n_rep: int, climbed: bool) -> int:
    """The slots for `n_rep` and similar values: 16, 32, 64, 128, 256, 384, 512, 768, 1024, ...

    LLVM unrolls a loop over 32 or 64 levels, whereas it vectorizes one over 128.
    """
    power = 1 << (n_rep - 1).bit_length()
    power = 128 if climbed and power in (32, 64) and n_bytes(chain.point_like) <= 64 else power
    slots = 3 * power // 4 if power > 256 and n_rep <= 3 * power // 4 else power
    hosted = any("callback" in e.primitive.name for e in equations(chain.x0.program.jaxpr))
    cheap = not hosted and (slots - n_rep) * n_bytes(chain.point_like) <= _SPARE_BYTES
    return slots if cheap and n_rep > 8 else n_rep


def _as_rule(chain: Chain, capacity: int, name: str, rule: Any) -> Any:
    """A built-in rule stays what it is. Any other is traced, and takes `Words` for its key."""
    if isinstance(rule, type):
        raise TypeError(f"{name} must be an instance: write {rule.__name__}(...).")
    if type(rule) is rules.Preferential:
        return rules.Preferential(chain.scalar("preference", rule.preference))
    if type(rule).__module__ == rules.__name__:
        return rule
    rule = as_function(name, rule, "(key, replicas), such as one from jams.rules")
    return checks.with_key(name, rule, replicas_like(chain, capacity))


def replicas_like(chain: Chain, capacity: int) -> rules.Replicas:
    def shape(dtype: Any, *shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, jnp.result_type(dtype))

    state = jax.tree.map(lambda x: shape(x.dtype, capacity, *x.shape), chain.point_like.state)
    time, real, flag = (shape(dtype, capacity) for dtype in (jnp.int32, float, bool))
    return rules.Replicas(state, time, real, real, flag, flag, shape(float), shape(jnp.int32))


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
