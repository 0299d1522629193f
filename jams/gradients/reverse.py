"""The score in reverse mode: the final paths are recorded, and differentiated in batches.

Memory does not depend on the length of the paths. The record is a window of fixed length, and
runs with longer paths are made again for each further window, from the last to the first.
"""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from jams.backends.cores import map_on_cores
from jams.backends.threads import n_threads
from jams.common.numerics import count_at_most
from jams.common.progress import Progress
from jams.common.rows import concatenate, rows
from jams.compiler import Traced, trace
from jams.engine import (
    Plan,
    Sizes,
    choose,
    compiled,
    engine_for,
    is_traced,
    n_bytes,
    noise,
    profile_of,
    result_like,
    take,
    zeros,
)
from jams.gradients.coverage import Density, picked, replaced
from jams.gradients.densities import has_moved, mixed
from jams.problem import State
from jams.result import Paths, Record, Result

# Each new child copies a window, so an expensive step can afford a longer one.
_BYTES_PER_OPERATION, _LEAST_WINDOW, _LONGEST_WINDOW, _POOL_BYTES = 3, 512, 4096, 2**28


class _Steps(NamedTuple):
    """Transitions, each with its path's weight and with the adjoint of the leaves that move."""

    x: State
    x_next: State
    weight: Any
    adjoint: list[Any]


class _Pulls(NamedTuple):
    """Derivatives, traced beforehand so that their compiled code is found again."""

    parameters: Traced  # Of a batch's sum.
    moving: Traced  # Of each slot's transition, by the leaves that move.
    start: Traced  # The same, by the leaves of x0.


def replayed(
    plan: Plan, sizes: Sizes, density: Density, key: PRNGKeyArray, n_runs: int
) -> tuple[Result, Float[Array, "runs parameters"]]:
    """The runs, and the derivative of each one's log p."""
    window = _window(plan, sizes)
    run_bytes = window * plan.capacity * n_bytes(plan.chain.point_like.state)
    traced = is_traced((plan, density, key))
    n_chunks = math.ceil(n_runs / max(sizes.pool, _POOL_BYTES // (8 * run_bytes)))
    if not traced and n_runs * plan.n_rep >= 1000:
        n_chunks = min(n_runs, n_chunks + -n_chunks % n_threads())
    chunk = math.ceil(n_runs / n_chunks)
    sizes = sizes._replace(pool=min(sizes.pool, chunk))
    plan = dataclasses.replace(plan, record=Record(paths=window))
    pulls, firsts = _pulls(plan, density), np.arange(0, n_runs, chunk, dtype=np.int32)

    def one(first: Any) -> Any:
        return _chunk(plan, sizes, pulls, key, first, chunk)

    if traced:
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:n_runs], lax.map(one, firsts))
    with Progress("gradient") as line:
        counter = itertools.count(1)

        def counted(first: Any) -> Any:
            found, n = jax.device_get(one(first)), next(counter)
            line.say(f"{n}/{len(firsts)} batches of runs", n / len(firsts))
            return found

        parts = map_on_cores(counted, list(firsts))
    return jax.device_put(rows(concatenate(parts), slice(n_runs)))


def _window(plan: Plan, sizes: Sizes) -> int:
    state_bytes = n_bytes(plan.chain.point_like.state)
    wanted = max(
        _LEAST_WINDOW, int(_BYTES_PER_OPERATION * profile_of(plan).operations) // state_bytes
    )
    room = _POOL_BYTES // (sizes.pool * plan.capacity * state_bytes)
    return max(1, min(wanted, _LONGEST_WINDOW, room))


def _pulls(plan: Plan, density: Density) -> _Pulls:
    def steps(n: int) -> _Steps:
        state = plan.chain.point_like.state
        one = _Steps(
            state, state, np.zeros((), jnp.result_type(float)), picked(state, density.moving)
        )
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct((n, *x.shape), x.dtype), one)

    slots, batch = steps(plan.capacity), steps(int(np.clip(8 * plan.capacity, 32, 512)))
    return _Pulls(
        trace(Partial(_by_parameters, density), batch),
        trace(Partial(_by_state, density, density.moving), slots),
        trace(Partial(_by_state, density, density.starting), slots),
    )


def _objective(density: Density, values: list[Array], step: _Steps) -> tuple[Array, Any]:
    found = density(values, step.x, step.x_next)
    later = zip(step.adjoint, picked(found.following, density.moving), strict=True)
    total = step.weight * found.log_density + sum(jnp.sum(a * x).astype(float) for a, x in later)
    return total, found.pinned


def _gradient(function: Any, at: list[Array]) -> list[Array]:
    """The gradient of the first of two values.

    It is NaN where the second, if there is one, changes.
    """
    (value, pinned), pull = jax.vjp(function, at)
    if pinned is None:
        return pull((jnp.ones_like(value), None))[0]
    units = jnp.eye(len(pinned), dtype=pinned.dtype)
    changes = jax.vmap(lambda unit: pull((jnp.zeros_like(value), unit))[0])(units)
    both = zip(pull((jnp.ones_like(value), jnp.zeros_like(pinned)))[0], changes, strict=True)
    return [jnp.where(has_moved(change), jnp.nan, gradient) for gradient, change in both]


def _by_parameters(density: Density, steps: _Steps) -> tuple[Array, Array]:
    """Also returns the weights, whose shape tells the size of a batch."""

    def total(values: list[Array]) -> Any:
        terms, pinned = jax.vmap(Partial(_objective, density, values))(steps)
        return terms.sum(), None if pinned is None else mixed(pinned, 4)

    return _joined(_gradient(total, density.values)), steps.weight


def _by_state(density: Density, positions: tuple[int, ...], steps: _Steps) -> list[Array]:
    def one(step: _Steps) -> list[Array]:
        def value(leaves: list[Array]) -> Any:
            x = replaced(step.x, positions, leaves)
            return _objective(density, density.values, step._replace(x=x))

        return _gradient(value, picked(step.x, positions))

    return jax.vmap(one)(steps) if positions else []


def _joined(arrays: list[Array]) -> Array:
    return jnp.concatenate([jnp.zeros(0), *(x.astype(float).ravel() for x in arrays)])


@compiled
def _chunk(
    plan: Plan, sizes: Sizes, pulls: _Pulls, key: PRNGKeyArray, first: Array, n_runs: int
) -> tuple[Result, Array]:
    window = plan.record.paths
    assert window is not None

    def record(begin: Array) -> tuple[Result, Any]:
        moved = dataclasses.replace(plan, record_from=begin)
        result = engine_for(moved, sizes).run_all(noise.words_of(key), n_runs, first)
        return dataclasses.replace(result, paths=None), result.paths

    def one_window(carry: tuple[Array, Array, Result, Any]) -> tuple[Array, Array, Result, Any]:
        known, begin, before, sums = carry
        result, paths = record(begin)
        sums = (jnp.where(known & _differs(result, before)[:, None], jnp.nan, sums[0]), sums[1])
        counts = paths.in_b & (result.log_p > -jnp.inf)[:, None]
        length = jnp.where(counts, paths.length, 0)
        # The first window shows how many there are. It is used only if it is the last one.
        last = jnp.maximum(length.max() - 1, 0) // window * window
        due = known | (last == 0)
        log_weight = jnp.where(counts, paths.log_weight - result.log_p[:, None], -jnp.inf)
        n_steps = jnp.where(due, jnp.clip(length - begin, 0, window), 0)
        paths = dataclasses.replace(paths, length=n_steps, log_weight=log_weight)
        each = Partial(_one_run, pulls, begin == 0)
        if plan.platform.serial:
            sums = lax.map(lambda both: each(*both), (paths, sums))
        else:
            sums = jax.vmap(each)(paths, sums)
        return jnp.bool(True), jnp.where(due, begin - window, last), result, sums

    n_start = sum(math.prod(x.shape[1:]) for x in pulls.start.shapes)
    score = jnp.zeros((n_runs, pulls.parameters.shapes[0].size + n_start))
    sums = (score, zeros(pulls.moving.shapes, n_runs))
    no_result = zeros(dataclasses.replace(result_like(plan), paths=None), n_runs)
    start = (jnp.bool(False), jnp.int32(0), no_result, sums)
    _, _, result, (score, _) = lax.while_loop(lambda carry: carry[1] >= 0, one_window, start)
    return result, jnp.where(jnp.isnan(result.log_p)[:, None], jnp.nan, score)


def _differs(a: Result, b: Result) -> Array:
    """Whether a repeated run differs.

    One that has taken another path has another count or estimate.
    """
    return (a.n_steps != b.n_steps) | (a.n_iterations != b.n_iterations) | (a.log_p != b.log_p)


def _one_run(pulls: _Pulls, is_first: Array, paths: Paths, sums: Any) -> Any:
    """Add the first `length` steps of each path. The adjoint is handed to the window before."""
    (score, adjoint), weight = sums, jnp.exp(paths.log_weight)
    every = jnp.arange(len(weight), dtype=jnp.int32)

    def steps(slot: Array, time: Array, weight: Array, adjoint: list[Array]) -> _Steps:
        time = jnp.broadcast_to(time, slot.shape)
        x, x_next = (take(paths.states, slot, t) for t in (time, time + 1))
        return _Steps(x, x_next, weight, adjoint)

    def back(i: Array, carry: tuple[list[Array], list[Array]]) -> tuple[list[Array], list[Array]]:
        (adjoint, kept), time = carry, paths.length.max() - 1 - i
        kept = [x.at[:, time].set(a) for x, a in zip(kept, adjoint, strict=True)]
        earlier = pulls.moving(steps(every, time, weight, adjoint))
        return choose(time < paths.length, earlier, adjoint), kept

    room = jax.tree.leaves(paths.states)[0].shape[1]
    kept = [jnp.zeros((len(x), room, *x.shape[1:]), x.dtype) for x in adjoint]
    if adjoint:
        adjoint, kept = lax.fori_loop(0, paths.length.max(), back, (adjoint, kept))

    ends, batch = jnp.cumsum(paths.length), pulls.parameters.shapes[1].size

    def add(i: Array, total: Array) -> Array:
        wanted = i * batch + jnp.arange(batch, dtype=jnp.int32)
        index = jnp.minimum(wanted, ends[-1] - 1)  # The last one is repeated, with no weight.
        slot = count_at_most(ends, index)
        time = index - take(ends - paths.length, slot)
        factors = (take(weight, slot), take(kept, slot, time))
        factors = choose(wanted == index, factors, zeros(factors))
        return total + pulls.parameters(steps(slot, time, *factors))[0]

    in_step = zeros(pulls.parameters.shapes[0])
    if in_step.size:
        in_step = lax.fori_loop(0, -(-ends[-1] // batch), add, in_step)
    in_start = pulls.start(steps(every, jnp.int32(0), weight, [x[:, 0] for x in kept]))
    in_start = choose(is_first & (paths.length > 0), in_start, zeros(in_start))
    return score + _joined([in_step, *(x.sum(axis=0) for x in in_start)]), adjoint
