"""A start so far from 0 that float32 rounds its steps away, as at 1000 with steps of 0.0001."""

import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

from jams import compiler
from jams.common.arguments import Doubt
from jams.common.numerics import Sum
from jams.engine.kernels import noise
from jams.engine.request.chain import Chain
from jams.engine.request.verifying import run_now, tamed
from jams.problem import State

# Below this size, a step that rounds away could not get far within the longest path.
_LARGE, _LANES, _MAGNIFIED, _NOTICED = 100.0, 64, 2.0**12, 0.02


def warn_of_stalling(chain: Chain, x0: State) -> None:
    """One step is made twice, the second time with the rounding of large sums magnified."""
    arrays = jax.tree.leaves((x0, chain.step))
    if callable(x0) or any(isinstance(x, jax.core.Tracer) for x in arrays):
        return
    named, like = jax.tree.leaves_with_path(x0), jax.tree.leaves(chain.point_like.state)
    large = [
        y.dtype == np.float32 and np.any(abs(np.asarray(x)) >= _LARGE)
        for (_, x), y in zip(named, like, strict=True)
    ]
    if not any(large) or not any(suspects := np.logical_and(large, chain.leaves_read())):
        return
    plain = tamed(chain)
    magnified = eqx.tree_at(lambda c: c.step, plain, compiler.applied(plain.step, _magnifying))
    both = run_now(_one_step_of_each, (plain, magnified))
    for i in np.flatnonzero(suspects):
        path, start = named[i][0], np.asarray(named[i][1], np.float64)
        rounded, shifted = (np.asarray(leaves[i], np.float64) for leaves in both)
        with np.errstate(invalid="ignore"):
            lost = (shifted - rounded) / _MAGNIFIED
            share = np.mean(abs(lost) > _NOTICED * abs(rounded - start + lost), axis=0)
        for size in start[(share > 0.5) & (abs(start) >= _LARGE)][:1]:
            warnings.warn(
                f"x0{jax.tree_util.keystr(path)} is {size:.9g}, where float32 is too coarse for "
                "the steps that it takes, so the estimate may be biased. Measure it from a nearby "
                'origin, or call jax.config.update("jax_enable_x64", True) first.',
                Doubt,
                stacklevel=4,
            )


def _one_step_of_each(chains: tuple[Chain, Chain]) -> list[list[Array]]:
    def one(chain: Chain, key: noise.Words) -> list[Array]:
        point = chain.start(key)._replace(tilt=None)
        return jax.tree.leaves(chain.advance(point, chain.draw(key, jnp.int32(0))).state)

    keys = noise.run_key(noise.Words(*jnp.zeros(2, jnp.uint32)), jnp.arange(_LANES))
    return [jax.vmap(lambda key, chain=chain: one(chain, key))(keys) for chain in chains]


def _magnifying(equation: core.JaxprEqn) -> Callable[..., Array] | None:
    sign = {"add": 1, "sub": -1}.get(equation.primitive.name)
    if sign is None or getattr(equation.outvars[0].aval, "dtype", None) != np.float32:
        return None

    def add(a: Array, b: Array) -> Array:
        a, b = jax.lax.optimization_barrier((a, sign * b))
        total, lost = Sum(a, jnp.zeros((), a.dtype)).add(b)
        return total + jnp.where(abs(total) >= _LARGE, _MAGNIFIED * lost, 0)

    return add
