"""One run that is held at a level, for `jams.init` and `jams.step`."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jams.compiler import fused
from jams.engine.algorithm import levels, rule_calls
from jams.engine.algorithm.run import SETTLED
from jams.engine.kernels.arrays import anywhere
from jams.engine.kernels.noise import Words
from jams.engine.request.plan import Plan
from jams.engine.schedule import births, lanes
from jams.engine.schedule.pool import TRUSTED, Row, Setup, opened, result_of
from jams.engine.schedule.sizes import Sizes
from jams.engine.schedule.turns import Work, new_work, turn
from jams.result import Result
from jams.rules import Replicas


def begin(plan: Plan, sizes: Sizes, base: Words) -> Row:
    """Run 0, before its first level."""
    return fused(lambda: opened(Setup(plan, sizes), base, jnp.int32(0), jnp.int32(TRUSTED)))


def settle(plan: Plan, sizes: Sizes, row: Row, split: ArrayLike, stop: ArrayLike) -> Row:
    """Perhaps `split` once or `stop` splitting. Then go on to the next level, or to the end."""
    setup, until = Setup(plan, sizes), row.run.iteration + jnp.asarray(split, jnp.int32)
    row = row._replace(run=levels.stop_splitting(row.run, ~row.run.over & stop))

    def unsettled(work: Work) -> Array:
        run = work.pool.run
        return anywhere((run.phase < SETTLED) | births.is_due(run, until))

    def loop() -> Row:
        work = new_work(setup, jax.tree.map(lambda x: x[None], row))
        work = work._replace(lanes=lanes.with_valid_states(setup, row.run.key, work.lanes))
        work = lax.while_loop(unsettled, lambda work: turn(setup, work, until), work)
        return jax.tree.map(lambda x: x[0], work.pool)

    return fused(loop)


def replicas(plan: Plan, row: Row) -> Replicas:
    return rule_calls.view(plan, row.run)


def result(plan: Plan, sizes: Sizes, row: Row) -> Result:
    return fused(lambda: jax.tree.map(lambda x: x[None], result_of(Setup(plan, sizes), row)))
