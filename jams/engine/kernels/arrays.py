"""Reads, writes and masks for pytrees of arrays."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, PyTree

from jams.common.types import Integer, Tree, Where

_COMBINE: dict[str, Callable[..., Array]] = {"add": lax.add, "min": lax.min}


def take(tree: PyTree, *index: Integer) -> Tree:
    """`x[index]` for each leaf. An index is one number, or an array of them."""
    corner = _unsigned(index)

    def one(x: Array) -> Array:
        if any(map(jnp.ndim, index)):
            return jnp.asarray(x).at[index].get(mode="clip", wrap_negative_indices=False)
        sizes = (1,) * len(index) + x.shape[len(index) :]
        part = lax.dynamic_slice(x, _padded(corner, x), sizes)
        return lax.squeeze(part, range(len(index)))

    return jax.tree.map(one, tree)


def put(
    tree: PyTree, index: tuple[Array, ...], values: PyTree, where: Where = None, how: str = "set"
) -> Tree:
    """Set, "add" or "min" at one index, or at those of many for which `where` holds."""
    corner = _unsigned(index)

    def one(x: Array, value: Array) -> Array:
        if where is not None:
            target = x.at[(jnp.where(where, index[0], -1), *index[1:])]
            return getattr(target, how)(value, mode="drop", wrap_negative_indices=False)
        value = value if how == "set" else _COMBINE[how](take(x, *index), value)
        value = lax.expand_dims(value, range(len(index)))
        return lax.dynamic_update_slice(x, value, _padded(corner, x))

    return jax.tree.map(one, tree, values)


def choose(where: Array, a: PyTree, b: PyTree) -> Tree:
    """`jnp.where` along the leading axes of two pytrees."""
    return jax.tree.map(lambda x, y: jnp.where(_widen(where, y), x, y), a, b)


def masked(where: Array, tree: PyTree, fill: float = 0.0) -> Tree:
    return jax.tree.map(lambda x: jnp.where(_widen(where, x), x, fill), tree)


def scaled(factor: Array, tree: PyTree) -> Tree:
    return jax.tree.map(lambda x: _widen(factor, x) * x, tree)


def total(x: Array) -> Array:
    """The sum over the slots. Its order, and so its rounding, is the same with spare ones."""
    spare = (1 << (len(x) - 1).bit_length()) - len(x)
    return jnp.pad(x, [(0, spare)] + [(0, 0)] * (x.ndim - 1)).sum(axis=0)


def count_to(n: Integer, body: Callable[[Array, Tree], Tree], carry: Tree) -> Tree:
    """`lax.fori_loop` from 0, which never becomes a `scan`."""

    def trip(both: tuple[Array, Tree]) -> tuple[Array, Tree]:
        return lax.add(both[0], np.int32(1)), body(*both)

    start: Tree = (np.int32(0), carry)
    return lax.while_loop(lambda both: both[0] < n, trip, start)[1]


def zeros(shapes: PyTree, *leading: int) -> Tree:
    return jax.tree.map(lambda x: jnp.zeros((*leading, *x.shape), x.dtype), shapes)


def n_bytes(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


@jax.custom_batching.custom_vmap
def anywhere(mask: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`mask.any()`, taken over the caller's `vmap` axes too.

    A loop whose condition is batched passes its whole state through a `select` in every iteration.
    With this condition it does not. In return, the body must leave finished work unchanged.
    """
    return jnp.any(mask)


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], mask: Array) -> tuple[Array, bool]:
    return anywhere(mask), False


def _unsigned(index: tuple[Array, ...]) -> list[Array]:
    """With an unsigned index, XLA checks one bound instead of two."""
    return [lax.convert_element_type(i, np.uint32) for i in index]


def _padded(corner: list[Array], x: Array) -> list[ArrayLike]:
    return [*corner, *[np.uint32(0)] * (x.ndim - len(corner))]


def _widen(leading: Array, like: Array) -> Array:
    extra = like.ndim - leading.ndim
    return leading.reshape(leading.shape + (1,) * extra) if leading.ndim and extra else leading
