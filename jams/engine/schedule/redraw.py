"""Children that draw their parent's crossing step again (section 3.5.1 of the paper).

The step is drawn from the parent's previous state until it passes the level. The number of
tries is heavy-tailed, so the children that are still trying share the width of all lanes. A
child takes its first success in the order of the tries, whichever lane found it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jams.common.types import Recorded
from jams.engine.kernels import slotsets
from jams.engine.kernels.arrays import choose, take
from jams.engine.request.chain import Point, is_broken, rank
from jams.engine.schedule.lanes import GAVE_UP, REDRAWS, Lanes, note_states
from jams.engine.schedule.pool import Setup

_LONGEST_STINT = 256


class _Try(NamedTuple):
    point: Point
    level: Float[Array, " lanes"]
    place: Int[Array, " lanes"]
    number: Int[Array, " lanes"]


def try_more(
    setup: Setup, lanes: Lanes, paths: Recorded, block: Array | int
) -> tuple[Lanes, Recorded]:
    """Share the lanes equally among the children that still need a crossing, and try in each."""
    limit, width, trying = setup.plan.max_redraws, setup.sizes.group, lanes.place == REDRAWS
    lane, n_trying = jnp.arange(width, dtype=jnp.int32), trying.sum(dtype=jnp.int32)
    share, stint = width // jnp.maximum(n_trying, 1), block
    # The longer a search has lasted, the more tries it gets in a turn.
    if not isinstance(block, int):
        fewest = jnp.where(trying, lanes.tries, limit).min()
        stint = jnp.where(n_trying > 0, jnp.clip(fewest // (4 * share), block, _LONGEST_STINT), 0)
    child = take(slotsets.first(slotsets.of(trying), n_trying, width), lane // share)
    helped = take(lanes, child)
    tries = helped.tries + jnp.minimum(lane % share * stint, limit - helped.tries)
    last, crossed = _try(setup, helped._replace(tries=tries), stint)

    first_helper = share * (jnp.cumsum(trying, dtype=jnp.int32) - 1)
    winner = take(lax.cummin(jnp.where(crossed, lane, width), reverse=True), first_helper)
    found, won = trying & (winner < first_helper + share), take(last, winner)
    tries = lanes.tries + jnp.where(trying, jnp.minimum(share * stint, limit - lanes.tries), 0)
    place = jnp.where(trying & (tries >= limit), GAVE_UP, lanes.place)
    new = lanes.replica._replace(point=won.point, max_level=won.level)
    lanes = lanes._replace(
        replica=choose(found, new, lanes.replica),
        place=jnp.where(found, won.place, place),
        tries=jnp.where(found, won.number, tries),
    )
    return lanes, note_states(setup.plan, paths, lanes, found)


def _try(setup: Setup, lanes: Lanes, n: Array | int) -> tuple[_Try, Bool[Array, " lanes"]]:
    """Each lane takes up to `n` tries, and stops at one that crosses or is broken."""
    chain = setup.lanewise
    previous = chain.enter(lanes.replica.previous)

    def crossed(last: _Try) -> Array:
        hit = (rank(last.level, last.place) > lanes.threshold) | is_broken(last.level, last.place)
        return hit & (last.number > lanes.tries)

    def again(old: _Try) -> _Try:
        go = ~crossed(old) & (old.number < setup.plan.max_redraws)
        point = chain.move(previous, lanes.key, old.number, go)
        new = _Try(point, chain.level(point), chain.place(point), old.number + 1)
        return chain.choose(go, new, old)

    last = lax.fori_loop(
        0,
        n,
        lambda _, old: chain.step(lambda: again(old)),
        _Try(previous, lanes.threshold, lanes.place, lanes.tries),
    )
    return chain.leave(last), crossed(last)
