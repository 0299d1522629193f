"""The resampling step (section 2.4 of the paper).

A child follows its parent up to the first state above the level. A survivor stands at exactly that
state, so its child is a copy of one slot. From there the child moves with noise of its own, because
the noise depends on the slot and the iteration.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jams.common.numerics import count_at_most
from jams.common.types import Integer
from jams.engine.algorithm import estimates
from jams.engine.algorithm.run import Replica, Run
from jams.engine.kernels import noise, slotsets
from jams.engine.kernels.arrays import take
from jams.engine.kernels.loops import map_first
from jams.engine.kernels.noise import Purpose
from jams.engine.kernels.slotsets import Slots
from jams.engine.request.chain import Place
from jams.engine.request.plan import Plan


class Births(NamedTuple):
    """Each `slot` is to get a copy of the replica in slot `parent`."""

    slot: Slots
    parent: Slots


def resample(plan: Plan, run: Run, slot: Slots, n: Array) -> tuple[Run, Births]:
    """Find parents for the first `n` of some slots of `run.children`."""
    if plan.equal_weights:
        return estimates.retire(plan, run, slot, n), Births(slot, _uniform(plan, run, slot, n))
    return run, Births(slot, map_first(functools.partial(_parent_by_rule, run), slot, n))


def goes_on(plan: Plan, replica: Replica, place: Array, threshold: Array) -> Bool[Array, "..."]:
    """A path is extended until it ends, or up to its first state strictly above the threshold."""
    within_limit = replica.time < plan.max_path_length
    return (place == Place.BETWEEN) & (replica.max_level <= threshold) & within_limit


def _uniform(plan: Plan, run: Run, slot: Slots, n: Integer) -> Slots:
    """Classical AMS: each child picks a survivor uniformly and independently."""

    def drawn() -> Slots:
        draw = slotsets.lottery(run.survivors)
        return map_first(lambda slot: draw(run.address(Purpose.PARENT, slot)), slot, n)

    def guessed(slot: Array) -> Array:
        """Among many slots, a uniform guess nearly always hits a survivor, and is cheap."""
        guess = noise.uniform_below(run.address(Purpose.GUESS, slot), jnp.asarray(plan.n_rep))
        return jnp.where(slotsets.contains(run.low, guess), -1, guess)

    if not plan.may_guess_parents:
        return drawn()
    guess = map_first(guessed, slot, jnp.where(plan.guesses_parents, n, 0))
    hit, listed = plan.guesses_parents & (guess >= 0), jnp.arange(len(slot), dtype=jnp.int32) < n
    return lax.cond(jnp.any(listed & ~hit), lambda: jnp.where(hit, guess, drawn()), lambda: guess)


def _parent_by_rule(run: Run, slot: Array) -> Array:
    """GAMS: the i-th child that the splitting step has granted goes to the i-th free slot."""
    n_children, n_free = run.parents
    return count_at_most(n_children, take(n_free, slot) - 1)
