"""A turn: each run does whichever step of the algorithm is due, and the lanes take some steps.

Runs differ in length and so do paths, so nested loops under `vmap` would wait for the slowest at
every depth. Here a run waits only for its own replicas.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jams.common.arguments import INT32_MAX
from jams.common.types import Integer, Recorded
from jams.engine.schedule import births, lanes, queues, redraw
from jams.engine.schedule.lanes import IDLE, Lanes, Queue
from jams.engine.schedule.pool import Pool, Setup

_LONGEST_BLOCK, _FADING = 128, 0.98


class Counts(NamedTuple):
    """The first two set the length of a block, and the last tells a call when to return."""

    recent_steps: Float[Array, ""]  # An exponentially decaying sum of the steps of busy lanes.
    recent_stops: Float[Array, ""]  # The same for the times that a replica has stopped.
    n_steps: Float[Array, ""]  # Those of all lanes in use, busy or not, since the call began.
    effort: Float[Array, ""]  # The same, with the turns' overhead counted in steps.


class Work(NamedTuple):
    """All that one turn hands to the next."""

    pool: Pool
    queue: Queue
    lanes: Lanes
    counts: Float[Array, " 4"]  # The `Counts`.


def new_work(setup: Setup, pool: Pool) -> Work:
    return Work(pool, *lanes.empty(setup), jnp.zeros(4))


def turn(setup: Setup, work: Work, until: ArrayLike = INT32_MAX) -> Work:
    """Branch, dispatch, load the lanes, step them and unload them; see docs/architecture.md."""
    pool, queue, in_lanes, counts = work
    pool = births.branch(setup, pool, until)
    pool, queue = queues.dispatch(setup, pool, queue._replace(head=setup.new_kernel(queue.head)))
    queue, in_lanes = lanes.load(
        setup, pool, queue._replace(head=setup.new_kernel(queue.head)), in_lanes
    )
    n_lanes, n_busy = (
        lanes.n_in_use(setup, in_lanes),
        jnp.sum(in_lanes.place != IDLE, dtype=jnp.int32),
    )
    length = _block(setup, Counts(*counts), n_lanes)

    def move(group: Lanes, paths: Recorded) -> tuple[Lanes, Recorded]:
        group, paths = lanes.step(setup, group, paths, length)
        if setup.plan.redraw_crossing:
            return redraw.try_more(setup, group, paths, length)
        return group, paths

    in_lanes, paths = lanes.by_groups(setup, move, n_lanes, in_lanes, pool.run.records.paths)
    in_lanes = in_lanes._replace(place=setup.new_kernel(in_lanes.place))
    pool, in_lanes, n_stops = lanes.unload(setup, pool.with_records(paths=paths), in_lanes)

    new = jnp.array([length * n_busy, n_stops, length * n_lanes, length * n_lanes], float)
    new += np.array([0, 0, 0, setup.sizes.overhead * setup.sizes.lanes], counts.dtype)
    counts = counts * np.array([_FADING, _FADING, 1, 1], counts.dtype) + new
    return Work(pool.ended_if_failed(), queue, in_lanes, counts)


def _block(setup: Setup, counts: Counts, n_lanes: Integer) -> Integer:
    """The steps that the lanes take in this turn.

    With b of them, a replica that stops leaves its lane idle for b / 2 on average, and a turn's
    overhead is spread over b. The sum of the two losses is least at the square root below.
    """
    if setup.plan.platform.block is not None:
        return setup.plan.platform.block
    overhead = setup.sizes.overhead * setup.sizes.lanes / jnp.maximum(n_lanes, 1).astype(float)
    best = jnp.sqrt(2 * overhead * counts.recent_steps / (counts.recent_stops + 1))
    return jnp.clip(best + 0.5, 1, _LONGEST_BLOCK).astype(jnp.int32)
