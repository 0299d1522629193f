"""Masked reads, writes and loop conditions for pytrees of arrays."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree


def take(tree: PyTree, rows: Array) -> Any:
    return jax.tree.map(lambda x: x.at[rows].get(mode="clip", wrap_negative_indices=False), tree)


def put(tree: PyTree, rows: Array, where: Array, values: PyTree) -> Any:
    """Write `values` to the rows for which `where` holds."""
    rows = jnp.where(where, rows, -1)
    return jax.tree.map(
        lambda x, v: x.at[rows].set(v, mode="drop", wrap_negative_indices=False), tree, values
    )


def choose(where: Array, a: PyTree, b: PyTree) -> Any:
    """`jnp.where` along the leading axes of two pytrees."""
    return jax.tree.map(lambda x, y: jnp.where(_widen(where, y), x, y), a, b)


def masked(where: Array, tree: PyTree, fill: float = 0.0) -> Any:
    return jax.tree.map(lambda x: jnp.where(_widen(where, x), x, fill), tree)


def scaled(factor: Array, tree: PyTree) -> Any:
    return jax.tree.map(lambda x: _widen(factor, x) * x, tree)


def count_before(mask: Bool[Array, " n"]) -> Int[Array, " n"]:
    """How many earlier entries are true."""
    if len(mask) > 1024:
        return jnp.cumsum(mask, dtype=jnp.int32) - mask.astype(jnp.int32)
    # On a CPU this is one kernel to compile where a cumulative sum is eight.
    earlier = jnp.tri(len(mask), k=-1, dtype=jnp.float32)
    return jnp.dot(earlier, mask.astype(jnp.float32)).astype(jnp.int32)


def zeros(shapes: PyTree) -> Any:
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)


@jax.custom_batching.custom_vmap
def anywhere(mask: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`mask.any()`, taken over the caller's `vmap` axes too.

    A loop whose condition is batched passes its whole state through a `select`
    on every trip. With this condition it does not. In return, the body must
    leave finished work unchanged.
    """
    return jnp.any(mask)


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], mask: Array) -> tuple[Array, bool]:
    return anywhere(mask), False


def _widen(leading: Array, like: Array) -> Array:
    return leading.reshape(leading.shape + (1,) * (like.ndim - leading.ndim))
