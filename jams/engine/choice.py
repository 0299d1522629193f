"""Chooses a job's engine: the native kernel if it covers the job, and otherwise the XLA engine."""

import dataclasses
import logging
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from jams.common.types import Shapes, Tree
from jams.compiler import platforms, unless_exported
from jams.compiler.native import targets
from jams.engine.kernels.noise import words_of
from jams.engine.native import choice as native
from jams.engine.native import plain_steps, trial
from jams.engine.native.engine import NativeEngine
from jams.engine.request import verification
from jams.engine.request.plan import Plan, draft_plan
from jams.engine.schedule import batches, suspension
from jams.engine.schedule.compilation import compiled
from jams.engine.schedule.engine import XlaEngine
from jams.engine.schedule.profiles import profile_of
from jams.engine.schedule.protocol import Engine
from jams.engine.schedule.sizes import Sizes, lane_sizes
from jams.problem import Problem
from jams.result import Result


def make_plan(problem: Problem, **options: Any) -> Plan:
    """Check the options of `jams.run`, which documents them, and fill in defaults."""
    return finished(draft_plan(problem, **options))


def finished(draft: Plan) -> Plan:
    """Complete a draft, so that the plan can be run."""
    return verified(draft) if _may_need_xla(draft) else draft


def takes_long_to_finish(draft: Plan) -> bool:
    return _may_need_xla(draft) and verification.is_new(draft.chain)


def verified(plan: Plan) -> Plan:
    """A plan that XLA's lanes may run, with `lane_sizes`, for a caller that looks into them."""
    chain = verification.verified(plan.chain)
    return plan if chain is plan.chain else dataclasses.replace(plan, chain=chain)


def choose_sizes(
    plan: Plan, n_runs: int, pool_size: int | None, *, n_results: int | None = None, copies: int = 1
) -> Sizes:
    """Choose the engine, and size a pool that is to make `n_runs` runs.

    Memory must hold `copies` such pools and `n_results` results, by default `n_runs`.
    """
    reason = _why_not_native(plan, n_runs)
    logging.getLogger("jams").info("jams: The runs are made by %s.", _in_words(reason))
    sizes_for = lane_sizes if reason else native.kernel_sizes
    return sizes_for(plan, n_runs, pool_size, n_runs if n_results is None else n_results, copies)


def sizes_like(sizes: Sizes, plan: Plan, n_runs: int) -> Sizes:
    """For a plan that observes more than the one that has `sizes`, and should round as it does."""
    if sizes.width is not None:
        return choose_sizes(plan, n_runs, None)
    found = lane_sizes(plan, n_runs, sizes.pool)
    return found._replace(lanes=sizes.lanes, n_lanes=sizes.n_lanes, group=sizes.group)


def engine_for(plan: Plan, sizes: Sizes) -> Engine:
    return XlaEngine(plan, sizes) if sizes.width is None else NativeEngine(plan, sizes)


def in_one_loop(plan: Plan, sizes: Sizes, key: PRNGKeyArray, n_runs: int) -> Result:
    """Runs 0 to `n_runs - 1`, for a caller that is being traced."""

    def usual(plan: Plan, key: PRNGKeyArray) -> Result:
        return _in_one_loop(plan, sizes, key, n_runs)

    def by_xla(plan: Plan, key: PRNGKeyArray) -> Result:
        return _in_one_loop(verified(plan), lane_sizes(plan, n_runs, None), key, n_runs)

    return usual(plan, key) if sizes.width is None else unless_exported(usual, by_xla, plan, key)


def engine_and_reason(plan: Plan, n_runs: int) -> str:
    """Which engine a job gets and why, in words for users."""
    return _in_words(_why_not_native(plan, n_runs))


def has_lanes(plan: Plan) -> bool:
    """Whether its steps are taken by native code on a CPU."""
    return not _may_need_xla(plan)


def mapped(plan: Plan | None, function: Callable[[Tree], Tree], rows: Tree, batch: int) -> Tree:
    """`jax.vmap` of a function that takes steps, and those of the plan if there is one.

    Where it has no native code, XLA takes `batch` rows at a time.
    """
    platform, found = platforms.current(), None
    if plan is not None and has_lanes(plan):
        found = plain_steps.mapped(function, rows, profile_of(plan).cheap)
    elif plan is None and platform.kernel == "lanes" and targets.vector_bytes():
        found = None if _failure(platform) else plain_steps.mapped(function, rows, is_short=True)
    return jax.lax.map(function, rows, batch_size=batch) if found is None else found


def suspended_like(plan: Plan) -> Shapes:
    """A suspended run as a checkpoint stores it. Size classes are no part of that format."""
    exact = suspension.without_spare_slots(plan)
    return suspension.suspended_like(batches.no_work(exact, lane_sizes(exact, 1, 1)).pool)


@compiled
def _in_one_loop(plan: Plan, sizes: Sizes, key: PRNGKeyArray, n_runs: int) -> Result:
    return engine_for(plan, sizes).run_all(words_of(key), n_runs)


def _in_words(reason: str | None) -> str:
    if reason:
        return f"the XLA engine, because {reason}"
    return "the native kernel, because the step is light and the rules are classical"


def _why_not_native(plan: Plan, n_runs: int) -> str | None:
    return native.slower(plan, n_runs) or _refusal(plan)


def _may_need_xla(plan: Plan) -> bool:
    """On a CPU, the choice does not depend on the number of runs."""
    return plan.platform.kernel != "lanes" or _refusal(plan) is not None


def _refusal(plan: Plan) -> str | None:
    return native.refusal(plan) or _failure(plan.platform)


def _failure(platform: platforms.Platform) -> str | None:
    return (
        None if platform.kernel == "lanes" and targets.is_known_cpu() else trial.failure(platform)
    )
