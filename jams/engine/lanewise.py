"""The chain's functions for many lanes at once, in the form that suits the device."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jams.engine import components
from jams.engine.chain import Chain, Point
from jams.engine.noise import Words


class Lanewise:
    """Its functions take points that have been through `enter`.

    With `apart`, small arrays are held and computed a component at a time. That
    can change rounding, so it depends on the step alone: an observable or a
    record must not change a run.
    """

    def __init__(self, chain: Chain, *, apart: bool, once: Callable[[Any], Any]) -> None:
        self._chain, self._apart, self._once = chain, apart, once

    def enter(self, tree: Any) -> Any:
        return components.split(tree, leading=1) if self._apart else tree

    def leave(self, tree: Any) -> Any:
        return components.join(tree)

    def draw(self, key: Words, counter: Int[Array, " lanes"]) -> Any:
        return self._map(self._chain.draw, key, counter)

    def move(self, point: Point, drawn: Any) -> Point:
        drawn = jax.tree.map(self._unpaired, drawn) if self._apart else drawn
        state = self._map(self._chain.next_state, point.state, drawn)
        return Point(state, point.folds and self._map(self._chain.next_folds, point.folds, state))

    def level(self, point: Point) -> Float[Array, " lanes"]:
        return self._map(self._chain.level, Point(point.state, {}))

    def place(self, point: Point) -> Int[Array, " lanes"]:
        return self._map(self._chain.place, Point(point.state, {}))

    def values(self, point: Point) -> dict[str, Float[Array, "lanes ..."]]:
        return point.folds and self.leave(self._map(self._chain.values, point))

    def _unpaired(self, x: Array) -> Array:
        """Part pairs of normals in a tiny loop: one that reads every other number ends scalar."""
        return lax.complex(*self._once(lambda: (x.real, x.imag))) if jnp.iscomplexobj(x) else x

    def _map(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return jax.vmap(components.written_out(function) if self._apart else function)(*arguments)


def step_is_small(chain: Chain, unroll: int) -> bool:
    """Whether `unroll` steps can be written out."""

    def step(state: Any, word: Array) -> Any:
        return chain.next_state(state, chain.draw(Words(word, word), word.astype(jnp.int32)))

    return components.fits(step, chain.point_like.state, jnp.uint32(0), times=unroll)


def rest_is_small(chain: Chain) -> bool:
    """Whether all the other functions of a state can be."""

    def look(point: Point) -> Any:
        folds = chain.next_folds(point.folds, point.state)
        return folds, chain.level(point), chain.place(point), chain.values(point)

    return components.fits(look, chain.point_like)
