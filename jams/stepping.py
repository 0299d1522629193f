"""One run, an iteration at a time, to watch the replicas climb."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jams._arguments import as_key
from jams.engine import levels, noise, scheduler
from jams.engine.asking import run_axes, view
from jams.engine.compiling import compiled
from jams.engine.estimates import estimate
from jams.engine.plan import Plan, make_plan
from jams.engine.pool import OVER, Pool, fresh
from jams.engine.prepare import prepare
from jams.engine.splitting import split
from jams.problem import Problem
from jams.result import Result
from jams.rules import Replicas


class System(eqx.Module):
    """A run that stands at a level, before splitting. `init` makes it and `step` moves it on."""

    _pool: Pool
    _plan_arrays: Plan
    _plan_rest: Any = eqx.field(static=True)

    @property
    def replicas(self) -> Replicas:
        """The working replicas, the level and the iteration."""
        return _over_batches(_replicas, self)

    @property
    def done(self) -> Bool[Array, ""]:
        """Whether the run is over. `step` then changes nothing."""
        return self._pool.runs.phase[..., 0] == OVER

    @property
    def status(self) -> Int[Array, ""]:
        """The run's `Status`, final once it is done."""
        return self._pool.runs.outcome[..., 0]

    def result(self) -> Result:
        """Stop splitting here, run the working replicas to their ends, and estimate.

        The result has one run. If the system is done, it is run 0 of `jams.run`
        with the same key and options.
        """
        return _over_batches(lambda system: _finish(system._plan, system._pool), self)

    @property
    def _plan(self) -> Plan:
        leaves, structure = self._plan_rest
        return eqx.combine(self._plan_arrays, jax.tree.unflatten(structure, leaves))


def init(key: PRNGKeyArray, problem: Problem, *, n_rep: int, **options: Any) -> System:
    """Start one run and compute its first level.

    The options are those of `jams.run`, without `n_runs` and `pool_size`.
    """
    plan = make_plan(problem, n_rep=n_rep, **options)
    # Only arrays may be leaves of a system, or `scan` could not carry it.
    arrays, rest = eqx.partition(plan, eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    return System(_start(plan, as_key(key)), arrays, (tuple(leaves), structure))


def step(system: System) -> System:
    """One iteration: splitting, resampling and level computation."""
    if not isinstance(system, System):
        raise TypeError(f"system must come from jams.init or jams.step; got {system!r}.")
    return _over_batches(
        lambda s: System(_iterate(s._plan, s._pool), s._plan_arrays, s._plan_rest), system
    )


def _replicas(system: System) -> Replicas:
    replicas = view(system._plan, system._pool, hide=False)
    return jax.tree.map(lambda x, axis: x.squeeze(axis), replicas, run_axes(replicas))


def _over_batches(function: Callable[[System], Any], system: System) -> Any:
    """A system that came out of `vmap` or `scan` has leading axes. They are kept."""
    for _ in range(system.done.ndim):
        function = jax.vmap(function)
    return function(system)


@compiled
def _start(plan: Plan, key: PRNGKeyArray) -> Pool:
    setup = prepare(plan, 1, None)
    pool = fresh(setup, noise.words_of(key), jnp.zeros(1, jnp.int32))
    runs = pool.runs._replace(stall=jnp.full(1, levels.TRUSTED, jnp.int32))
    return scheduler.settle(setup, pool._replace(runs=runs))


@compiled
def _iterate(plan: Plan, pool: Pool) -> Pool:
    setup = prepare(plan, 1, None)
    return scheduler.settle(setup, split(setup, pool))


@compiled
def _finish(plan: Plan, pool: Pool) -> Result:
    setup = prepare(plan, 1, None)
    runs = levels.stop_splitting(pool.runs, pool.runs.phase != OVER)
    return estimate(setup, scheduler.settle(setup, pool._replace(runs=runs)))
