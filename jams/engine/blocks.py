"""A block of masked steps: the engine's innermost loop."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jams.engine import chain, records
from jams.engine.arrays import choose
from jams.engine.noise import Words
from jams.engine.pool import Setup, Slots

Places = Int[Array, " lanes"]


def take_steps(
    setup: Setup,
    start: Slots,
    key: Words,
    bar: Float[Array, " lanes"],
    stepping: Bool[Array, " lanes"],
    block: Array | int,
) -> tuple[Slots, Places]:
    """A lane stops at its path's end, or at its first state above the bar."""
    lanes, lane = setup.lanewise, jnp.arange(len(bar), dtype=jnp.int32)

    # XLA would repeat the hash in every kernel that uses a step's noise. A fused turn draws it
    # `once`. Elsewhere that call is dear, so the loop carries it, drawn a step ahead.
    def draw_ahead(time: Array) -> Any:
        return None if setup.tuning.fused else lanes.draw(key, time)

    def step(_: Array, carry: tuple[Slots, Places, Any]) -> tuple[Slots, Places, Any]:
        old, place, drawn = carry
        if setup.tuning.fused:
            drawn = setup.once(lambda: lanes.draw(key, old.time))
        go = (place == chain.BETWEEN) & (old.max_level <= bar)
        go &= old.time < setup.plan.max_path_length
        point = choose(go, lanes.move(old.point, drawn), old.point)
        time = old.time + go.astype(jnp.int32)
        new = old._replace(
            point=point,
            time=time,
            max_level=jnp.where(go, jnp.maximum(old.max_level, lanes.level(point)), old.max_level),
            previous=old.previous and choose(go, old.point, old.previous),
            path=records.note_states(old.path, lane, time, go, lanes.leave(point.state)),
        )
        return new, jnp.where(go, lanes.place(point), place), draw_ahead(time)

    start = start._replace(point=lanes.enter(start.point), previous=lanes.enter(start.previous))
    place = jnp.where(stepping, jnp.int32(chain.BETWEEN), jnp.int32(chain.IN_A))
    carry = (start, place, draw_ahead(start.time))
    unroll = setup.plan.platform.unroll if isinstance(block, int) else None
    return lanes.leave(lax.fori_loop(0, block, step, carry, unroll=unroll)[:2])
