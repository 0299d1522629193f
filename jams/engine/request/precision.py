"""Detects a state so large that float32 rounds its steps away, such as 100,000 + 0.003."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array

from jams import compiler
from jams.common.numerics import Sum
from jams.compiler import Traced, equations
from jams.engine.kernels import noise
from jams.engine.request.chain import Chain, Place, Point
from jams.engine.request.verification import run_now, tamed

# Below the first size, a step that is lost to rounding could not get far even in the longest path.
# A set that contains a number above the second size may be far from 0, wherever the start is.
_LARGE, _FAR = 100.0, 1000.0
_LANES, _STEPS, _MAGNIFIED = 256, 8, 2.0**12
# The largest shares of a typical step, and of the mean step, that may be lost to rounding.
_OF_A_STEP, _OF_THE_DRIFT = 0.02, 0.005
_REMEDY = (
    "where float32 is too coarse for the steps that it takes, so the estimate would be wrong. "
    'Measure it from a nearby origin, or call jax.config.update("jax_enable_x64", True) first.'
)


def refuse_stalling(chain: Chain) -> Chain:
    """Some steps are made twice, the second time with the rounding of large sums magnified.

    If the chain's numbers are traced, the returned chain makes that check when it runs.
    """
    named = jax.tree.leaves_with_path(chain.point_like.state)
    floats = [like.dtype == np.float32 for _, like in named]
    if not any(floats) or not (_names(_LARGE, [chain.x0]) or _names(_FAR, chain.sets)):
        return chain
    if not len(read := np.flatnonzero(np.logical_and(floats, chain.leaves_read()))):
        return chain
    plain = tamed(chain)
    magnified = eqx.tree_at(lambda c: c.step, plain, compiler.applied(plain.step, _magnifying))
    asked = (plain, magnified, tuple(read.tolist()))
    if tracers := [x for x in jax.tree.leaves(chain) if isinstance(x, jax.core.Tracer)]:
        sizes = _coarse_sizes(jax.tree.map(_without_derivative, asked))
        checked = eqx.error_if(tracers[0], sizes.any(), f"The state is far from 0, {_REMEDY}")
        return jax.tree.map(lambda x: checked if x is tracers[0] else x, chain)
    for i, size in zip(read, run_now(_coarse_sizes, asked), strict=True):
        if size:
            name = f"x{jax.tree_util.keystr(named[i][0])}"
            raise ValueError(f"The state {name} is as large as {size:.6g}, {_REMEDY}")
    return chain


def _names(size: float, functions: Sequence[Traced]) -> bool:
    """Whether they hold a float of that size. One that stands for infinity does not count."""

    def numbers(function: Traced) -> list[Any]:
        jaxpr = function.program.jaxpr
        atoms = [*jaxpr.outvars, *(v for e in equations(jaxpr) for v in e.invars)]
        literals = [v.val for v in atoms if isinstance(v, core.Literal)]
        return [*literals, *function.program.constants, *function.arrays]

    def is_large(x: Any) -> bool:
        if x is None or isinstance(x, jax.core.Tracer) or jnp.result_type(x) != np.float32:
            return False
        sizes = np.abs(np.asarray(x))
        return bool(np.any((sizes >= size) & (sizes < 1e30)))

    return any(is_large(x) for function in functions for x in numbers(function))


def _coarse_sizes(asked: tuple[Chain, Chain, tuple[int, ...]]) -> Array:
    """For each of some leaves, the size of an entry that loses too much, or else 0."""
    plain, magnified, leaves = asked

    def path(key: noise.Words) -> Any:
        def step(carry: tuple[Point, Array], time: Array) -> Any:
            (point, counts), drawn = carry, plain.draw(key, time)
            points = [point, plain.advance(point, drawn), magnified.advance(point, drawn)]
            seen = [[jax.tree.leaves(x.state)[i] for x in points] for i in leaves]
            return (points[1], counts & (plain.place(points[1]) == Place.BETWEEN)), (counts, seen)

        start = plain.start(key)._replace(tilt=None), jnp.bool(True)
        return lax.scan(step, start, jnp.arange(_STEPS, dtype=jnp.int32))[1]

    keys = noise.run_key(noise.Words(*jnp.zeros(2, jnp.uint32)), jnp.arange(_LANES))
    counts, seen = jax.vmap(path)(keys)
    return jnp.stack([_coarse_size(counts, *three) for three in seen])


def _coarse_size(counts: Array, before: Array, rounded: Array, shifted: Array) -> Array:
    counts = counts.reshape(counts.shape + (1,) * (before.ndim - 2))
    counts &= (abs(before) >= _LARGE) & jnp.isfinite(shifted - rounded)
    n = counts.sum(axis=(0, 1)).astype(before.dtype)
    mean = functools.partial(jnp.mean, axis=(0, 1), where=counts, dtype=before.dtype)
    lost = (shifted - rounded) / _MAGNIFIED
    step = rounded - before + lost

    def error(x: Array) -> Array:
        return jnp.sqrt(jnp.var(x, axis=(0, 1), where=counts) / n)

    noisy = mean(abs(lost) > _OF_A_STEP * abs(step)) > 0.5
    biased = abs(mean(lost)) - 5 * error(lost) > _OF_THE_DRIFT * (abs(mean(step)) + error(step))
    return jnp.where((n >= _LANES // 4) & (noisy | biased), mean(abs(before)), 0).max(initial=0)


def _without_derivative(x: Any) -> Any:
    return lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x


def _magnifying(equation: core.JaxprEqn) -> Callable[..., Array] | None:
    sign = {"add": 1, "sub": -1}.get(equation.primitive.name)
    if sign is None or getattr(equation.outvars[0].aval, "dtype", None) != np.float32:
        return None

    def add(a: Array, b: Array) -> Array:
        a, b = lax.optimization_barrier((a, sign * b))
        total, lost = Sum(a, jnp.zeros((), a.dtype)).add(b)
        return total + jnp.where(abs(total) >= _LARGE, _MAGNIFIED * lost, 0)

    return add
