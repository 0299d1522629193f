"""What a plan's traced functions say of its costs."""

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr

from jams import compiler
from jams.compiler import Traced, remembered
from jams.engine.kernels.arrays import n_bytes
from jams.engine.kernels.noise import Words
from jams.engine.request.chain import Point
from jams.engine.request.plan import Plan

CHEAP = 3000  # In the operations of `cost.py`.
# Up to these, a step is about as quick without lanes: the state's bytes, the operations that wait
# for the state, those of the whole step, and those of the observables.
_LIGHT = (64, 64, 1000, 256)


class Profile(NamedTuple):
    """Most fields are as in `Sizes`."""

    operations: float
    cheap: bool
    light: bool  # Whether a step is so short, but for its noise, that it needs no lanes.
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
        cheap=operations < CHEAP,  # It can change rounding, so no observable has a say.
        light=_is_light(plan, stepping.jaxpr, looking.jaxpr, observing),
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


def _is_light(plan: Plan, stepping: Jaxpr, looking: Jaxpr, observing: float) -> bool:
    """All that happens between two stops must go into one kernel, too."""
    like, levels = plan.chain.point_like, compiler.operations(looking)
    stateful = compiler.depending(stepping, stepping.invars[: len(jax.tree.leaves(like))])
    waiting = sum(map(compiler.operations_in, stateful)) + levels
    weights = (n_bytes(like.state), waiting, compiler.operations(stepping) + levels, observing)
    others = [plan.stopping_rule, *(value for _, _, value in plan.chain.observables.values())]
    equations = (e for f in others if isinstance(f, Traced) for e in f.program.jaxpr.eqns)
    return all(map(operator.le, weights, _LIGHT)) and all(map(compiler.is_safe, equations))
