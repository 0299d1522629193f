"""Drawing a step's noise ahead of the step, for several times at once.

A path's steps depend on each other, but their noise does not, and it is most of a light step. So
the operations in which the state has no say are set apart. None of them is changed.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from jams.compiler.editing import edited
from jams.compiler.fusing import evaluate, needed
from jams.compiler.layout import called, plainer

# A CPU rounds a product and the sum that follows it only once, so a product stays with its sum.
_STAYING = {"mul", "integer_pow", "square", "neg", "convert_element_type", "copy"}
_STAYING |= {"broadcast_in_dim", "reshape", "slice", "squeeze", "transpose", "rev"}


class Halves(NamedTuple):
    """`later(state, ahead(noise))` is `function(state, noise)`."""

    ahead: Callable[[Any], list[Any]]
    later: Callable[[Any, list[Any]], Any]


def hoisted(function: Callable[[Any, Any], Any], state: Any, noise: Any) -> Halves:
    """The arguments may be shapes. The function must have no effects."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(state, noise)
    flat = jax.make_jaxpr(lambda *x: _inlined(traced, *x))(*traced.in_avals)
    jaxpr, n = edited(flat.jaxpr, plainer), len(jax.tree.leaves(state))
    constants = dict(zip(jaxpr.constvars, flat.consts, strict=True))
    late = {id(equation) for equation in depending(jaxpr, jaxpr.invars[:n])}
    early = [e for e in depending(jaxpr, jaxpr.invars[n:]) if id(e) not in late and not _stays(e)]
    ready = {*jaxpr.invars[n:], *(v for equation in early for v in equation.outvars)}
    rest = needed([e for e in jaxpr.eqns if ready.isdisjoint(e.outvars)], jaxpr.outvars)
    used = [*(v for equation in rest for v in equation.invars), *jaxpr.outvars]
    passed = [*dict.fromkeys(v for v in used if isinstance(v, core.Var) and v in ready)]

    def ahead(noise: Any) -> list[Any]:
        known = dict(zip(jaxpr.invars[n:], jax.tree.leaves(noise), strict=True))
        return evaluate(jaxpr, needed(jaxpr.eqns, passed), passed, constants | known)

    def later(state: Any, drawn: list[Any]) -> Any:
        given = zip([*jaxpr.invars[:n], *passed], [*jax.tree.leaves(state), *drawn], strict=True)
        values = evaluate(jaxpr, rest, jaxpr.outvars, constants | dict(given))
        return jax.tree.unflatten(jax.tree.structure(shapes), values)

    return Halves(ahead, later)


def depending(jaxpr: core.Jaxpr, inputs: Sequence[core.Var]) -> list[core.JaxprEqn]:
    """The equations in which these inputs have a say."""
    reached, found = set(inputs), []
    for equation in jaxpr.eqns:
        if any(isinstance(v, core.Var) and v in reached for v in equation.invars):
            reached.update(equation.outvars)
            found.append(equation)
    return found


def _stays(equation: Any) -> bool:
    stays = equation.primitive.name in _STAYING
    return stays and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.inexact)


def _inlined(closed: core.ClosedJaxpr, *inputs: Any) -> list[Any]:
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))
    for equation in jaxpr.eqns:
        if (inner := called(equation)) is None:
            values = evaluate(jaxpr, [equation], equation.outvars, known)
        else:
            values = _inlined(inner, *evaluate(jaxpr, [], equation.invars, known))
        known.update(zip(equation.outvars, values, strict=True))
    return evaluate(jaxpr, [], jaxpr.outvars, known)
