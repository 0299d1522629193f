"""Children that draw their parent's crossing step again (section 3.5.1 of the paper).

The step is drawn from the parent's previous state until it passes the level.
The number of tries is heavy-tailed, so the lanes that other children no longer
need try side by side. A child takes its first success in the order of the
tries, whichever lane found it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jams.engine import chain, records
from jams.engine.arrays import anywhere, choose, take
from jams.engine.chain import Point
from jams.engine.noise import Words
from jams.engine.pool import Setup, Slots
from jams.result import Status

_LEAST_LANES, _LONGEST_STINT = 128, 256


class _Search(NamedTuple):
    found: Bool[Array, " children"]
    tries: Int[Array, " children"]
    point: Point
    level: Float[Array, " children"]
    place: Int[Array, " children"]


def redraw_crossings(
    setup: Setup, key: Words, child: Slots, live: Array, bar: Array, copying: Array
) -> tuple[Slots, Bool[Array, " lanes"], Int[Array, " lanes"], Int[Array, " lanes"]]:
    """Give each copy its own crossing. One that branches at time 0 has none and stays a copy.

    Returns the children, whether each is live, its tries, and its failure status or 0.
    """
    wanted = copying & (child.time > 0)
    search = _search(setup, key, child, bar, wanted)
    found, lane = search.found, jnp.arange(len(bar), dtype=jnp.int32)
    failure = jnp.where(wanted & ~found, jnp.int32(Status.REJECTION_LIMIT.value), 0)
    broken = found & chain.is_broken(search.level, search.place)
    child = child._replace(
        point=search.point,
        max_level=chain.rank(search.level, search.place),
        path=records.note_states(child.path, lane, child.time, found, search.point.state),
    )
    live = jnp.where(found, search.place == chain.BETWEEN, live)
    return child, live, search.tries, jnp.where(broken, Status.NOT_FINITE.value, failure)


def _search(setup: Setup, key: Words, child: Slots, bar: Array, wanted: Array) -> _Search:
    limit, n_children = setup.plan.max_redraws, len(wanted)
    n_lanes = max(n_children, _LEAST_LANES)
    lane = jnp.arange(n_lanes, dtype=jnp.int32)

    def pending(search: _Search) -> Array:
        return wanted & ~search.found & (search.tries < limit)

    def try_more(search: _Search) -> _Search:
        waiting = pending(search)
        n_waiting = waiting.sum(dtype=jnp.int32)
        share = n_lanes // jnp.maximum(n_waiting, 1)
        # The longer a search has lasted, the more tries a lane takes before all are dealt again.
        fewest = jnp.where(waiting, search.tries, limit).min()
        stint = jnp.where(n_waiting > 0, jnp.clip(fewest // (4 * share), 1, _LONGEST_STINT), 0)
        turn, ahead = jnp.divmod(lane, share)
        owner = take(jnp.nonzero(waiting, size=n_children)[0], turn)
        mine = take(search, owner)
        skipped = jnp.minimum(ahead * stint, limit - mine.tries)
        mine = mine._replace(tries=jnp.where(turn < n_waiting, mine.tries + skipped, limit))
        mine = _try(setup, take(key, owner), take(child.previous, owner), bar[owner], mine, stint)

        first = jnp.full(n_children, n_lanes, jnp.int32)
        first = first.at[owner].min(jnp.where(mine.found & (turn < n_waiting), lane, n_lanes))
        used = jnp.where(waiting, jnp.minimum(share * stint, limit - search.tries), 0)
        return choose(
            first < n_lanes, take(mine, first), search._replace(tries=search.tries + used)
        )

    zero = jnp.zeros(n_children, jnp.int32)
    start = _Search(jnp.zeros_like(wanted), zero, child.point, child.max_level, zero)
    return lax.while_loop(lambda search: anywhere(pending(search)), try_more, start)


def _try(
    setup: Setup, key: Words, previous: Point, bar: Array, start: _Search, n: Array
) -> _Search:
    """Each lane takes up to `n` tries, and stops at one that crosses or is broken."""
    draw = jax.vmap(setup.chain.draw)

    def crossed(search: _Search) -> Array:
        hit = chain.rank(search.level, search.place) > bar
        return (search.tries > start.tries) & (hit | chain.is_broken(search.level, search.place))

    def once(_: Array, carry: tuple[_Search, Any]) -> tuple[_Search, Any]:
        old, drawn = carry
        point = jax.vmap(setup.chain.move)(previous, drawn)
        level, place = jax.vmap(setup.chain.level)(point), jax.vmap(setup.chain.place)(point)
        go = ~crossed(old) & (old.tries < setup.plan.max_redraws)
        new = choose(go, _Search(old.found, old.tries + 1, point, level, place), old)
        return new, draw(key, new.tries)

    end, _ = lax.fori_loop(0, n, once, (start, draw(key, start.tries)))
    return end._replace(found=crossed(end))
