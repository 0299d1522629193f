"""Corrections to a user's function, for the cases in which 32 bits would give a wrong value."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array

from jams.compiler.edits import at_every_depth, edited
from jams.compiler.integers import without_wrapping
from jams.compiler.spans import uniform_integers
from jams.compiler.sums import with_unbiased_sums
from jams.compiler.tails import with_whole_tails
from jams.compiler.traces import Program, Traced, equations, for_each_program


def corrected(function: Traced) -> Traced:
    """The function with its draws, integer products, long sums and quotients corrected."""
    program = _corrected(function.program)
    return function if program is None else Traced(function.arrays, program)


def with_exact_counts(function: Traced) -> Traced:
    """Correct only the products.

    This is for a function that will be differentiated, and so is not shared.
    """
    old = function.program
    jaxpr = at_every_depth(old.jaxpr, without_wrapping)
    return Traced(function.arrays, Program(jaxpr, old.constants, old.shapes, old.may_lift))


@for_each_program
def _corrected(program: Program) -> Program | None:
    jaxpr = at_every_depth(at_every_depth(program.jaxpr, with_whole_tails), without_wrapping)
    jaxpr = at_every_depth(jaxpr, with_unbiased_sums)
    for rule in (_dividing, uniform_integers):
        jaxpr = edited(jaxpr, rule) if any(map(rule, equations(jaxpr))) else jaxpr
    return None if jaxpr is program.jaxpr else Traced([], program).with_jaxpr(jaxpr).program


def _dividing(equation: core.JaxprEqn) -> Callable[..., Array] | None:
    if equation.primitive.name != "div" or isinstance(equation.invars[0], core.Literal):
        return None
    like: Any = equation.outvars[0].aval
    return exact_quotient if jnp.issubdtype(like.dtype, jnp.floating) else None


def exact_quotient(x: Array, divisor: Array) -> Array:
    """Divide with correct rounding.

    XLA would multiply by the reciprocal of a divisor that all lanes share, and 41 / 41 would be
    below 1. It cannot do that if the divisor appears to depend on x.
    """
    x, divisor = jnp.broadcast_arrays(x, divisor)
    seen = lax.stop_gradient(x)
    return lax.div(x, lax.select(seen != seen, seen, divisor))
