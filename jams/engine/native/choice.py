"""Which jobs the kernel takes, and at what sizes."""

import math

import jax
import jax.numpy as jnp

from jams import rules
from jams.compiler import Count, remembered
from jams.compiler.native import targets
from jams.compiler.native.code import Unsupported
from jams.compiler.native.draws import is_partitionable
from jams.engine.native.indexes import power_of_two
from jams.engine.native.kernel import THREADS, kernel_for
from jams.engine.native.model import form_and_arrays
from jams.engine.native.rows import layout_of
from jams.engine.request.plan import Lowest, Plan
from jams.engine.schedule.profiles import Profile, profile_of
from jams.engine.schedule.sizes import SPARE_BYTES, Sizes, check_memory, n_moving

# A step with more operations than this, as `compiler/cost.py` counts them, is not even tried.
_MOST_OPERATIONS = 40_000
# The most numbers in a replica's state and observables. Each is copied separately.
_MOST_NUMBERS = 512
# Working on several vectors at once hides the latency of a short step. A long step keeps the CPU
# busy without that, and more vectors would multiply its compilation time.
_VECTORS_UP_TO = ((1500, 4), (4000, 2), (math.inf, 1))
_LEAST_LANES, _MOST_LANES, _FEW_LANES = 16, 64, 4
_MOST_THREADS, _WARP = 2**18, 32
_LARGE_RUN = 1000  # In replicas.
_BACKLOG = 2**16


def refusal(plan: Plan) -> str | None:
    """Why the kernel cannot make this plan's runs, whatever their number, or None if it can."""
    return _refusal(plan, is_partitionable())


@remembered
def _refusal(plan: Plan, *settings: object) -> str | None:
    rule, stop = plan.level_rule, plan.stopping_rule
    if plan.platform.kernel is None:
        return "there is no kernel for this device"
    if not (plan.equal_weights and (type(rule) in (Lowest, rules.KthLowest) or plan.never_splits)):
        return "its rules are not those of classical AMS"
    if plan.redraw_crossing:
        return "it draws crossings again"
    if stop is not None and type(stop) is not rules.AfterIterations:
        return "it has a stopping rule of its own"
    if plan.platform.kernel == "lanes" and not targets.vector_bytes():
        return "this CPU has no vectors with fused multiply-add"
    numbers = jax.tree.leaves((plan.chain.point_like, plan.chain.values_like))
    if sum(x.size for x in numbers) > _MOST_NUMBERS:
        return f"its state and its observables hold more than {_MOST_NUMBERS} numbers"
    if (profile := profile_of(plan)).operations > _MOST_OPERATIONS:
        return "its step is too large to be written out"
    try:
        kernel_for(form_and_arrays(plan)[0], _usual_width(plan, profile))
    except Unsupported as reason:
        return str(reason)
    return None


def slower(plan: Plan, n_runs: int) -> str | None:
    """Why the XLA engine would be faster for this job, or None if it would not."""
    if plan.platform.kernel == "threads" and n_runs < _WARP * _n_moving(plan):
        return "a GPU's kernel has one thread for each run, and these runs are too few"
    return None


def kernel_sizes(
    plan: Plan, n_runs: int, pool_size: int | None, n_results: int, copies: int
) -> Sizes:
    """The array sizes, which never change a run.

    Small jobs get the same sizes, so that they share code.
    """
    profile, moving = profile_of(plan), _n_moving(plan)
    threads = plan.platform.kernel == "threads"
    layout = layout_of(plan, jnp.result_type(float), threads=threads)
    run_bytes = layout.header.itemsize + layout.body.itemsize
    room = pool_size or max(1, plan.platform.pool_bytes // run_bytes)
    if threads:
        width = THREADS
        lanes = pool = min(room, _MOST_THREADS, power_of_two(n_runs))
        n_open = min(pool, n_runs)
    else:
        few = min(n_runs, room) * moving <= _FEW_LANES and plan.n_rep >= _LARGE_RUN
        lanes = width = _FEW_LANES if few else _usual_width(plan, profile)
        pool = min(room, lanes, max(n_runs, SPARE_BYTES // run_bytes))
        # Runs that move many replicas at once fill the lanes sooner, and fewer stay in the cache.
        n_open = min(pool, n_runs, math.ceil(4 * lanes / moving))
    check_memory(plan, 2 * copies * pool * run_bytes, n_results * profile.result_bytes)
    return Sizes(
        pool=pool,
        n_open=Count(n_open),
        lanes=lanes,
        backlog=_BACKLOG,
        overhead=1,
        run_bytes=run_bytes,
        result_bytes=profile.result_bytes,
        width=width,
    )


def _usual_width(plan: Plan, profile: Profile) -> int:
    if plan.platform.kernel == "threads":
        return THREADS
    n_vectors = next(n for most, n in _VECTORS_UP_TO if profile.operations <= most)
    # Several vectors share the load of each entry of a matrix.
    n_vectors = max(n_vectors, 2 * profile.has_matrices)
    return min(max(n_vectors * targets.vector_bytes() // 4, _LEAST_LANES), _MOST_LANES)


def _n_moving(plan: Plan) -> float:
    return plan.n_rep if plan.never_splits else n_moving(plan)
