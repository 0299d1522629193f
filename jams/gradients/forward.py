"""The score in forward mode: each replica carries its own, as an observable. For few parameters."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jams.common.types import Tree
from jams.engine import Plan, finished
from jams.gradients.coverage import Density, picked, replaced
from jams.gradients.densities import has_moved
from jams.observables import Observable
from jams.problem import State
from jams.result import Result

_NAME = "\0score"  # No user's observable can have this name.


class Scores(NamedTuple):
    """The derivatives of a `Result`'s fields. Their last axis is that of all parameters, joined."""

    log_p: Float[Array, "runs parameters"]
    observables: dict[str, Float[Array, "runs ... parameters"]]
    given_b: dict[str, Float[Array, "runs ... parameters"]]


class _Carried(NamedTuple):
    previous: State
    tangents: list[Array]  # Of the leaves that depend on the parameters.
    score: Float[Array, " parameters"]
    folds: dict[str, Any]
    # Of their floats, if they see the part of x0 that is differentiated.
    fold_tangents: list[Array]


def with_score(plan: Plan, density: Density) -> Plan:
    """Its new observable is the outer product of 1 and the other observables with the score."""
    own = plan.chain.observables
    parts = (Partial(part, density, own) for part in (_init, _update, _value))
    chain = plan.chain.observing(_NAME, Observable(*parts))
    return finished(dataclasses.replace(plan, chain=chain))


def take_apart(result: Result) -> tuple[Result, Scores]:
    observables, given_b = dict(result.observables), dict(result.given_b)
    over_all, in_b = observables.pop(_NAME), given_b.pop(_NAME)
    scores, first = Scores(in_b[:, 0], {}, {}), 1
    for name in sorted(observables):
        shape = observables[name].shape
        part = slice(first, first := first + int(np.prod(shape[1:])))
        centred = in_b[:, part] - given_b[name].reshape(len(in_b), -1, 1) * in_b[:, :1]
        scores.observables[name] = over_all[:, part].reshape(*shape, -1)
        scores.given_b[name] = centred.reshape(*shape, -1)
    if (spread := result.families) is not None:
        spread = dataclasses.replace(
            spread, given_b={name: spread.given_b[name] for name in given_b}
        )
    found: dict[str, Any] = {"observables": observables, "given_b": given_b, "families": spread}
    return dataclasses.replace(result, **found), scores


def _basis(density: Density) -> list[Any]:
    """For each parameter, its entries in every unit vector."""
    parameters = density.values + picked(density.start, density.starting)
    ends = np.cumsum([x.size for x in parameters])
    columns = np.split(np.eye(ends[-1]), ends[:-1], axis=1)
    return [
        c.reshape(-1, *x.shape).astype(x.dtype) for c, x in zip(columns, parameters, strict=True)
    ]


def _positions(density: Density) -> tuple[int, ...]:
    return tuple(sorted({*density.starting, *density.moving}))


def _init(density: Density, own: dict[str, Any], x: State) -> _Carried:
    basis, positions = _basis(density), _positions(density)
    n, first = len(basis[0]), dict(zip(density.starting, basis[len(density.arrays) :], strict=True))
    tangents = [
        jnp.asarray(first.get(i, np.zeros((n, *leaf.shape))), leaf.dtype)
        for i, leaf in zip(positions, picked(x, positions), strict=True)
    ]

    def begin(leaves: list[Array]) -> dict[str, Any]:
        folds = {name: f[0](replaced(x, positions, leaves)) for name, f in own.items()}
        return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), folds, like)

    leaves, like = picked(x, positions), {name: f[1].shapes for name, f in own.items()}
    changes = _changes(begin, leaves, tangents) if density.start_is_seen else []
    return _Carried(x, tangents, jnp.zeros(n), begin(leaves), changes)


def _floats(tree: Tree) -> tuple[int, ...]:
    leaves = jax.tree.leaves(tree)
    return tuple(i for i, x in enumerate(leaves) if jnp.issubdtype(x.dtype, jnp.inexact))


def _changes(function: Any, at: Any, tangents: Any) -> list[Array]:
    """The derivatives of a function's floats, by each parameter."""

    def floats(at: Any) -> list[Array]:
        return picked(found := function(at), _floats(found))

    return jax.vmap(lambda tangent: jax.jvp(floats, (at,), (tangent,))[1])(tangents)


def _update(density: Density, own: dict[str, Any], s: _Carried, x: State) -> _Carried:
    positions = _positions(density)

    def step(values: list[Array], leaves: list[Array]) -> tuple[Array, list[Array], Any]:
        found = density(values, replaced(s.previous, positions, leaves), x)
        return found.log_density, picked(found.following, positions), found.pinned

    def along(direction: list[Array], tangents: list[Array]) -> Any:
        at = (density.values, picked(s.previous, positions))
        return jax.jvp(step, at, (direction, tangents))[1]

    score, tangents, pinned = jax.vmap(along)(_basis(density)[: len(density.arrays)], s.tangents)
    score = score if pinned is None else jnp.where(has_moved(pinned.T), jnp.nan, score)

    def update(floats: list[Array]) -> dict[str, Any]:
        folds = replaced(s.folds, _floats(s.folds), floats)
        new = {name: f[1](folds[name], x) for name, f in own.items()}
        return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), new, s.folds)

    floats = picked(s.folds, _floats(s.folds))
    changes = _changes(update, floats, s.fold_tangents) if s.fold_tangents else []
    return _Carried(x, tangents, s.score + score, update(floats), changes)


def _value(density: Density, own: dict[str, Any], s: _Carried, x: State) -> Array:
    def values(at: tuple[list[Array], list[Array]]) -> Array:
        folds, last = replaced(s.folds, _floats(s.folds), at[0]), replaced(x, positions, at[1])
        found = [
            jnp.asarray(own[name][2](folds[name], last), float).ravel() for name in sorted(own)
        ]
        return jnp.concatenate([jnp.ones(1), *found])

    positions = _positions(density)
    at = picked(s.folds, _floats(s.folds)), picked(x, positions)
    found = jnp.outer(values(at), s.score) if own else s.score[None]
    if density.start_is_seen:  # Moving x0 changes a path's value as well as its probability.
        found += _changes(values, at, (s.fold_tangents, s.tangents))[0].T
    return found
