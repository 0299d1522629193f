"""`jax.vmap` for a CPU, as one native function whose lanes take a block of rows at a time."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jams.common.types import Tree
from jams.compiler.native.arrays import Table, built, held_as, loaded
from jams.compiler.native.code import Unsupported, current
from jams.compiler.native.custom_call import Kernel
from jams.compiler.native.flow import for_each
from jams.compiler.native.interpreter import evaluate
from jams.compiler.native.memory import Buffer, Record
from jams.compiler.native.values import I32, I64, Value


def mapped(function: Callable[[Tree], Tree], rows: Tree, width: int, limit: int) -> Tree:
    """Call it under `jit`. It raises `Unsupported` for code of more than `limit` instructions."""
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(one)
    shared, given, found = map(jax.tree.leaves, (traced.consts, rows, shapes))
    shared = [*map(jnp.asarray, shared)]
    for x in (*shared, *given, *found):
        if held_as(x.dtype) is not x.dtype:
            raise Unsupported(f"it holds an array of {x.dtype}")
    jaxpr = traced.jaxpr
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])

    def body(buffers: list[Buffer], _: Value | None) -> None:
        code, rest = current(), iter(buffers[1:])
        tables = [Table.of(next(rest), x.shape) for x in shared]
        with for_each(buffers[0][0]) as block, code.changed(width=width, limit=limit):
            inputs = [_read(next(rest), block, x.shape[1:]) for x in given]
            for values in evaluate(jaxpr, [*tables, *inputs]):
                _write(next(rest), block, loaded(values))

    n_rows = len(given[0])
    n_blocks = -(-n_rows // width)
    read = [np.int32(n_blocks), *shared, *(_in_blocks(x, n_blocks, width) for x in given)]
    filled = [jax.ShapeDtypeStruct((n_blocks, *x.shape, width), x.dtype) for x in found]
    dtypes: Any = [I32, *(x.dtype for x in read[1:])], [], [x.dtype for x in found]
    blocks = Kernel(body, *dtypes, threads=False)(read, [], filled, 1)[1]
    whole = [jnp.moveaxis(x, -1, 1).reshape(n_blocks * width, *x.shape[1:-1]) for x in blocks]
    return jax.tree.unflatten(jax.tree.structure(shapes), [x[:n_rows] for x in whole])


def _in_blocks(x: Array, n_blocks: int, width: int) -> Array:
    """Reshape to `[blocks, ..., lanes]`. Copies of the last row fill the spare lanes."""
    spare = [(0, n_blocks * width - len(x))] + [(0, 0)] * (x.ndim - 1)
    return jnp.moveaxis(
        jnp.pad(x, spare, mode="edge").reshape(n_blocks, width, *x.shape[1:]), 1, -1
    )


def _block(buffer: Buffer, block: Value, size: int) -> Record:
    whole = np.dtype((buffer.dtype, (max(size, 1) * current().width,)))
    return Record(buffer.pointer, whole, block.astype(I64) * whole.itemsize)


def _read(buffer: Buffer, block: Value, shape: tuple[int, ...]) -> Any:
    size, width = math.prod(shape), current().width
    record = _block(buffer, block, size)
    return built((size,), lambda at: record.lanes(at[0] * width)).reshape(shape)


def _write(buffer: Buffer, block: Value, values: Any) -> None:
    record = _block(buffer, block, values.size)
    for i, value in enumerate(values.flat):
        record.set_lanes(i * current().width, value)
