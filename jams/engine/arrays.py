"""Masked reads, writes and loop conditions for pytrees of arrays."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree


def take(tree: PyTree, rows: Array) -> Any:
    return jax.tree.map(lambda x: x.at[rows].get(mode="clip", wrap_negative_indices=False), tree)


def put(
    tree: PyTree,
    rows: Array,
    where: Array,
    values: PyTree,
    *,
    add: bool = False,
    loop: bool = False,
) -> Any:
    """Write or `add` values to the rows for which `where` holds.

    With `loop`, it is done a row at a time, as a fused turn needs; see `fusing.py`.
    """

    def scatter(x: Array, value: Array) -> Array:
        target = x.at[jnp.where(where, rows, -1)]
        return (target.add if add else target.set)(value, mode="drop", wrap_negative_indices=False)

    if not loop:
        return jax.tree.map(scatter, tree, values)
    rows, where = jnp.where(where, rows, 0).astype(jnp.uint32).ravel(), jnp.ravel(where)

    def write(i: Array, x: Array, value: Array) -> Array:
        old, new = x[rows[i]], value.reshape(-1, *x.shape[1:])[i]
        new = jnp.where(where[i], old + new if add else new, old)
        return lax.dynamic_update_index_in_dim(x, new, rows[i], 0)

    def write_all(i: Array, tree: PyTree) -> Any:
        return jax.tree.map(functools.partial(write, i), tree, values)

    return lax.fori_loop(jnp.uint32(0), jnp.uint32(len(rows)), write_all, tree)


def lowest(x: Float[Array, "n ..."]) -> Float[Array, "..."]:
    """`x.min(axis=0)` where nothing is NaN. It is no reduction, so a fused turn may hold it."""
    while len(x) > 1:
        half = (len(x) + 1) // 2
        x = jnp.where(x[:half] < x[-half:], x[:half], x[-half:])
    return x[0]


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
