"""Estimates a run's variance from its own genealogy.

Each of the N initial replicas founds a family, to which its descendants belong. Two replicas of
different families share no noise, so without splitting, the product of their weights in B would
estimate p² without bias. docs/statistics.md derives the factor that corrects for splitting. Then
p̂² minus that estimate of p² is an unbiased estimate of the variance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jams import rules
from jams.common.numerics import Sum
from jams.common.types import IfNeeded, Tree
from jams.engine.kernels import arrays
from jams.engine.kernels.arrays import masked, scaled
from jams.engine.kernels.loops import sum_by
from jams.engine.kernels.noise import Words
from jams.engine.request.plan import Plan
from jams.result import Families


class Pairs(NamedTuple):
    """The sums for an observable to which retired replicas contribute. It must not be negative."""

    total: Float[Array, "..."]
    # Its terms so far, each times the factor that held when it was added.
    by_family: Float[Array, "families ..."]
    square: Float[Array, "..."]  # The estimate of its squared mean, divided by `total` squared.


class Trees(NamedTuple):
    # Corrects for pairs of initial replicas that belong to the same family.
    log_founders: Float[Array, ""]
    log_factor: Sum  # The logarithm of the correction for the splitting steps so far.
    pairs: dict[str, Pairs]


def have_formula(plan: Plan) -> bool:
    """Whether the variance formula applies.

    It does not if pairs of survivors differ in how their numbers of children are correlated.
    """
    return plan.equal_weights or type(plan.branching_rule) is rules.FixedFactor


def start(plan: Plan, keys: Words, number: Int[Array, ""]) -> tuple[Trees | None, IfNeeded]:
    """Also returns each slot's family, or None if no slot will ever have another's."""
    if not have_formula(plan):
        return None, None
    family: IfNeeded = jnp.arange(plan.capacity, dtype=jnp.int32)
    log_founders = -jnp.log1p(-1 / plan.size)
    if plan.chain.family is not None:
        family, kinship = jax.vmap(plan.chain.family, (0, None))(keys, number)
        log_founders -= jnp.log1p(-kinship[0])
    elif plan.never_splits and not plan.chain.by_family:
        family = None
    tracked = [name for name, wanted in plan.chain.by_family if wanted and plan.equal_weights]
    zeros = {name: jnp.zeros(plan.chain.values_like[name].shape) for name in tracked}
    pairs = {name: Pairs(x, jnp.zeros((plan.capacity, *x.shape)), x) for name, x in zeros.items()}
    return Trees(log_founders, Sum.zeros(()), pairs), family


def after_split(plan: Plan, trees: Trees, n_retired: Int[Array, ""]) -> Trees:
    return trees._replace(log_factor=trees.log_factor.add(log_factor_of(plan, n_retired)))


def log_factor_of(plan: Plan, n_retired: Int[Array, ""]) -> Float[Array, ""]:
    """The logarithm of N² / (N² - K), the correction if children draw their parents uniformly."""
    return -jnp.log1p(-n_retired.astype(float) / plan.size**2)


def counted(
    plan: Plan,
    trees: Trees,
    family: IfNeeded,
    among: Bool[Array, " slots"],
    terms: Tree,
    undo: ArrayLike = 0.0,
) -> Trees:
    """Add some replicas' terms of the tracked observables. `undo` is a factor that they missed."""
    factor = jnp.exp(trees.log_factor.value - undo + trees.log_founders)

    def add(old: Pairs, terms: Array) -> Pairs:
        own = sum_by(family, masked(among, terms), plan.n_slots)
        total = old.total + own.sum(axis=0)
        unit = jnp.where(total > 0, total, 1)
        new, before = own / unit[None], old.by_family / unit[None]
        others = 2 * (before.sum(axis=0)[None] - before) + factor * (new.sum(axis=0)[None] - new)
        square = old.square * (old.total / unit) ** 2 + (new * others).sum(axis=0)
        return Pairs(total, old.by_family + factor * own, square)

    return trees._replace(pairs={name: add(old, terms[name]) for name, old in trees.pairs.items()})


def finish(
    plan: Plan, trees: Trees, family: IfNeeded, shares: Float[Array, " slots"], deviations: Tree
) -> Families:
    """`shares` are the slots' parts of p̂, and `deviations` their values less `given_b`."""
    terms = (shares, scaled(shares, masked(shares > 0, deviations)))
    sums = terms if family is None else sum_by(family, terms, plan.n_slots)
    squares, variances = jax.tree.map(lambda x: arrays.total(x**2), sums)
    log_factor, seen = trees.log_factor.value + trees.log_founders, squares > 0
    unknown = {
        name: jnp.full(x.shape, jnp.nan, float) for name, x in plan.chain.values_like.items()
    }
    tracked = {name: jnp.where(x.total > 0, 1 - x.square, 0) for name, x in trees.pairs.items()}
    return Families(
        variance=jnp.where(seen, squares - jnp.expm1(log_factor) * (1 - squares), 0),
        least_variance=trees.log_factor.value,
        effective=jnp.where(seen, 1 / squares, 0),
        given_b=scaled(jnp.exp(log_factor), variances),
        observables={name: tracked.get(name, unknown[name]) for name, _ in plan.chain.by_family},
    )
