"""The chain's functions for many lanes at once, in the form that suits the device."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jams.common.types import Tree
from jams.compiler import fused, lanes_last, once, rewritten, undivided
from jams.engine.kernels import noise
from jams.engine.kernels.arrays import choose
from jams.engine.kernels.noise import Words
from jams.engine.request.chain import Chain, Point
from jams.engine.request.plan import Plan
from jams.engine.schedule.sizes import Sizes


class Lanewise:
    """`enter` puts the lanes on the axis that the other methods expect, and `leave` undoes that.

    Small states are held with the lanes last; see `layout.py`. That can change rounding, so it
    depends on the step alone: an observable or a record must not change a run.
    """

    def __init__(self, chain: Chain, sizes: Sizes) -> None:
        self._chain, self._axis, self._cheap = chain, -1 if sizes.lanes_last else 0, sizes.cheap

    def step(self, function: Callable[[], Tree]) -> Tree:
        """Call a function that uses `move`, so that the compiler treats the step as a whole."""
        return undivided(function, rewritten, may_fuse=self._cheap)

    def enter(self, tree: Tree) -> Tree:
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, self._axis), tree)

    def leave(self, tree: Tree) -> Tree:
        return jax.tree.map(lambda x: jnp.moveaxis(x, self._axis, 0), tree)

    def choose(self, where: Bool[Array, " lanes"], a: Tree, b: Tree) -> Tree:
        return self._map(choose, where, a, b)

    def move(
        self, point: Point, key: Words, counter: Int[Array, " lanes"], go: Array | None = None
    ) -> Point:
        """One step in each lane. The results in lanes where `go` is false must not be used."""
        if go is not None and (at_rest := self._chain.at_rest) is not None:
            resting = point._replace(state=self._map(at_rest, point.state))
            point = self.choose(go, point, resting)
        drawn = once(lambda: self._map(self._chain.draw, key, counter))
        drawn = jax.tree.map(_unpaired, drawn) if self._axis else drawn
        return self._map(self._chain.move, point, drawn)

    def level(self, point: Point) -> Float[Array, " lanes"]:
        return self._map(self._chain.level, point)

    def place(self, point: Point) -> Int[Array, " lanes"]:
        return self._map(self._chain.place, point)

    def _map(self, function: Callable[..., Tree], *arguments: Tree) -> Tree:
        return lanes_last(function, *arguments) if self._axis else jax.vmap(function)(*arguments)


def _unpaired(x: Array) -> Array:
    """Normals come in pairs, as complex numbers. Separate them in a small kernel of their own.

    XLA would not vectorize the step's kernel if that had to read every other number.
    """
    return lax.complex(*once(lambda: (x.real, x.imag))) if jnp.iscomplexobj(x) else x


def bare_steps(plan: Plan, sizes: Sizes, base: Words, n_blocks: Array, block: int) -> Tree:
    """Steps in all lanes with no levels, sets or masks, as a baseline for the engine's speed."""
    chain = plan.chain
    lanes = Lanewise(chain, sizes)
    key = noise.run_key(base, jnp.arange(sizes.lanes))

    def step(_: Array, carry: tuple[Point, Array]) -> tuple[Point, Array]:
        return lanes.step(lambda: lanes.move(carry[0], key, carry[1])), carry[1] + 1

    def steps(_: Array, carry: tuple[Point, Array]) -> tuple[Point, Array]:
        return lax.fori_loop(0, block, step, carry, unroll=plan.platform.unroll)

    start = (lanes.enter(jax.vmap(chain.start)(key)), jnp.zeros(sizes.lanes, jnp.int32))
    return fused(lambda: lax.fori_loop(0, n_blocks, steps, start))
