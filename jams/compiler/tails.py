"""Makes the random draws in a user's function accurate far into their tails.

All of JAX's continuous samplers start from a call named `_uniform`, which is replaced here by a
draw from `variates.py`. A float32 cannot come closer to 1 than 6e-8. So operations that depend on
that end of a uniform, such as `log1p(-u)` and `erf_inv`, are computed directly from its bits. Both
JAX's samplers and those that users write are made of these operations. Any other operation just
gets the uniform.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

from jams.compiler import variates
from jams.compiler.edits import (
    Reader,
    apply_equation,
    evaluate,
    is_of_jax,
    needed,
    opened,
    variables_in,
)

_MOVES = {"broadcast_in_dim", "convert_element_type", "dynamic_slice", "reshape", "rev", "slice"}
_MOVES |= {"split", "squeeze", "transpose", "unstack"}
# What an operation makes of a known function of U, and then which operations are computed anew.
_FOLLOWED = {("U", "neg"): "-U", ("2U-1", "abs"): "|2U-1|", ("|2U-1|", "neg"): "-|2U-1|"}
_REPLACED: dict[tuple[str, str], tuple[variates.Form, bool]] = {
    ("U", "log"): (variates.log_uniform, False),
    ("-U", "log1p"): (variates.log_uniform, True),
    ("2U-1", "erf_inv"): (variates.erf_inv, False),
    ("-|2U-1|", "log1p"): (variates.log_two_sided, False),
}
_COMPARED_IN_PAIRS = 32  # More probabilities than this are sorted.


class _Known(NamedTuple):
    """An array whose entries are this `function` of uniforms, and how to draw any other."""

    function: str
    draw: Callable[..., Array]
    mirrored: bool = False

    def value(self, form: variates.Form, mirrored: bool) -> Array:
        return self.draw(form, mirrored=self.mirrored != mirrored)


def with_whole_tails(jaxpr: core.Jaxpr) -> Callable[..., list[Any]] | None:
    """A change for `edits.at_every_depth`."""
    if not any(map(_is_uniform, jaxpr.eqns)) or _joins_uniforms(jaxpr):
        return None
    return functools.partial(_evaluated, jaxpr)


def _evaluated(jaxpr: core.Jaxpr, *inputs: Any) -> list[Any]:
    read, known = Reader(jaxpr, inputs), dict[int, _Known]()
    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, read(equation.invars)
        first, second = ([known.get(id(v)) for v in equation.invars] + [None, None])[:2]
        values = apply_equation(jaxpr, equation, operands)
        output = id(next(iter(equation.outvars), None))
        from_one = name == "sub" and _number(equation.invars[0]) == 1
        if _is_uniform(equation):
            values, found = _uniform(equation, operands)
            known |= {output: found} if found else {}
        elif first and name in _MOVES and _is_float(equation.outvars[0]):
            for i, variable in enumerate(equation.outvars):
                moved = functools.partial(_moved, equation, operands[1:], i, first.draw)
                known[id(variable)] = first._replace(draw=moved)
        elif first and (first.function, name) in _FOLLOWED:
            known[output] = first._replace(function=_FOLLOWED[first.function, name])
        elif first and (first.function, name) in _REPLACED:
            values = [first.value(*_REPLACED[first.function, name]).astype(values[0].dtype)]
        elif second and second.function == "U" and from_one:
            values = [_below_one(second.value(variates.uniform, True), values[0].dtype)]
            known[output] = second._replace(mirrored=not second.mirrored)
        elif first and first.function == "U" and name in ("gt", "ge"):
            _refuse_next_to_one(_number(equation.invars[1]))
        elif (choice := _as_choice(jaxpr, equation)) and id(choice[1]) in known:
            values = [_chosen(*read(choice)).astype(values[0].dtype)]
        read.note(equation.outvars, values)
    return read(jaxpr.outvars)


def _is_uniform(equation: core.JaxprEqn) -> bool:
    named = equation.params.get("name") == "_uniform" and is_of_jax(equation)
    return named and equation.outvars[0].aval.dtype.itemsize <= 4  # type: ignore[attr-defined]


def _uniform(equation: core.JaxprEqn, operands: list[Any]) -> tuple[list[Any], _Known | None]:
    """JAX's own code stretches the new uniform to its range, since `vmap` may have changed that."""
    body = opened(equation.params["jaxpr"])
    of_key, unit = {body.invars[0]}, None
    for e in body.eqns:
        if (variables := variables_in(e.invars).keys()) and variables <= of_key:
            of_key.update(e.outvars)
            unit = e.outvars[0] if e.primitive.name in ("sub", "mul") else unit
    (bits,) = (e for e in body.eqns if e.primitive.name == "random_bits")
    assert unit is not None
    dtype = unit.aval.dtype  # type: ignore[attr-defined]

    def draw(form: variates.Form, *, mirrored: bool) -> Array:
        return variates.variates(operands[0], bits.params["shape"], form, mirrored=mirrored)

    given = dict(zip(body.invars, operands, strict=True))
    given[unit] = _below_one(draw(variates.uniform, mirrored=False), dtype)
    rest = needed([e for e in body.eqns if unit not in e.outvars], body.outvars)
    values = evaluate(body, rest, body.outvars, given)
    (low, high), limits = np.sort([*map(_number, equation.invars[1:])]), jnp.finfo(dtype)
    function = "U" if 0 <= low <= limits.tiny else "2U-1" if abs(low + 1) <= limits.eps else None
    return values, _Known(function, draw) if function and high == 1 else None


def _below_one(u: Array, dtype: Any) -> Array:
    return u if dtype == u.dtype else jnp.minimum(u, 1 - float(jnp.finfo(dtype).eps)).astype(dtype)


def _moved(equation: Any, rest: list[Any], i: int, draw: Any, *form: Any, **how: Any) -> Array:
    found = draw(*form, **how)
    if equation.primitive.name != "convert_element_type":
        found = equation.primitive.bind(found, *rest, **equation.params)
    return found[i] if equation.primitive.multiple_results else found


def _joins_uniforms(jaxpr: core.Jaxpr) -> bool:
    """Whether one uniform is scaled to fill in the last bits of another, as with `mode="high"`.

    That is precise already, and counts on those bits being 0.
    """
    drawn = set[Any]()
    for e in jaxpr.eqns:
        from_drawn = bool(drawn & variables_in(e.invars).keys())
        if _is_uniform(e) or (from_drawn and e.primitive.name in _MOVES):
            drawn.update(e.outvars)
        elif from_drawn and e.primitive.name in ("mul", "div") and _is_float(e.outvars[0]):
            bits = jnp.finfo(e.outvars[0].aval.dtype).nmant  # type: ignore[attr-defined]
            sign = -1 if e.primitive.name == "mul" else 1
            if {*map(_number, e.invars)} & {2.0 ** (sign * bits), 2.0 ** (sign * (bits + 1))}:
                return True
    return False


def _refuse_next_to_one(threshold: float) -> None:
    if 1 - 1e-6 < threshold <= 1:
        raise ValueError(
            f"it asks whether a uniform number is above {threshold:.9g}, and float32 cannot hold a "
            "threshold so close to 1. For a rare event, write u < chance."
        )


def _as_choice(jaxpr: core.Jaxpr, equation: core.JaxprEqn) -> list[Any] | None:
    """The chances and the uniform, if this is the search that ends `jax.random.choice`."""
    if equation.params.get("name") != "searchsorted" or not is_of_jax(equation):
        return None
    frames = getattr(equation.source_info.traceback, "frames", ())
    if not any(f.function_name == "choice" and "random" in f.file_name for f in frames):
        return None
    makers = {id(v): e for e in jaxpr.eqns for v in e.outvars}
    summing, scaling = (makers.get(id(v)) for v in equation.invars)
    if not (summing and scaling and scaling.primitive.name == "mul"):
        return None
    plain = summing.params.get("name") == "cumsum" and summing.invars[0].aval.ndim == 1  # type: ignore[attr-defined]
    return [summing.invars[0], scaling.invars[1]] if plain else None


def _chosen(chances: Array, u: Array) -> Array:
    """Small probabilities come first, since a cumulative sum would lose them after a large one."""
    if len(chances) > _COMPARED_IN_PAIRS:
        order = jnp.argsort(chances)
        ends = jnp.cumsum(chances[order])
        return order[jnp.searchsorted(ends, u * ends[-1], side="right")]
    mine, other, before = chances[:, None], chances[None], np.tri(len(chances), dtype=bool)
    ends = jnp.where((other < mine) | (other == mine) & before, other, 0).sum(axis=1)
    ends, point = jnp.broadcast_to(ends, (*u.shape, len(ends))), (u * ends.max())[..., None]
    return jnp.where(ends > point, ends, np.inf).argmin(axis=-1)


def _number(atom: Any) -> float:
    """The value of a scalar constant, or NaN if the atom is anything else."""
    return float(atom.val) if isinstance(atom, core.Literal) and not np.ndim(atom.val) else math.nan


def _is_float(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)
