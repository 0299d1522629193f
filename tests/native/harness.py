"""Running a JAX function as native code, over a batch of arguments."""

import math

import jax
import numpy as np

from jams.compiler.native.arrays import built, loaded
from jams.compiler.native.code import current
from jams.compiler.native.custom_call import Kernel
from jams.compiler.native.flow import for_each
from jams.compiler.native.interpreter import Function
from jams.compiler.native.memory import Scratch

WIDTH = 8


def kernel_of(function, arguments, threads):
    """Also returns the shapes of its results for one member of the batch."""
    like = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in arguments]
    native, results = Function(function, *like), jax.tree.leaves(jax.eval_shape(function, *like))

    def body(buffers, thread):
        n, sources, targets = buffers[0][0], buffers[1 : 1 + len(like)], buffers[1 + len(like) :]
        width = 1 if threads else WIDTH

        def group(first):
            with current().changed(width=width):
                given = [Scratch(x.dtype, x.size) for x in like]
                found = [Scratch(x.dtype, x.size) for x in results]
            with for_each(width) as lane:
                for scratch, source, x in zip(given, sources, like, strict=True):
                    for i in range(x.size):
                        scratch.of_lane(lane)[i] = source[(first + lane) * x.size + i]
            with current().changed(width=width), current().scope():
                values = [
                    built((x.size,), lambda i, s=s: s[i[0]]).reshape(x.shape)
                    for s, x in zip(given, like, strict=True)
                ]
                for scratch, array in zip(found, jax.tree.leaves(native(*values)), strict=True):
                    for i, value in enumerate(loaded(array).flat):
                        scratch[i] = value
            with for_each(width) as lane:
                for scratch, target, x in zip(found, targets, results, strict=True):
                    for i in range(x.size):
                        target[(first + lane) * x.size + i] = scratch.of_lane(lane)[i]

        if threads:
            group(thread)
        else:
            with for_each(n / WIDTH) as i:
                group(i * WIDTH)

    read = [np.dtype("i4"), *(x.dtype for x in like)]
    return Kernel(body, read, [], [x.dtype for x in results], threads=threads), results


def natively(function, *arguments, threads=False):
    """The leaves of `jax.vmap(function)(*arguments)`."""
    n = len(arguments[0])
    room = WIDTH * math.ceil(n / WIDTH)
    padded = [np.resize(x, (room, *x.shape[1:])) for x in map(np.asarray, arguments)]
    kernel, results = kernel_of(function, padded, threads)
    filled = [jax.ShapeDtypeStruct((room, *x.shape), x.dtype) for x in results]
    found = jax.jit(lambda *x: kernel([np.int32(room), *x], [], filled, room)[1])(*padded)
    return [np.asarray(x)[:n] for x in found]


def by_xla(function, *arguments):
    """One member at a time, so that loops and branches are not batched."""
    found = jax.jit(lambda *x: jax.lax.map(lambda one: function(*one), x))(*arguments)
    return [np.asarray(x) for x in jax.tree.leaves(found)]
