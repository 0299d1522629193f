"""One run, an iteration at a time, to watch the replicas climb."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jams.common.arguments import as_key
from jams.engine import (
    Plan,
    Sizes,
    compiled,
    draft_plan,
    lane_sizes,
    noise,
    single,
    suspension,
    verified,
)
from jams.problem import Problem
from jams.result import Result
from jams.rules import Replicas


class System(eqx.Module):
    """A run that has found its next level, and has not yet split.

    `init` makes it, and `step` advances it.
    """

    _run: single.Row
    _plan_arrays: Plan
    _plan_rest: Any = eqx.field(static=True)

    @property
    def replicas(self) -> Replicas:
        """The working replicas, the level and the iteration."""
        return _over_batches(lambda system: single.replicas(system._plan, system._run), self)

    @property
    def done(self) -> Bool[Array, ""]:
        """Whether the run is over. `step` then changes nothing."""
        return self._run.run.over

    @property
    def status(self) -> Int[Array, ""]:
        """The run's `Status`, final once it is done."""
        return self._run.run.outcome

    def result(self) -> Result:
        """Stop splitting, simulate the working replicas to their ends, and compute the estimate.

        The result has one run. If the system is done, that is run 0 of `jams.run` with the same key
        and options, up to rounding.
        """
        return _over_batches(
            lambda s: _result(s._plan, _sizes(s._plan), _go_on(s._plan, s._run, stop=True)), self
        )

    @property
    def _plan(self) -> Plan:
        leaves, structure = self._plan_rest
        return eqx.combine(self._plan_arrays, jax.tree.unflatten(structure, leaves))


def init(key: PRNGKeyArray, problem: Problem, *, n_rep: int, **options: Any) -> System:
    """Start one run and compute its first level.

    The options are those of `jams.run`, without `n_runs` and `pool_size`.
    """
    plan = suspension.without_spare_slots(verified(draft_plan(problem, n_rep=n_rep, **options)))
    # Only arrays may be leaves of a system, or `scan` could not carry it.
    arrays, rest = eqx.partition(plan, eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    return System(
        _go_on(plan, _begin(plan, _sizes(plan), as_key(key))), arrays, (tuple(leaves), structure)
    )


def step(system: System) -> System:
    """One iteration: splitting, resampling and level computation."""
    if not isinstance(system, System):
        raise TypeError(f"system must come from jams.init or jams.step; got {system!r}.")
    return _over_batches(
        lambda s: System(_go_on(s._plan, s._run, split=True), s._plan_arrays, s._plan_rest), system
    )


def _over_batches(function: Callable[[System], Any], system: System) -> Any:
    """A system that came out of `vmap` or `scan` has leading axes. They are kept."""
    for _ in range(system.done.ndim):
        function = jax.vmap(function)
    return function(system)


def _go_on(plan: Plan, run: single.Row, *, split: bool = False, stop: bool = False) -> single.Row:
    return _settle(plan, _sizes(plan), run, np.bool(split), np.bool(stop))


def _sizes(plan: Plan) -> Sizes:
    return lane_sizes(plan, 1, 1)


_settle, _result = compiled(single.settle), compiled(single.result)


@compiled
def _begin(plan: Plan, sizes: Sizes, key: PRNGKeyArray) -> single.Row:
    return single.begin(plan, sizes, noise.words_of(key))
