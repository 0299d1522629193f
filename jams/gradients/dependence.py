"""Finds what depends on what in a traced function, and whether the dependence is continuous.

A derivative cannot tell, because it is 0 through a comparison although the result changes. So marks
are propagated through the function's operations, and only `stop_gradient` removes them.
"""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import PyTree

from jams.compiler import Traced
from jams.gradients import smoothness
from jams.gradients.smoothness import NONE, Marks, Value, blurred, broken, constant, kinked, unknown

_CALLS = {"checkpoint", "closed_call", "custom_jvp_call", "custom_vjp_call", "jit", "remat2"}
# JAX's own functions that compare inside, and yet are continuous with their slopes.
_SMOOTH = set(
    """
    _det _det_jvp _logaddexp_jvp _ndtr _ndtri _slogdet_jvp _slogdet_lu _solve celu det elu entr erf
    erfc expm gamma hypot i0 i0e i1 i1e log_ndtr log_sigmoid logaddexp logaddexp2 logit logsumexp
    ndtr sinc soft_sign softplus sparse_plus squareplus standardize xlog1py xlogy
    """.split()  # noqa: SIM905
)
_CONTINUOUS = {"hard_tanh", "interp"}  # These have kinks.
_JAX = f"{Path(jax.__file__).parent}{os.sep}"


class Flow(NamedTuple):
    outputs: PyTree[Marks]
    jumps: PyTree[bool]  # Whether each may jump as what is marked changes.


def flow(function: Traced, own: Traced | None, *arguments: PyTree[Marks]) -> Flow:
    """`own` is the function with marks in place of its arrays, or None for no marks."""
    program, given = function.program, jax.tree.leaves(arguments)
    arrays = iter(map(unknown, [NONE] * len(function.arrays) if own is None else own.arrays))
    constants = [next(arrays) if x is None else constant(x) for x in program.constants]
    sizes = [math.prod(aval.shape) for aval in function.arguments]
    inputs = [*constants, *arrays, *map(unknown, given + [NONE] * len(sizes), sizes)]
    # Differentiation leaves comparisons behind that nothing reads.
    live, _ = dce_jaxpr(program.jaxpr, [True] * len(program.jaxpr.outvars), instantiate=True)
    values, structure = _through(live, inputs, False), jax.tree.structure(program.shapes)
    return Flow(
        jax.tree.unflatten(structure, [x.marks for x in values]),
        jax.tree.unflatten(structure, [bool(x.jumps) for x in values]),
    )


def union(tree: PyTree[Marks]) -> Marks:
    return NONE.union(*jax.tree.leaves(tree))


def _through(jaxpr: Any, inputs: Sequence[Value], derived: bool) -> list[Value]:
    """Variables before those of `inputs` are constants. A `derived` jaxpr is part of a slope."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    variables = [*jaxpr.constvars, *jaxpr.invars]
    known = dict(
        zip(variables[::-1], [*inputs[::-1], *(unknown() for _ in variables)], strict=False)
    )

    def read(variable: Any) -> Value:
        return constant(variable.val) if isinstance(variable, core.Literal) else known[variable]

    for equation in jaxpr.eqns:
        in_slope = derived or "jvp" in str(equation.source_info.name_stack)
        values = _trusted(equation, [*map(read, equation.invars)], in_slope)
        known.update(zip(equation.outvars, values, strict=True))
    return [*map(read, jaxpr.outvars)]


def _operation(equation: Any, operands: list[Value], derived: bool) -> list[Value]:
    name, parameters = equation.primitive.name, equation.params
    inner = list(core.jaxprs_in_params(parameters))
    if name in _CALLS:
        values = _through(inner[0], operands, derived)
        return [broken(*operands) for _ in values] if _has_kink(equation, operands) else values
    if name == "cond":
        branches = [_through(branch, operands[1:], derived) for branch in inner]
        return [blurred(operands[0], *values) for values in zip(*branches, strict=True)]
    if name == "while":
        n_test, n_body = parameters["cond_nconsts"], parameters["body_nconsts"]
        carried = slice(n_body, None)
        values = _loop(parameters["body_jaxpr"], operands[n_test:], carried, derived)
        (test,) = _through(parameters["cond_jaxpr"], operands[:n_test] + values, derived)
        return [blurred(x, test) for x in values]
    if name == "scan" and (carried_by_scan := _carried(parameters)) is not None:
        return _loop(inner[0], operands, carried_by_scan, derived)
    return smoothness.outputs(equation, operands)


def _trusted(equation: Any, operands: list[Value], derived: bool) -> list[Value]:
    """`_operation`, but a known function of JAX's is trusted to be continuous."""
    values = _operation(equation, operands, derived)
    had = NONE.union(*(x.jumps | x.kinks for x in operands))
    if any((x.jumps | x.kinks) - had for x in values) and not _has_kink(equation, operands):
        frames = getattr(equation.source_info.traceback, "frames", ())
        names = {frame.function_name for frame in frames if frame.file_name.startswith(_JAX)}
        if names & _SMOOTH:
            return [blurred(*operands)._replace(sign=x.sign) for x in values]
        if names & _CONTINUOUS and not derived:
            return [kinked(blurred(*operands)) for _ in values]
    return values


def _carried(parameters: dict[str, Any]) -> slice | None:
    if "num_carry" in parameters:
        first, n = parameters["num_consts"], parameters["num_carry"]
    elif hasattr(parameters.get("ft_in"), "unpack"):  # From JAX 0.12 on.
        first, n = map(len, parameters["ft_in"].unpack()[:2])
    else:
        return None
    return slice(first, first + n)


def _loop(body: Any, operands: list[Value], carried: slice, derived: bool) -> list[Value]:
    def outline(values: Sequence[Value]) -> list[Any]:
        return [(x.marks, x.width, bool(x.kinks), bool(x.jumps)) for x in values]

    operands = [*operands[: carried.start], *map(blurred, operands[carried.start :])]
    while True:
        values = _through(body, operands, derived)
        grown = [*map(blurred, operands[carried], values)]
        if outline(grown) == outline(operands[carried]):
            return [*grown, *map(blurred, values[len(grown) :])]
        operands[carried] = grown


def _has_kink(call: Any, operands: list[Value]) -> bool:
    """Whether it is the slope of `elu` with another factor than 1, or of `hypot` with a 0."""
    name, stack = call.params.get("name"), str(call.source_info.name_stack)
    numbers = [x.number for x in operands]
    kink = (name == "elu" and numbers[1:] not in ([], [1])) or (name == "hypot" and 0 in numbers)
    return (kink or name == "selu") and "jvp" in stack and "transpose" not in stack
