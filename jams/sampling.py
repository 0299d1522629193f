"""Many independent runs."""

from collections.abc import Mapping
from typing import Any

from jaxtyping import PRNGKeyArray

from jams import rules
from jams.backends.choice import backend_for, can_be_traced, is_transformed
from jams.backends.cores import finished_while_compiling
from jams.common.arguments import as_count, as_key
from jams.common.progress import Progress
from jams.engine import MAX_PATH_LENGTH, MAX_REDRAWS, choose_sizes, draft_plan, is_traced
from jams.gradients.rule import differentiable_runs
from jams.observables import Observable
from jams.problem import Problem, as_problem, refuse_external
from jams.result import Record, Result


def run(
    key: PRNGKeyArray,
    problem: Problem,
    *,
    n_rep: int,
    k: int = 1,
    n_runs: int = 1,
    observables: Mapping[str, Observable] | None = None,
    level_rule: rules.LevelRule | None = None,
    branching_rule: rules.BranchingRule | None = None,
    stopping_rule: rules.StoppingRule | None = None,
    capacity: int | None = None,
    redraw_crossing: bool = False,
    record: Record | None = None,
    max_path_length: int = MAX_PATH_LENGTH,
    max_iterations: int | None = None,
    max_redraws: int = MAX_REDRAWS,
    pool_size: int | None = None,
    progress: bool | None = None,
    executor: Any = None,
    n_workers: int | None = None,
) -> Result:
    """Estimate P(B before A) by Adaptive Multilevel Splitting, in `n_runs` independent runs.

    Each run's estimate is unbiased, and run i depends on `key` and i alone. This is a pure
    function: it works under `jit` and `vmap`. Outside them it gives the same runs, uses every core
    of a CPU, and can be stopped by Ctrl-C. JAX can differentiate the estimates with respect to `x0`
    and the parameters of `step`.

    Args:
        key: A JAX random key.
        problem: The chain, the sets and the reaction coordinate.
        n_rep: The number of replicas in a run.
        k: At least this many replicas retire in each iteration. It must be below `n_rep`.
        n_runs: The number of independent runs.
        observables: Functions of the path whose means are estimated too, by name.
        level_rule: Chooses the levels. Default: `rules.KthLowest(k)`.
        branching_rule: Chooses the offspring. Default: `rules.Uniform()`.
        stopping_rule: May end splitting before the level passes `z_max`.
        capacity: The most replicas in a run, if the branching rule lets their number vary. Default:
            `n_rep`.
        redraw_crossing: Let each child draw the step in which its parent passed the level again, by
            rejection sampling. Copies then do not tie, and runs do not die out.
        record: Paths, genealogy or history to keep.
        max_path_length: A path with more steps fails its run.
        max_iterations: Splitting stops after this many iterations, which causes no bias. The
            default, `300 * n_rep / k` and at least 1000, reaches p = 1e-130.
        max_redraws: A crossing that takes more tries fails its run.
        pool_size: The number of runs in progress at a time. It affects speed, memory and at most
            rounding. Default: chosen from the job, the step and the platform.
        progress: Whether to show a progress line, outside `jit`. Default: on a terminal or in a
            notebook.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, whose workers do the work.
            Default: threads, or for an external problem, processes on this machine.
        n_workers: How many of those there are. Default: the executor's, or one for each core.
    """
    options: dict[str, Any] = dict(
        n_rep=n_rep,
        k=k,
        observables=observables,
        level_rule=level_rule,
        branching_rule=branching_rule,
        stopping_rule=stopping_rule,
        capacity=capacity,
        redraw_crossing=redraw_crossing,
        record=record,
        max_path_length=max_path_length,
        max_iterations=max_iterations,
        max_redraws=max_redraws,
    )
    pool_size = None if pool_size is None else as_count("pool_size", pool_size)
    if not can_be_traced(problem, executor, n_workers):
        if is_transformed(key, as_problem(problem)):
            refuse_external(problem)
            raise TypeError("executor and n_workers cannot be used under jit, vmap or grad.")
        key, n_runs = as_key(key), as_count("n_runs", n_runs)
        with Progress(show=progress), backend_for(problem, options, executor, n_workers) as backend:
            return backend.runs(key, n_runs, pool_size)
    draft = draft_plan(problem, **options)
    n_runs = as_count("n_runs", n_runs, most=2**63)
    key, sizes = as_key(key), choose_sizes(draft, n_runs, pool_size)
    # This comes last, so that a request that is too large for memory gets that error first.
    n_runs = as_count("n_runs", n_runs)
    with Progress(show=False if is_traced(key) else progress):
        plan = finished_while_compiling(draft, sizes, key)
        sizes = sizes if plan is draft else choose_sizes(plan, n_runs, pool_size)
        return differentiable_runs(problem, plan, sizes, key, n_runs, options)


def direct_mc(
    key: PRNGKeyArray,
    problem: Problem,
    *,
    n_runs: int,
    n_paths: int = 1,
    observables: Mapping[str, Observable] | None = None,
    max_path_length: int = MAX_PATH_LENGTH,
    pool_size: int | None = None,
    progress: bool | None = None,
    executor: Any = None,
    n_workers: int | None = None,
) -> Result:
    """Estimate P(B before A) by direct Monte Carlo, the baseline for `run`.

    Each run simulates `n_paths` independent paths and gives the share that
    reach B. For many millions of paths, raise `n_paths`: it is faster and the
    result is smaller. The other arguments are those of `run`.
    """
    return run(
        key,
        problem,
        n_rep=as_count("n_paths", n_paths),
        n_runs=n_runs,
        observables=observables,
        level_rule=rules.FixedLevels([]),
        max_path_length=max_path_length,
        pool_size=pool_size,
        progress=progress,
        executor=executor,
        n_workers=n_workers,
    )
