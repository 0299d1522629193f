"""A turn: each run gets whichever step of the paper it is due for, and the lanes take some steps.

Runs differ in length and so do paths, so nested loops under `vmap` would wait for the slowest at
every depth. Here a run waits for its own replicas only.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jams.engine.schedule import branching, lanes, redraw, sweeps
from jams.engine.schedule.lanes import IDLE, Lanes, Queue
from jams.engine.schedule.pool import NO_FAILURE, Pool, Setup

_LONGEST_BLOCK = 128


class Work(NamedTuple):
    pool: Pool
    queue: Queue
    lanes: Lanes
    # Fading sums of the steps that busy lanes have taken, and of their stops.
    recent: tuple[Float[Array, ""], Float[Array, ""]]


def new_work(setup: Setup, pool: Pool) -> Work:
    return Work(pool, *lanes.empty(setup), (jnp.zeros(()), jnp.zeros(())))


def turn(setup: Setup, work: Work, may_split: Any = True) -> Work:
    pool, queue, in_lanes, (n_steps, n_stops) = work
    pool = branching.branch(setup, pool, may_split)
    pool, queue = sweeps.send_waves(setup, pool, queue)
    queue, in_lanes = lanes.load(setup, pool, queue, in_lanes)
    length, kept = block(setup, work), pool.run.records
    n_steps = 0.98 * n_steps + (length * jnp.sum(in_lanes.place != IDLE, dtype=jnp.int32)).astype(
        float
    )
    in_lanes, paths = lanes.step(setup, in_lanes, kept.paths, length)
    if setup.plan.redraw_crossing:
        in_lanes, paths = redraw.try_more(setup, in_lanes, paths, length)
    pool, in_lanes, n = lanes.unload(setup, pool.with_records(paths=paths), in_lanes)

    run = pool.run.end((pool.n_away == 0) & (pool.failure != NO_FAILURE), pool.failure & 15)
    return Work(
        pool._replace(run=run), queue, in_lanes, (n_steps, 0.98 * n_stops + n.astype(float))
    )


def block(setup: Setup, work: Work) -> Any:
    """The steps in a turn. A lane that stops idles for half of them, and a turn has an overhead.

    The sum of the two losses is least at the square root below.
    """
    if setup.plan.platform.block is not None:
        return setup.plan.platform.block
    best = jnp.sqrt(2 * setup.sizes.overhead * work.recent[0] / (work.recent[1] + 1))
    return jnp.clip(best + 0.5, 1, _LONGEST_BLOCK).astype(jnp.int32)
