"""A small job of light steps: one run at a time, and one replica at a time.

Such a step is mostly noise. That is drawn for several times at once, which fills a CPU's vectors
as lanes would. With no queue and no lanes, the program is half as large, and compiles sooner.
Its pool has one row, so runs start, finish and are parked as in any other.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Int

from jams.common.types import Noise, Recorded
from jams.compiler import hoisted, inline, rewritten, stored
from jams.engine.algorithm import estimates, levels
from jams.engine.algorithm.resampling import Births, goes_on, parent_of
from jams.engine.algorithm.run import PROPAGATING, RESAMPLING, SETTLED, Replica
from jams.engine.algorithm.splitting import split
from jams.engine.kernels import noise, slotsets
from jams.engine.kernels.arrays import take
from jams.engine.kernels.loops import ONLY, ZERO
from jams.engine.kernels.noise import Purpose
from jams.engine.request.chain import Place, Point
from jams.engine.schedule import branching, climbing, dispatching, lanes
from jams.engine.schedule.lanes import Lanes
from jams.engine.schedule.pool import NO_FAILURE, Pool, Row, Setup, bookkeeping

_AHEAD = 8  # Steps whose noise is drawn together. Most replicas stop sooner.


def turn(setup: Setup, pool: Pool, until: ArrayLike) -> tuple[Pool, Int[Array, ""]]:
    """Go on with the run for a while. Also returns how many steps got their noise."""

    def may_go_on(pool: Pool, n_moves: Array) -> Array:
        return ONLY.take(pool.failure == NO_FAILURE) & (n_moves < setup.sizes.max_moves)

    def is_due(carry: tuple[Pool, Array]) -> Array:
        run = carry[0].run
        return ONLY.take(run.propagating | branching.is_due(run, until)) & may_go_on(*carry)

    def must_move(carry: tuple[Pool, Array]) -> Array:
        return ~slotsets.is_empty(ONLY.take(carry[0].waiting)) & may_go_on(*carry)

    def advance(carry: tuple[Pool, Array]) -> tuple[Pool, Array]:
        pool = _raise_bar(setup, _branch(setup, carry[0]))
        return lax.while_loop(must_move, lambda c: (_move(setup, c[0]), c[1] + 1), (pool, carry[1]))

    pool, n_moves = lax.while_loop(is_due, advance, (pool, ZERO))
    pool, window = pool.ended_if_failed(), pool.window
    pool = dispatching.watch_for_stall(setup, pool, pool.run.propagating.astype(jnp.int32))
    return pool.with_steps_carried()._replace(window=window), _AHEAD * n_moves


@bookkeeping
def _branch(setup: Setup, pool: Pool) -> Pool:
    """If the run stands at a level, split it, and give each retired slot a child."""

    def split_run(pool: Pool) -> Pool:
        run = ONLY.update(lambda run: (split(setup.plan, run), None), pool.run)[0]
        pool = pool._replace(run=run, waiting=run.children, stall=jnp.minimum(pool.stall, 0))
        return branching.note_iteration(ONLY, pool)

    def give_birth(pool: Pool) -> Pool:
        run, waiting = ONLY.take((pool.run, pool.waiting))
        slot, label = stored(slotsets.lowest(waiting)), run.records.n_replicas
        birth = Births(slot, stored(parent_of(setup.plan, run, slot)))
        pool = branching.copy(setup, pool, None, 0, birth, ONLY.index, label)
        pool = pool.with_records(n_replicas=None if label is None else ONLY.put(None, label + 1))
        return pool._replace(waiting=ONLY.put(None, slotsets.without(waiting, slot)))

    def resample(pool: Pool) -> Pool:
        pool = lax.while_loop(lambda pool: ONLY.take(pool.run.phase) == SETTLED, split_run, pool)
        if pool.run.retired:
            pool = ONLY.update(functools.partial(_retire, setup), pool)[0]
        pool = lax.while_loop(lambda p: ~slotsets.is_empty(ONLY.take(p.waiting)), give_birth, pool)
        # Were `low` left as it is, XLA would do the work above outside this loop, at every stop.
        phase, low = jnp.full_like(pool.run.phase, PROPAGATING), jnp.zeros_like(pool.run.low)
        return pool._replace(run=pool.run._replace(phase=phase, low=low))

    return lax.while_loop(lambda pool: ONLY.take(pool.run.phase) >= RESAMPLING, resample, pool)


def _retire(setup: Setup, row: Row) -> tuple[Row, None]:
    """Count the replicas that children will replace, in the same batches as `branching.py`."""

    def batch(row: Row) -> Row:
        row, slot, n = row.pop(setup.sizes.max_births, setup.sizes.max_births)
        return row._replace(run=estimates.retire(setup.plan, row.run, slot, n))

    run = lax.while_loop(lambda row: row.n_waiting > 0, batch, row.wait_for(row.waiting)).run
    return row._replace(run=row.run._replace(retired=run.retired, trees=run.trees)), None


@bookkeeping
def _raise_bar(setup: Setup, pool: Pool) -> Pool:
    """It may rise while some replicas still wait. They all stop where they would have anyway."""
    rule: Any = setup.plan.level_rule
    read = functools.partial(take, pool.index.levels, ONLY.index)

    def raised(row: Row) -> tuple[Row, None]:
        run, index = climbing.compute_level(setup.plan, rule.k, row.run, row.index, read)
        stall = jnp.where(row.stall < 0, row.stall, row.stall + 1)
        return row._replace(run=run, index=index, waiting=levels.to_move(run), stall=stall), None

    return ONLY.update(raised, pool)[0]


def _move(setup: Setup, pool: Pool) -> Pool:
    """The lowest slot that waits takes up to `_AHEAD` steps."""
    plan, run = setup.plan, pool.run
    key, iteration, bar, waiting = ONLY.take((run.key, run.iteration, run.bar, pool.waiting))
    slot = stored(slotsets.lowest(waiting))
    start = stored(take(lanes.moving_fields(run.replicas), ONLY.index, slot))
    words = noise.address(key, Purpose.STEP, iteration, slot)
    lane = Lanes(ONLY.index, slot, words, bar, start, ZERO + Place.BETWEEN, start.time, None)
    step = _with_noise_drawn(setup, words, start.time + np.arange(_AHEAD, dtype=np.int32))

    def has_noise(carry: tuple[Replica, Array, Recorded]) -> Array:
        return goes_on(plan, *carry[:2], bar) & (carry[0].time - start.time < _AHEAD)

    def moved(carry: tuple[Replica, Array, Recorded]) -> tuple[Replica, Array, Recorded]:
        old, _, paths = carry
        point, level, place = step(old.point, old.time - start.time)
        new = Replica(point, old.time + 1, jnp.maximum(old.max_level, level))
        if paths is not None:
            paths = lanes.note_states(plan, paths, ONLY.put(None, lane._replace(replica=new)), True)
        return new, place, paths

    end, place, paths = lax.while_loop(has_noise, moved, (start, lane.place, run.records.paths))
    pool = lanes.write_back(setup, pool, lane._replace(replica=end, place=place))
    waiting = slotsets.without(waiting, slot, ~goes_on(plan, end, place, bar))
    return pool._replace(waiting=ONLY.put(None, waiting)).with_records(paths=paths)


def _with_noise_drawn(
    setup: Setup, key: noise.Words, times: Int[Array, " ahead"]
) -> Callable[[Point, Array], tuple[Point, Array, Array]]:
    """A function from a point and an index of `times` to the next point, its level and place."""
    chain = setup.plan.chain

    def step(point: Point, drawn: Noise) -> tuple[Point, Array, Array]:
        point = chain.move(point, drawn)
        return point, chain.level(point), chain.place(point)

    drawn = stored(jax.vmap(chain.draw, (None, 0))(key, times))
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), drawn)
    ahead, later = hoisted(step, chain.point_like, like)
    ready = stored(inline(lambda: jax.vmap(ahead)(drawn), rewritten))

    def move(point: Point, i: Array) -> tuple[Point, Array, Array]:
        if any(x.shape for x in jax.tree.leaves(point.state)):
            return later(point, take(ready, i))
        # XLA regroups products in arrays only. As a pair, single numbers round as they do in lanes.
        pair = jax.tree.map(lambda x: jnp.stack([x, x]), (point, take(ready, i)))
        return jax.tree.map(lambda x: x[0], jax.vmap(later)(*stored(pair)))

    return lambda point, i: inline(lambda: move(point, i), rewritten)
