"""`Forms` for a problem in JAX."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike
from numpy.typing import NDArray

from jams.common.arguments import describe
from jams.common.types import Shapes
from jams.dynamics.thermal import innermost
from jams.engine import Chain
from jams.learning.losses import parameters
from jams.learning.network import (
    Features,
    LogCommittor,
    Perceptron,
    untrained,
)
from jams.molecules.bonded import Angles, Bonds
from jams.molecules.langevin import LangevinMiddle
from jams.problem import Problem, State
from jams.remote.features import (
    Tables,
    has_atoms,
)
from jams.store.arrays import numbered


class Narrowed(eqx.Module):
    """The part of a set in which the level is at most a threshold."""

    whole: Callable[[State], ArrayLike]
    level: Callable[[State], ArrayLike]
    threshold: ArrayLike

    def __call__(self, x: State) -> Array:
        return jnp.logical_and(self.whole(x), jnp.less_equal(self.level(x), self.threshold))


class _Without(eqx.Module):
    whole: Callable[[State], ArrayLike]
    part: Callable[[State], ArrayLike]

    def __call__(self, x: State) -> Array:
        return jnp.logical_and(self.whole(x), jnp.logical_not(self.part(x)))


def narrowed_at(problem: Problem, threshold: float) -> Problem:
    in_a = Narrowed(problem.in_a, problem.level, np.asarray(threshold))
    return dataclasses.replace(problem, in_a=in_a, in_b=_Without(problem.in_b, problem.in_a))


def threshold_in(in_a: Any) -> float:
    return float(in_a.threshold)


def as_features(tables: Tables) -> Features:
    return Partial(_in_jax, tables)


def tables_of(features: Any) -> Tables | None:
    return features.args[0] if getattr(features, "func", None) is _in_jax else None


def atoms_of(problem: Problem) -> tuple[State, Any, NDArray | None] | None:
    if not isinstance(step := innermost(problem.step), LangevinMiddle):
        return None
    start = problem.x0(jax.random.key(0)) if callable(problem.x0) else problem.x0
    edges: Any = step.field.box if step.field.is_periodic else None
    return (start, _bonding(step), edges) if has_atoms(start) else None


def effects(change: Callable[[Any, Any], Any], n_atoms: int, size: float) -> NDArray:
    numbers, shifts = np.arange(n_atoms), size * np.eye(3)[:, None]
    changes = jax.lax.map(lambda i: [change(numbers == i, shift) for shift in shifts], numbers)
    return np.linalg.norm(np.array(changes, float), axis=0)


def restored(
    file: Path, header: Any, arrays: Any, problem: Problem, features: Any, network: Any
) -> tuple[Problem, State]:
    """The problem with the file's level, and the file's states.

    A level from an external problem has none.
    """
    state = Chain(problem, {}).point_like.state
    states = _restore(state, stored, skip=1) if (stored := numbered(arrays, "states")) else None
    if stored and states is None:
        shapes = [list(x.shape[1:]) for x in stored]
        raise ValueError(
            f"problem has the state {describe(state)}, but {file} was learned on arrays of "
            f"shapes {shapes}. Pass the problem that it was learned for."
        )
    values = numbered(arrays, "network")
    if network is None:
        layers = [jnp.asarray(value, float) for value in values]
        network = Perceptron(tuple(layers[: len(layers) // 2]), tuple(layers[len(layers) // 2 :]))
    blank = untrained(np.random.default_rng(0), state, features, network)
    trained = _restore(parameters(blank), values)
    mismatch = ValueError(
        f"features and network do not give the levels recorded in {file}. "
        "Pass the ones that it was learned with."
    )
    if trained is None or blank.centre.shape != arrays["centre"].shape:
        raise mismatch
    numbers = (jnp.asarray(arrays[name], float) for name in ("centre", "spread", "scale"))
    level = LogCommittor(blank.features, eqx.combine(trained, blank.network), *numbers)
    # The margin is for devices that multiply matrices in half precision.
    margin = 0.03 * arrays["scale"]
    if stored and not np.allclose(jax.vmap(level)(states), arrays["levels"], atol=margin):
        raise mismatch
    return dataclasses.replace(problem, level=level, z_max=header["z_max"]), states


def _restore(like: Shapes, values: list[NDArray], skip: int = 0) -> Any:
    """`values` with the structure and dtypes of `like`, or None if the shapes differ."""
    leaves, structure = jax.tree.flatten(like)
    if [leaf.shape for leaf in leaves] != [value.shape[skip:] for value in values]:
        return None
    arrays = [jnp.asarray(x, y.dtype) for x, y in zip(values, leaves, strict=True)]
    return jax.tree.unflatten(structure, arrays)


def _in_jax(tables: Tables, x: State) -> Any:
    return tables(jnp, x)


def _bonding(step: LangevinMiddle) -> tuple[NDArray, list[Any], list[Any]]:
    field, over_mass = step.field, np.ravel(step.over_mass)
    links = np.column_stack([field.links.first, field.links.second])
    of_terms = np.split(links, np.cumsum([*map(sum, field.counts)]))
    pairs = [np.column_stack([x.links.first, x.links.second]) for x in step.clusters]
    far_pairs = []
    for term, own in zip(field.terms, of_terms, strict=False):
        pairs += [own] * isinstance(term, Bonds)
        if isinstance(term, Angles):
            far_pairs += own[:, 1].reshape(2, -1).T.tolist()
    masses = np.divide(1, over_mass, out=np.zeros_like(over_mass), where=over_mass > 0)
    return masses, [pair for own in pairs for pair in own.tolist()], far_pairs
