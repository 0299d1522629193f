"""Whether a function is affine in its arguments, by a list of the operations that are."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend import core

Sources = frozenset[int]
MIXED = -1  # Among the sources of an array whose entries are not each from their own entry.

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr"}
_ALL = slice(None)
# For each operation, the operands in which it is linear. A product is linear in one at a time.
_ELEMENTWISE = dict.fromkeys(["add", "add_any", "convert_element_type", "mul", "neg", "sub"], _ALL)
_ELEMENTWISE |= {"div": slice(1), "select_n": slice(1, None)}
_MIXING = dict.fromkeys(
    """broadcast_in_dim concatenate conv_general_dilated cumsum dot_general pad reduce_sum reshape
    rev slice split squeeze stack transpose unstack""".split(),  # noqa: SIM905
    _ALL,
)
_MIXING |= {"dynamic_slice": slice(1), "gather": slice(1), "dynamic_update_slice": slice(2)}
_MIXING |= {"scatter-add": slice(0, 3, 2)}
_PRODUCTS = {"conv_general_dilated", "dot_general", "mul"}


def sources(closed: Any, given: Sequence[Sources] | None = None) -> list[Sources] | None:
    """For each output of a jaxpr, the inputs that it depends on. None unless all are affine."""
    jaxpr = getattr(closed, "jaxpr", closed)
    given = [frozenset([i]) for i in range(len(jaxpr.invars))] if given is None else given
    known: dict[Any, Sources | None] = dict(zip(jaxpr.invars, given, strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        blank: Sources = frozenset()
        return [blank if isinstance(x, core.Literal) else known.get(x, blank) for x in atoms]

    for equation in jaxpr.eqns:
        operands, found = read(equation.invars), None
        if None not in operands:
            found = _through(equation, operands)
        known |= zip(equation.outvars, found or itertools.repeat(None), strict=False)
    return None if None in (outputs := read(jaxpr.outvars)) else outputs


def _through(equation: core.JaxprEqn, operands: list[Sources]) -> list[Sources] | None:
    name, moving = equation.primitive.name, [i for i, x in enumerate(operands) if x]
    if not moving:
        return [frozenset()] * len(equation.outvars)
    if name in _CALLS:
        return sources(equation.params[_CALLS[name]], operands)
    linear = range(len(operands))[(_ELEMENTWISE | _MIXING).get(name, slice(0))]
    outputs: list[Any] = [v.aval for v in equation.outvars]
    if not all(jnp.issubdtype(x.dtype, jnp.floating) for x in outputs):
        return None
    if not {*moving} <= {*linear} or (name in _PRODUCTS and len(moving) > 1):
        return None
    inputs: list[Any] = [equation.invars[i].aval for i in moving]
    mixes = name in _MIXING or any(x.shape != outputs[0].shape for x in inputs)
    return [frozenset([MIXED] * mixes).union(*operands)] * len(outputs)
