"""What depends on what in a traced function.

A derivative cannot tell: through a comparison it is 0, although the answer changes. So marks are
carried along the function's operations, and only `stop_gradient` removes them.
"""

import os
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import PyTree

from jams._tracing import Traced

Marks = frozenset[Hashable]
NONE: Marks = frozenset()

_JUMPS = {"argmax", "argmin", "ceil", "floor", "ge", "gt", "le", "lt", "rem", "round", "sign"}
# These compare inside, and yet are continuous. The first ones have a continuous slope too.
_SMOOTH = {"celu", "elu", "hypot", "log_sigmoid", "logaddexp", "logsumexp", "ndtr", "softplus"}
_SMOOTH |= {"i0", "i0e", "soft_sign", "sparse_plus"}
_CONTINUOUS = {"_interp", "hard_tanh", "leaky_relu", "selu"}
_JAX = f"{Path(jax.__file__).parent}{os.sep}"


class Flow(NamedTuple):
    outputs: PyTree[Marks]
    jumps: Marks  # Those that reach an operation at which the outputs may jump.


def flow(function: Traced, own: Traced | None, *arguments: PyTree[Marks]) -> Flow:
    """`own` is the function with marks in place of its arrays, or None for no marks."""
    program = function.program
    arrays = iter([NONE] * len(function.arrays) if own is None else own.arrays)
    constants = [next(arrays) if x is None else NONE for x in program.constants]
    inputs = [*constants, *arrays, *jax.tree.leaves(arguments)]
    inputs += [NONE] * (len(constants) + len(program.jaxpr.invars) - len(inputs))
    # Differentiation leaves comparisons behind that nothing reads.
    live, _ = dce_jaxpr(program.jaxpr, [True] * len(program.jaxpr.outvars), instantiate=True)
    outputs, jumps = _through(live, inputs)
    return Flow(jax.tree.unflatten(jax.tree.structure(program.shapes), outputs), jumps)


def union(tree: PyTree[Marks]) -> Marks:
    return NONE.union(*jax.tree.leaves(tree))


def _through(jaxpr: core.Jaxpr, inputs: Sequence[Marks]) -> tuple[list[Marks], Marks]:
    """Variables before those of `inputs` are constants."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars][::-1], inputs[::-1], strict=False))

    def read(variable: Any) -> Marks:
        return NONE if isinstance(variable, core.Literal) else known.get(variable, NONE)

    all_jumps = NONE
    for equation in jaxpr.eqns:
        if any(marks := [*map(read, equation.invars)]):
            outputs, jumps = _operation(equation, marks)
            known.update(zip(equation.outvars, outputs, strict=True))
            all_jumps |= jumps
    return [*map(read, jaxpr.outvars)], all_jumps


def _operation(equation: Any, marks: list[Marks]) -> tuple[list[Marks], Marks]:
    name, n_outputs = equation.primitive.name, len(equation.outvars)
    inner = list(core.jaxprs_in_params(equation.params))
    if name == "stop_gradient":
        return [NONE], NONE
    if name == "while":
        n_test, n_body = equation.params["cond_nconsts"], equation.params["body_nconsts"]
        outputs, jumps = _loop(equation.params["body_jaxpr"].jaxpr, marks[n_test:], n_body)
        (test,), more = _through(equation.params["cond_jaxpr"].jaxpr, marks[:n_test] + outputs)
        return [x | test for x in outputs], jumps | more
    if name == "cond":
        branches = [_through(branch, marks[1:]) for branch in inner]
        outputs = [union([marks[0], [b[0][i] for b in branches]]) for i in range(n_outputs)]
        return outputs, union([b[1] for b in branches])
    if name == "scan" and "num_carry" in equation.params:
        return _loop(inner[0], marks, equation.params["num_consts"], equation.params["num_carry"])
    if name in ("jit", "checkpoint", "remat2", "custom_jvp_call", "custom_vjp_call"):
        outputs, jumps = _through(inner[0], marks)
        return outputs, NONE if _is_continuous(equation) else jumps
    every = union(marks)
    inside = [_through(jaxpr, [every] * len(jaxpr.invars))[1] for jaxpr in inner]
    return [every] * n_outputs, union([inside, _jumps(equation, marks)])


def _loop(
    body: core.Jaxpr, marks: list[Marks], first: int, n_carried: int | None = None
) -> tuple[list[Marks], Marks]:
    carried = slice(first, None if n_carried is None else first + n_carried)
    while True:
        outputs, jumps = _through(body, marks)
        grown = [old | new for old, new in zip(marks[carried], outputs, strict=False)]
        if grown == marks[carried]:
            return grown + outputs[len(grown) :], jumps
        marks = [*marks]
        marks[carried] = grown


def _is_continuous(call: Any) -> bool:
    """A function with a rule of its own is taken at its word."""
    name = call.params.get("name")
    differentiated = "jvp" in str(call.source_info.name_stack)
    known = name in _SMOOTH or (name in _CONTINUOUS and not differentiated)
    return known or call.primitive.name.startswith("custom_")


def _jumps(equation: Any, marks: list[Marks]) -> Marks:
    name, operands = equation.primitive.name, equation.invars
    if not operands or not jnp.issubdtype(getattr(operands[0].aval, "dtype", bool), jnp.floating):
        return NONE
    if name == "eq":  # The slope of a maximum. Equality with a constant guards a single point.
        return marks[0] & marks[1] if operands[0] is not operands[1] else NONE
    converts = name == "convert_element_type"
    rounds = converts and jnp.issubdtype(equation.params["new_dtype"], jnp.integer)
    return union(marks) if (name in _JUMPS or rounds) and not _is_smooth(equation) else NONE


def _is_smooth(equation: Any) -> bool:
    """Whether a smooth function of JAX's own made it. Some leave no call to know them by."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    return any(f.function_name in _SMOOTH and f.file_name.startswith(_JAX) for f in frames)
