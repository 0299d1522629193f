"""Writing the code of a jaxpr, and of a JAX function."""

import collections
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jams.compiler.edits import needed, opened
from jams.compiler.native import primitives
from jams.compiler.native.arrays import Array, Table, each, from_numpy, held_as, loaded
from jams.compiler.native.code import Unsupported
from jams.compiler.native.values import Value, fma

_SUMS = {"add", "add_any", "sub"}


def evaluate(closed: Any, inputs: Sequence[Array]) -> list[Array]:
    jaxpr = opened(closed)
    constants = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
    known = {v: _constant(x, v.aval) for v, x in constants}
    known |= dict(zip(jaxpr.invars, inputs, strict=True))
    equations = needed(jaxpr.eqns, jaxpr.outvars)
    atoms = (v for atoms in (jaxpr.outvars, *(e.invars for e in equations)) for v in atoms)
    n_uses = collections.Counter(map(id, atoms))
    factors: dict[int, list[Array]] = {}

    def read(atom: Any) -> Array:
        return _constant(atom.val, atom.aval) if isinstance(atom, core.Literal) else known[atom]

    for equation in equations:
        operands, name = [*map(read, equation.invars)], equation.primitive.name
        products = [factors.get(id(v)) for v in equation.invars]
        if name in _SUMS and any(products):
            outputs = [_fused_sum(operands, products, negated=name == "sub")]
        else:
            outputs = primitives.apply(evaluate, equation, operands)
        known.update(zip(equation.outvars, outputs, strict=True))
        if _is_product(equation) and n_uses[id(equation.outvars[0])] == 1:
            factors[id(equation.outvars[0])] = [operands[0], operands[-1]]
    return [*map(read, jaxpr.outvars)]


class Function:
    """A JAX function, traced for arguments of some shapes. A call writes its code.

    Arguments and results are pytrees of arrays of values. A single `Value` stands for a scalar.
    """

    def __init__(self, function: Callable[..., Any], *like: Any) -> None:
        self._traced, shapes = jax.make_jaxpr(function, return_shape=True)(*like)
        self._structure = jax.tree.structure(shapes)

    def __call__(self, *arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments, is_leaf=lambda x: isinstance(x, Table))
        found = evaluate(self._traced, [loaded(x) if isinstance(x, Value) else x for x in leaves])
        return jax.tree.unflatten(self._structure, [loaded(x)[()] for x in found])


def _is_product(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    squares = name == "square" or (name == "integer_pow" and equation.params["y"] == 2)
    return (name == "mul" or squares) and equation.outvars[0].aval.dtype.kind == "f"  # type: ignore[attr-defined]


def _fused_sum(operands: list[Array], factors: list[Any], *, negated: bool) -> Array:
    """As in XLA, a product that only a sum uses is not rounded by itself.

    LLVM is never left to choose, so the bits are the same at any width and on any device.
    """
    sign: Callable[[Value], Value] = (lambda x: -x) if negated else (lambda x: x)

    def one(a: Value, b: Value, a1: Value, a2: Value, b1: Value, b2: Value) -> Value:
        if a.text != b.text:  # Otherwise x y - x y would not be 0.
            if factors[0] and a.varying:
                return fma(a1, a2, sign(b))
            if factors[1] and b.varying:
                return fma(sign(b1), b2, a)
        return a - b if negated else a + b

    left, right = (pair or [x, x] for pair, x in zip(factors, operands, strict=True))
    return each(one, *operands, *left, *right)


def _constant(x: Any, like: Any) -> Array:
    if isinstance(x, jax.core.Tracer) or held_as(like.dtype) is not like.dtype:
        raise Unsupported(f"it holds a constant of type {like}")
    with np.errstate(over="ignore"):
        return from_numpy(np.asarray(x).astype(like.dtype))
