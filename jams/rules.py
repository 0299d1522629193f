"""The three choices that define a splitting algorithm (section 3 of the paper).

A *level rule* says where the next level is, a *branching rule* how many offspring each survivor
has, and a *stopping rule* when splitting ends. Each is a plain function of `(key, replicas)`, or an
`equinox.Module` called that way.

A rule cannot look ahead: a replica is simulated only up to its first state above the level, so
nothing beyond exists yet. Any level rule and any stopping rule therefore give an unbiased
estimator. A branching rule does too, provided that it returns the true mean of the numbers that it
draws.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jams.common.arguments import INT32_MAX, as_count, as_function, describe
from jams.common.numerics import count_at_most, kth_smallest, random_below
from jams.problem import State

__all__ = [
    "AfterIterations",
    "BranchingRule",
    "FixedFactor",
    "FixedLevels",
    "KthLowest",
    "LevelRule",
    "Preferential",
    "RandomSubset",
    "Replicas",
    "StoppingRule",
    "Uniform",
]


class Replicas(eqx.Module):
    """One run's replica system, as far as a rule may see it. Arrays have a row per slot.

    Attributes:
        state: Each replica's current state, which is its last one or its first one above the level.
        time: The number of steps that led there.
        max_level: Its highest level so far (Ξ); +inf in B and in an empty slot.
        log_weight: The logarithm of its weight (G); -inf in an empty slot.
        working: Whether the slot holds a replica.
        ended: Whether its path has ended.
        level: The current level (Z). A level rule sees the previous one, which is -inf at first.
        iteration: The number of splitting steps so far (q).
    """

    state: State
    time: Int[Array, " slots"]
    max_level: Float[Array, " slots"]
    log_weight: Float[Array, " slots"]
    working: Bool[Array, " slots"]
    ended: Bool[Array, " slots"]
    level: Float[Array, ""]
    iteration: Int[Array, ""]

    @property
    def survivors(self) -> Bool[Array, " slots"]:
        """The working replicas strictly above the level."""
        return self.working & (self.max_level > self.level)


class LevelRule(Protocol):
    """Proposes the next level; +inf ends splitting.

    Every replica at or below the proposal then moves on until it ends or
    passes it, and the rule is asked again with the same key. A proposal that
    leaves nothing to move is the level. Levels never go down.
    """

    def __call__(self, key: PRNGKeyArray, replicas: Replicas, /) -> Float[ArrayLike, ""]: ...


class BranchingRule(Protocol):
    """Draws each survivor's number of offspring (B), and returns it with its mean.

    The survivor counts as one of its offspring, so 0 kills it. Weights are
    divided by the mean, which must be positive. Entries for other slots are
    ignored: a replica at or below the level retires with its weight.
    """

    def __call__(
        self, key: PRNGKeyArray, replicas: Replicas, /
    ) -> tuple[Int[ArrayLike, "#slots"], Float[ArrayLike, "#slots"]]: ...


class StoppingRule(Protocol):
    """Says whether to stop at this level. The working replicas then run to their ends."""

    def __call__(self, key: PRNGKeyArray, replicas: Replicas, /) -> Bool[ArrayLike, ""]: ...


class KthLowest(eqx.Module):
    """The level of classical AMS: the k-th lowest maximum."""

    k: int = eqx.field(static=True)

    def __init__(self, k: int = 1) -> None:
        self.k = as_count("k", k)

    def __call__(self, key: PRNGKeyArray, replicas: Replicas, /) -> Float[Array, ""]:
        return kth_smallest(replicas.max_level, self.k)


class RandomSubset(eqx.Module):
    """The k-th lowest maximum among `size` replicas, drawn anew at each iteration (3.5.2)."""

    size: int = eqx.field(static=True)
    k: int = eqx.field(static=True)

    def __init__(self, size: int, k: int = 1) -> None:
        self.size = as_count("size", size)
        self.k = as_count("k", k, most=self.size)

    def __call__(self, key: PRNGKeyArray, replicas: Replicas, /) -> Float[Array, ""]:
        lots = jax.random.uniform(key, replicas.working.shape, jnp.float32)
        _, chosen = jax.lax.top_k(jnp.where(replicas.working, lots, -1.0), self.size)
        return kth_smallest(replicas.max_level[chosen], self.k)


class FixedLevels(eqx.Module):
    """Levels chosen beforehand (3.4). Splitting ends after the last one."""

    levels: Float[ArrayLike, " iterations"]

    def __init__(self, levels: Any) -> None:
        self.levels = _as_numbers("levels", levels, ndim=(1,))
        if isinstance(self.levels, np.ndarray) and not np.all(self.levels[1:] >= self.levels[:-1]):
            raise ValueError(f"levels must be in increasing order; got {levels!r}.")

    def __call__(self, key: PRNGKeyArray, replicas: Replicas, /) -> Float[Array, ""]:
        levels = jnp.append(jnp.asarray(self.levels, float), jnp.inf)
        return levels.at[replicas.iteration].get(mode="clip")


class Uniform(eqx.Module):
    """The branching of classical AMS: each retired replica picks a survivor uniformly."""

    def __call__(self, key: PRNGKeyArray, replicas: Replicas, /) -> "_Offspring":
        return _replace_retired(key, replicas, jnp.ones(replicas.working.shape))


class Preferential(eqx.Module):
    """Each retired replica picks a survivor in proportion to `preference(state)` (3.5.3).

    The preference must be finite and not negative. If it is zero for every
    survivor, they are picked uniformly.
    """

    preference: Callable[[State], ArrayLike]

    def __init__(self, preference: Callable[[State], ArrayLike]) -> None:
        self.preference = as_function("preference", preference, "x -> scalar")

    def __call__(self, key: PRNGKeyArray, replicas: Replicas, /) -> "_Offspring":
        def one(x: State) -> Array:
            value = jnp.asarray(self.preference(x))
            if value.shape != ():
                raise ValueError(f"preference must return a scalar; got {describe(value)}.")
            return value.astype(float)

        return _replace_retired(key, replicas, jax.vmap(one)(replicas.state))


class FixedFactor(eqx.Module):
    """Each survivor has `factor` offspring on average, so the population varies.

    A fraction is rounded up or down at random, and a factor below 1 kills
    replicas. A sequence gives one factor per iteration; its last is repeated.
    Pass `capacity` to make room for the population.
    """

    factor: Float[ArrayLike, "..."]

    def __init__(self, factor: Any) -> None:
        self.factor = _as_numbers("factor", factor, ndim=(0, 1))
        if isinstance(self.factor, np.ndarray) and not (
            self.factor.size and np.all((self.factor > 0) & np.isfinite(self.factor))
        ):
            raise ValueError(f"factor must be positive and finite; got {factor!r}.")

    def __call__(self, key: PRNGKeyArray, replicas: Replicas, /) -> "_Offspring":
        factors = jnp.atleast_1d(jnp.asarray(self.factor, float))
        factor = factors.at[replicas.iteration].get(mode="clip")
        # The uniforms lie on a grid, so the chance is rounded to it before it enters a weight.
        whole, grid = jnp.floor(factor), float(jnp.finfo(factor.dtype).eps)
        chance = jnp.ceil((factor - whole) / grid) * grid
        one_more = jax.random.uniform(key, replicas.working.shape) < chance
        return _Offspring((whole + one_more.astype(float)).astype(jnp.int32), whole + chance)


class AfterIterations(eqx.Module):
    """Stop after `n` splitting steps."""

    n: Int[ArrayLike, ""]

    def __init__(self, n: int) -> None:
        self.n = np.asarray(as_count("n", n, least=0), np.int32)

    def __call__(self, key: PRNGKeyArray, replicas: Replicas, /) -> Bool[Array, ""]:
        return replicas.iteration >= self.n


class _Offspring(NamedTuple):
    number: Int[Array, "#slots"]
    mean: Float[Array, "#slots"]


def _replace_retired(
    key: PRNGKeyArray, replicas: Replicas, preference: Float[Array, " slots"]
) -> _Offspring:
    """Keep the population constant: draw one parent for each replica that retires."""
    survivors = replicas.survivors
    retired = replicas.working & ~survivors
    (n_slots,) = survivors.shape
    preference = jnp.where(survivors, preference, 0.0)
    valid = jnp.all(jnp.isfinite(preference) & (preference >= 0))
    most = preference.max()
    share = jnp.where(valid & (most > 0), preference / most, survivors.astype(float))

    # Whole tickets make the mean that we report the mean of what we draw.
    tickets = (share * (INT32_MAX // 2 // n_slots)).astype(jnp.int32)
    ends = jnp.cumsum(tickets)
    parents = count_at_most(ends, random_below(key, ends[-1], (n_slots,)))
    number = jnp.ones(n_slots, jnp.int32).at[parents].add(retired.astype(jnp.int32), mode="drop")
    mean = 1 + retired.sum(dtype=float) * tickets.astype(float) / ends[-1].astype(float)
    return _Offspring(number, jnp.where(valid, mean, jnp.nan))


def _as_numbers(name: str, value: Any, ndim: tuple[int, ...]) -> Any:
    """An array of floats: on the host, where it can be checked, unless it is traced."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    try:
        array = jnp.asarray(value, float) if traced else np.array(value, float)
    except (TypeError, ValueError):
        array = None
    has_nan = isinstance(array, np.ndarray) and np.isnan(array).any()
    if array is None or array.ndim not in ndim or has_nan:
        kind = "a number or a list of numbers" if 0 in ndim else "a list of numbers"
        raise ValueError(f"{name} must be {kind}; got {value!r}.")
    return array
