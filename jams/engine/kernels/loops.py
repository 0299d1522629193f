"""Loops over some rows of an array, written once for every kind of device.

A CPU visits only the rows that need it, one at a time. An accelerator treats all rows at once under
a mask, because in a loop of unknown length it would wait for its host in every iteration.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from jams.common.types import Integer, Tree
from jams.compiler import once, platforms, rewritten
from jams.engine.kernels import slotsets
from jams.engine.kernels.arrays import choose, count_to, masked, put, take, zeros
from jams.engine.kernels.slotsets import WORD

Carry = TypeVar("Carry")


class Rows(NamedTuple):
    """What the body of `for_each` works on: one row on a CPU, and all rows under a mask elsewhere.

    A body that reads and writes through these methods serves for both. `where` is None for one row.
    """

    index: Int[Array, "..."]  # type: ignore[assignment]
    rank: Int[Array, "..."]  # Its place among the rows that the loop visits.
    where: Bool[Array, " rows"] | None

    def take(self, tree: PyTree) -> Tree:
        return take(tree, self.index) if self.where is None else tree

    def put(self, tree: PyTree, values: PyTree) -> Tree:
        if self.where is None:
            return put(tree, (self.index,), values)
        return choose(self.where, values, tree)

    def map(self, function: Callable[..., Any], tree: PyTree, *values: Tree) -> Tree:
        """Apply a function of one row of `tree` and of `values`, which have been taken already."""
        if self.where is None:
            # All is read before anything is written, or XLA would copy whole arrays.
            return once(lambda: function(self.take(tree), *values), rewritten)
        return jax.vmap(function)(tree, *values)

    def update(self, function: Callable[..., Any], tree: Carry) -> tuple[Carry, Tree]:
        """`map` for a function that returns the row's new value, and something besides."""

        def changes(row: PyTree) -> tuple[list[Array | None], Tree]:
            new, besides = function(row)
            pairs = zip(jax.tree.leaves(row), jax.tree.leaves(new), strict=True)
            return [None if b is a else jnp.asarray(b, a.dtype) for a, b in pairs], besides

        leaves, structure = jax.tree.flatten(tree)
        changed, besides = self.map(changes, tree)
        leaves = [a if b is None else self.put(a, b) for a, b in zip(leaves, changed, strict=True)]
        return jax.tree.unflatten(structure, leaves), besides

    def claim(self, end: Int[Array, ""], n: Int[Array, "..."]) -> tuple[Array, Array]:
        """Give each row `n` places in a list. Returns where they start, and the list's new end."""
        if self.where is None:
            return end, end + n
        n = jnp.where(self.where, n, 0)
        ends = end + jnp.cumsum(n)
        return ends - n, ends[-1]

    def for_first(
        self, n: Array, items: PyTree, body: Callable[..., Carry], carry: Carry, *values: Tree
    ) -> Carry:
        """`body(carry, where, i, item, *values)` for the first `n` of each row's items."""
        if self.where is None:
            return count_to(n, lambda i, c: body(c, None, i, take(items, i), *values), carry)
        i = lax.broadcasted_iota(jnp.int32, jax.tree.leaves(items)[0].shape[:2], 1)
        values = jax.tree.map(lambda x: x[:, None], values)
        return body(carry, self.where[:, None] & (i < n[:, None]), i, items, *values)


ZERO: Any = np.int32(0)  # Unlike an array of JAX, it needs no device and no tracing.


def for_each(
    mask: Bool[Array, " rows"],
    body: Callable[[Rows, Carry], Carry],
    carry: Carry,
    most: Integer = None,
    *,
    in_order: bool = False,
) -> tuple[Carry, Int[Array, ""]]:
    """Visit the rows where `mask` holds, or at `most` so many of them. Also returns how many."""
    if platforms.current().serial:
        words = 4 * -(-len(mask) // (4 * WORD))
        chosen = slotsets.of(once(lambda: mask)) if in_order else _dealt(mask, words)
        n = slotsets.count(chosen) if most is None else lax.min(slotsets.count(chosen), most)
        following = slotsets.successor(chosen)

        def visit(i: Array, both: tuple[Array, Carry]) -> tuple[Array, Carry]:
            member = once(lambda: following(both[0]))
            row = member if in_order else (member & (WORD - 1)) * words + (member >> 5)
            return member, body(Rows(row, i, None), both[1])

        return count_to(n, visit, (np.int32(-1), carry))[1], n
    rank = jnp.cumsum(mask, dtype=jnp.int32) - 1
    mask = mask if most is None else mask & (rank < most)
    rows = Rows(jnp.arange(len(mask), dtype=jnp.int32), rank, mask)
    return body(rows, carry), mask.sum(dtype=jnp.int32)


def _dealt(mask: Bool[Array, " rows"], words: int) -> slotsets.SlotSet:
    """The mask as bits, with row i in word `i % words`.

    XLA vectorizes the packing in this order and not in the usual one. `for_each` undoes it.
    """
    padded = jnp.pad(mask, (0, -len(mask) % words))
    bits = np.uint32(1) << (np.arange(len(padded), dtype=np.uint32) // words)
    return lax.reduce_or(once(lambda: jnp.where(padded, bits, 0)).reshape(-1, words), (0,))


def put_all(tree: Carry, index: tuple[Array, ...], values: PyTree) -> Carry:
    """`put` at many indices. A kernel cannot hold a scatter, so a CPU loops."""
    if not platforms.current().serial:
        return put(tree, index, values, True)
    return count_to(len(index[0]), lambda i, tree: put(tree, *take((index, values), i)), tree)


def map_first(function: Callable[[Array], Array], items: Array, n: Integer) -> Array:
    """`items`, with the function's values in place of at least the first `n`."""
    if len(items) == 1:
        return function(items[0])[None]
    if not platforms.current().serial:
        return jax.vmap(function)(items)
    return count_to(n, lambda i, items: put(items, (i,), function(take(items, i))), items)


def sum_first(function: Callable[[Array], PyTree], items: Array, n: Array) -> Tree:
    """The sum of the function's values for the first `n` items."""
    if not platforms.current().serial:
        values = masked(jnp.arange(len(items), dtype=jnp.int32) < n, jax.vmap(function)(items))
        return jax.tree.map(lambda x: x.sum(axis=0), values)

    def add(i: Array, sums: PyTree) -> PyTree:
        return jax.tree.map(jnp.add, sums, function(take(items, i)))

    return count_to(n, add, zeros(jax.eval_shape(function, items[0])))


def sum_by(group: Int[Array, " n"], values: PyTree, n: Integer) -> Tree:
    """For each group, the sum of its rows. Those after the first `n` must be zero."""
    sums = zeros(values)
    if not platforms.current().serial:
        return put(sums, (group,), values, True, "add")

    def add(i: Array, sums: PyTree) -> PyTree:
        return put(sums, (take(group, i),), take(values, i), how="add")

    return count_to(n, add, sums)
