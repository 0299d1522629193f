"""Calls, branches and loops. If the lanes disagree, all execute the code, under a mask."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jams.compiler.edits import scan_counts
from jams.compiler.native.arrays import (
    Array,
    Table,
    Variables,
    as_index,
    built,
    each,
    held_as,
    in_memory,
    loaded,
    zeros_like,
)
from jams.compiler.native.code import Unsupported, current
from jams.compiler.native.flow import among_active, for_each, in_any_lane, loop, when
from jams.compiler.native.memory import Scratch
from jams.compiler.native.values import Value, select

# It writes the code of a jaxpr for some operands, and returns the outputs.
Evaluate = Callable[[Any, Sequence[Array]], list[Array]]


def call(evaluate: Evaluate, equation: Any, operands: list[Array]) -> list[Array]:
    return evaluate(equation.params.get("call_jaxpr") or equation.params["jaxpr"], operands)


def linear_solve(evaluate: Evaluate, equation: Any, operands: list[Array]) -> list[Array]:
    """Only the solve is needed here. The primitive's other jaxprs are for derivatives."""
    counts, jaxprs = equation.params["const_lengths"], equation.params["jaxprs"]
    constants = operands[counts.matvec + counts.vecmat :][: counts.solve]
    return evaluate(jaxprs.solve, [*constants, *operands[sum(counts) :]])


def composite(evaluate: Evaluate, equation: Any, operands: list[Array]) -> list[Array]:
    """A primitive that carries its own definition by simpler ones."""
    inner = equation.params["_prim"]

    def expanded(*arrays: Any) -> Any:
        return inner.expand(*jax.tree.unflatten(inner.in_tree, arrays))

    return evaluate(jax.make_jaxpr(expanded)(*(v.aval for v in equation.invars)), operands)


def sampler(evaluate: Evaluate, equation: Any, operands: list[Array]) -> list[Array]:
    """`gamma` and `poisson` are loops that JAX keeps private. A test fails if it renames them."""
    law, private = equation.primitive.name.removeprefix("random"), jax.random.gamma.__globals__
    if (function := private.get(f"{law}_impl_local", private.get(f"{law}_impl"))) is None:
        raise Unsupported(f"it uses JAX's operation {equation.primitive.name}")
    parameters = {key: x for key, x in equation.params.items() if key != "out_sharding"}
    trace = jax.make_jaxpr(functools.partial(function, **parameters))
    return evaluate(trace(*(v.aval for v in equation.invars)), operands)


def cond(evaluate: Evaluate, equation: Any, operands: list[Array]) -> list[Array]:
    branches = equation.params["branches"]
    index = as_index(loaded(operands[0])[()], len(branches) - 1)
    if index.number is not None:
        return evaluate(branches[index.number], operands[1:])
    found = [Variables(zeros_like(v.aval)) for v in equation.outvars]
    for i, branch in enumerate(branches):
        taken = index == i
        with when(in_any_lane(taken)), current().changed(active=among_active(taken)):
            _assign(found, evaluate(branch, operands[1:]), taken)
    return [x.value for x in found]


def while_loop(evaluate: Evaluate, equation: Any, operands: list[Array]) -> list[Array]:
    p = equation.params
    n, m = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
    carry = [*map(Variables, operands[m:])]
    with loop() as leave_if:
        now = [x.value for x in carry]
        goes_on = loaded(evaluate(p["cond_jaxpr"], [*operands[:n], *now])[0])
        any_entry = functools.reduce(operator.or_, goes_on.flat)  # Under `vmap` there are several.
        leave_if(~in_any_lane(any_entry))
        with current().changed(active=among_active(any_entry)):
            _assign(carry, evaluate(p["body_jaxpr"], [*operands[n:m], *now]), goes_on)
    return [x.value for x in carry]


def scan(evaluate: Evaluate, equation: Any, operands: list[Array]) -> list[Array]:
    p, (n_fixed, n_carried) = equation.params, scan_counts(equation)
    carry = [*map(Variables, operands[n_fixed : n_fixed + n_carried])]
    sources = [*map(_by_trip, operands[n_fixed + n_carried :])]
    outputs = [v.aval for v in equation.outvars[n_carried:]]
    stacked = [Table.of(Scratch(held_as(x.dtype), zeros_like(x).size), x.shape) for x in outputs]
    with for_each(p["length"]) as trip:
        i = p["length"] - 1 - trip if p["reverse"] else trip
        given = [*operands[:n_fixed], *(x.value for x in carry), *(source(i) for source in sources)]
        found = [*map(loaded, evaluate(p["jaxpr"], given))]
        for variables, new in zip(carry, found, strict=False):
            variables.value = new
        for whole, part in zip(stacked, found[n_carried:], strict=True):
            for j, value in enumerate(part.flat):
                whole.buffer[i * part.size + j] = value
    return [*(x.value for x in carry), *stacked]


def _assign(targets: list[Variables], new: list[Array], where: Any) -> None:
    where = loaded(where)
    for variables, values in zip(targets, [*map(loaded, new)], strict=True):
        mask = where.reshape(where.shape + (1,) * (values.ndim - where.ndim))
        variables.value = each(select, mask, values, variables.value)


def _by_trip(x: Array) -> Callable[[Value], Array]:
    if 0 in x.shape:
        return lambda i: np.empty(x.shape[1:], object)
    whole, strides = in_memory(x)
    return lambda i: built(
        x.shape[1:], lambda at: whole.buffer[i * strides[0] + int(whole.places[0, *at])]
    )
