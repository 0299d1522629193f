"""Estimates of a plan's costs, from its traced functions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jams import compiler
from jams.compiler import remembered
from jams.engine.kernels.arrays import n_bytes
from jams.engine.kernels.noise import Words
from jams.engine.request.chain import Point
from jams.engine.request.plan import Plan

CHEAP = 3000  # In the operations of `cost.py`.


class Profile(NamedTuple):
    """Most fields are as in `Sizes`."""

    operations: float  # In a step, with its level, sets and observables.
    cheap: bool
    small: bool  # Whether states are held with the lanes last.
    fusable: bool  # Whether all of a step's operations can go into one kernel.
    has_matrices: bool
    point_bytes: int
    run_bytes: int
    result_bytes: int


@remembered
def profile_of(plan: Plan) -> Profile:
    chain, record = plan.chain, plan.record

    def step(point: Point, word: jax.Array) -> Any:
        return chain.advance(point, chain.draw(Words(word, word), word.astype(jnp.int32)))

    def look(point: Point) -> Any:
        return chain.level(point), chain.place(point)

    like, point_bytes = chain.point_like, n_bytes(chain.point_like)
    stepping, looking = jax.make_jaxpr(step)(like, jnp.uint32(0)), jax.make_jaxpr(look)(like)
    folding = jax.make_jaxpr(lambda point: chain.next_folds(point.folds, point.state))(like)
    operations = compiler.operations(stepping.jaxpr) + compiler.operations(looking.jaxpr)
    observing, small = compiler.operations(folding.jaxpr), chain.is_small
    fits = compiler.suits if small else lambda jaxpr: all(map(compiler.is_safe, jaxpr.eqns))
    path = 0 if record.paths is None else (record.paths + 1) * n_bytes(like.state)
    records = plan.capacity * path + 12 * (record.genealogy or 0) + 8 * (record.history or 0)
    return Profile(
        operations=operations + observing,
        # This can change rounding, so it must not depend on the observables.
        cheap=operations < CHEAP,
        small=small,
        fusable=all(fits(part.jaxpr) for part in (stepping, looking, folding)),
        has_matrices=any(
            equation.primitive.name in ("dot_general", "custom_linear_solve")
            for part in (stepping, looking)
            for equation in compiler.equations(part.jaxpr)
        ),
        point_bytes=point_bytes,
        run_bytes=plan.capacity * ((1 + plan.redraw_crossing) * point_bytes + 20) + records,
        result_bytes=32 + 3 * n_bytes(chain.values_like) + records,
    )
