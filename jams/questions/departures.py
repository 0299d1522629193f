"""The first stage of a transition time: where its runs start, and how that is stored."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from jams.common.numerics import random_below
from jams.common.rows import concatenate, rows
from jams.engine import Place, Point, StartByRun, n_bytes, take
from jams.problem import Problem, State
from jams.questions.exits import (
    Counting,
    ExitRequest,
    Exits,
    follow_exits,
    in_one_row,
    sample_exits,
)
from jams.store.arrays import load_arrays, save_arrays
from jams.store.checkpoints import PREFIX
from jams.store.folder import Store

# Each group has its own exits and its own runs, so the spread among groups holds both errors.
GROUPS = 128
BLOCKS = 40  # With few groups, each is divided into this many blocks, which count as independent.
_SPARE_BYTES = 2**22
# If a smaller share of the first legs visits A, sampling exits would take too long.
FEW_RETURN = 0.02


class ExitSamples(NamedTuple):
    exits: Exits
    legs: Exits | None  # None if x0 is a state in A.
    counting: Counting
    n_groups: int

    @property
    def edges(self) -> np.ndarray:
        """Where each group begins, among all exits in one row."""
        return np.arange(self.n_groups + 1) * self.exits.from_a.size // self.n_groups


class FromGroup(StartByRun):
    """Run i draws each replica's start from group i, modulo the number of groups."""

    states: State
    edges: Int[ArrayLike, " groups+1"]
    # Everything that determines the exits. A study identifies them by it, whatever their number.
    recipe: Any = None
    n_groups: Any = None  # If the tables have spare rows, so that their shapes are always the same.

    def __call__(self, key: PRNGKeyArray, run: ArrayLike = 0) -> State:
        edges, states = jax.tree.map(jnp.asarray, (self.edges, self.states))
        group = self._group(run)
        return take(states, edges[group] + random_below(key, edges[group + 1] - edges[group]))

    def family(self, key: PRNGKeyArray, run: ArrayLike, most: Array) -> tuple[Array, Array]:
        """A family is a block of consecutive exits, so a run's variance includes theirs."""
        edges = jnp.asarray(self.edges)
        group = self._group(run)
        size = edges[group + 1] - edges[group]
        length = -(-size // jnp.minimum(BLOCKS, most))
        whole, rest = (x.astype(float) for x in jnp.divmod(size, length))
        kinship = (whole * length**2 + rest**2) / size.astype(float) ** 2
        return random_below(key, size) // length, kinship

    def pooled(self) -> "FromGroup":
        """With all exits in one group."""
        return FromGroup(self.states, np.asarray(self.edges)[[0, -1]])

    def _group(self, run: ArrayLike) -> Array:
        n_groups = np.size(self.edges) - 1 if self.n_groups is None else self.n_groups
        return jnp.asarray(run) % n_groups

    def stands_for(self) -> Callable[[PRNGKeyArray], Any]:
        if self.recipe is None:
            return self
        x0, *rest = self.recipe
        return lambda key: (x0(key) if callable(x0) else x0, *rest)


@dataclasses.dataclass(frozen=True)
class FirstStage:
    problem: Problem
    asked: ExitRequest
    n_exits: int
    starts: State | None
    file: ClassVar[str] = "_exits.zip"

    def placeholder(self) -> FromGroup:
        """It has the fingerprint of the real `x0`, so that a folder can be checked early."""
        states = jax.tree.map(lambda x: np.zeros((1, *x.shape), x.dtype), self._state_like)
        return FromGroup(states, np.arange(2, dtype=np.int32), self._recipe)

    def made(self, n_runs: int, store: Store | None) -> tuple[ExitSamples, FromGroup]:
        """Stored exits are used again, and chains are added if more runs call for them."""
        found = None if store is None else self._loaded(store)
        if found is None or (self.starts is None and found.n_groups < min(GROUPS, n_runs)):
            storing = dataclasses.replace(self, asked=self.asked._replace(store=store))
            found = storing._extended(found, min(GROUPS, n_runs))
            if store is not None:
                facts = {"study": store.manifest["study"], "n_groups": found.n_groups}
                facts |= {"counting": found.counting.name, "legs": found.legs is not None}
                save_arrays(store.path / self.file, facts, (found.exits, found.legs))
        for path in [] if store is None else store.path.glob(f"{PREFIX}exits-*.zip"):
            if int(path.stem.rpartition("-")[2]) < len(found.exits.wait):
                path.unlink(missing_ok=True)
        return found, _start_of(found, self._recipe)

    @property
    def _state_like(self) -> State:
        return self.asked.plan.chain.point_like.state

    @property
    def _recipe(self) -> Any:
        return self.problem.x0, np.int32(self.n_exits), self.starts

    def _extended(self, old: ExitSamples | None, n_chains: int) -> ExitSamples:
        chains = range(0 if old is None else old.n_groups, n_chains)
        legs = self._legs(chains)
        counting = _counting(legs) if old is None else old.counting
        exits = self._exits(self.asked._replace(counting=counting), chains)
        if old is not None:
            exits, legs = concatenate([(old.exits, old.legs), (exits, legs)])
        return ExitSamples(exits, legs, counting, min(n_chains, len(exits.wait)))

    def _exits(self, asked: ExitRequest, chains: range) -> Exits:
        if self.starts is None:
            return self._sampled(asked, chains, self.n_exits)
        return self._followed(asked)

    def _legs(self, chains: range) -> Exits | None:
        if not callable(self.problem.x0) and self._starts_in_a():
            return None
        key = jax.random.fold_in(self.asked.key, int.from_bytes(b"legs"))
        asked = self.asked._replace(key=key, counting=Counting.ALONE)
        return self._sampled(asked, chains, max(self.n_exits, 50))._replace(states=None)

    def _starts_in_a(self) -> bool:
        state = jax.tree.map(lambda x, y: x.astype(y.dtype), self.problem.x0, self._state_like)
        return bool(self.asked.plan.chain.place(Point(state, {})) == Place.IN_A)

    def _sampled(self, asked: ExitRequest, numbers: range, n_exits: int) -> Exits:
        return sample_exits(asked, numbers, n_exits)

    def _followed(self, asked: ExitRequest) -> Exits:
        return follow_exits(asked, self.starts)

    def _loaded(self, store: Store) -> ExitSamples | None:
        if (found := load_arrays(store.path / self.file)) is None:
            return None
        facts, leaves = found
        if facts["study"] != store.manifest["study"]:
            raise ValueError(f"{store.path / self.file} belongs to another study. Move it out.")
        exits = Exits(self._state_like, *itertools.repeat(np.zeros(0), 5))
        structure = jax.tree.structure(
            (exits, exits._replace(states=None) if facts["legs"] else None)
        )
        both = jax.tree.unflatten(structure, leaves)
        return ExitSamples(both[0], both[1], Counting[facts["counting"]], facts["n_groups"])


def _counting(legs: Exits | None) -> Counting:
    apart = legs is not None and legs.from_a.mean() >= FEW_RETURN
    return Counting.LEFT_OUT if apart else Counting.AS_CYCLES


def _start_of(found: ExitSamples, recipe: Any) -> FromGroup:
    states, edges = in_one_row(found.exits.states), found.edges.astype(np.int32)
    spare = GROUPS - found.n_groups
    n_rows = spare * found.exits.from_a.shape[1]
    if n_rows * n_bytes(states) > _SPARE_BYTES * int(edges[-1]):
        return FromGroup(states, edges, recipe)
    states = rows(states, np.minimum(np.arange(edges[-1] + n_rows), edges[-1] - 1))
    edges = np.pad(edges, (0, spare), mode="edge")
    return FromGroup(states, edges, recipe, n_groups=np.int32(found.n_groups))
