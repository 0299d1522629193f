"""The runs in progress, and the schedule's progress with each."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from jams.common.arguments import INT32_MAX
from jams.common.types import IfNeeded, Tree
from jams.compiler import new_kernel
from jams.engine.algorithm import estimates
from jams.engine.algorithm.run import Run, start
from jams.engine.kernels import slotsets
from jams.engine.kernels.noise import Words
from jams.engine.kernels.slotsets import SlotSet
from jams.engine.request.plan import Plan
from jams.engine.schedule import level_index
from jams.engine.schedule.lanewise import Lanewise
from jams.engine.schedule.sizes import Sizes
from jams.result import Result

Arguments = ParamSpec("Arguments")

VACANT, NO_FAILURE = -1, INT32_MAX

# Values of `Pool.stall` besides a count; see `queues.watch_for_stall`.
DRY_RUN, TRUSTED = -1, -2

# Steps are counted in two digits of this base, so that no sum wraps around or rounds.
STEP_BITS = 12

_traced_once: Any = functools.partial(eqx.filter_jit, inline=True)


def patience(plan: Plan) -> int:
    """How many replicas a run may move without a split, before it is taken to have stalled."""
    return min(200 * plan.capacity + 2000, INT32_MAX // 2)


class Setup(NamedTuple):
    """All that stays the same while a pool runs: what was asked, and how it is scheduled."""

    plan: Plan
    sizes: Sizes

    @property
    def lanewise(self) -> Lanewise:
        return Lanewise(self.plan.chain, self.sizes)

    def new_kernel(self, x: Array) -> Array:
        return new_kernel(x) if self.sizes.divided else x


def bookkeeping(
    function: Callable[Concatenate[Setup, Arguments], Tree],
) -> Callable[Concatenate[Setup, Arguments], Tree]:
    """For a function that moves replicas about, but never calls the step, the level or the sets.

    It is traced with those left out, so its trace serves every model of the same shapes.
    """
    traced_once = _traced_once(function)

    @functools.wraps(function)
    def call(setup: Setup, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Tree:
        plan = dataclasses.replace(setup.plan, chain=setup.plan.chain.without_dynamics())
        sizes = setup.sizes._replace(n_open=0, backlog=0, overhead=0)
        return traced_once(Setup(plan, sizes), *args, **kwargs)

    return call


class Pool(NamedTuple):
    """Every array has a row for each run."""

    run: Run
    number: Int[Array, "..."]  # Which run of the batch this is, or VACANT.
    waiting: SlotSet  # The slots still to be sent to the lanes or, in resampling, given a child.
    n_waiting: Int[Array, "..."]
    window: Int[Array, "..."]  # How many of them may next go to the lanes together.
    n_in_flight: Int[Array, "..."]  # Replicas in the queue or in a lane.
    steps: tuple[Array, Array]  # The steps taken, in two digits; see `STEP_BITS`.
    failure: Int[Array, "..."]  # 16 * slot + status, for the lowest slot that has failed.
    stall: Int[Array, "..."]  # Replicas dispatched since the last split, or one of the marks above.
    index: IfNeeded  # The slots' maximum levels once more, arranged for `level_index.py`.

    def wait_for(self, slots: SlotSet) -> "Pool":
        return self._replace(waiting=slots, n_waiting=slotsets.count(slots))

    def ended_if_failed(self) -> "Pool":
        """A failed run ends once its other replicas are back, since they write to its row."""
        failed = (self.n_in_flight == 0) & (self.failure != NO_FAILURE)
        return self._replace(run=self.run.end(failed, self.failure & 15))

    def with_steps_carried(self) -> "Pool":
        """Carry steps from the low digit to the high one, before the low one can overflow."""
        high, low = self.steps
        return self._replace(steps=(high + (low >> STEP_BITS), low & (2**STEP_BITS - 1)))

    def with_records(self, **changes: Any) -> "Pool":
        return self._replace(run=self.run._replace(records=self.run.records._replace(**changes)))

    def pop(self, most: Array | int, size: int) -> tuple["Pool", Int[Array, " size"], Array]:
        """Take out the lowest waiting slots. Returns them, and how many they are."""
        n = jnp.minimum(self.n_waiting, most)
        slot = slotsets.first(self.waiting, n, size)
        rest = slotsets.after(self.waiting, slot, n)
        return self._replace(waiting=rest, n_waiting=self.n_waiting - n), slot, n


Row: TypeAlias = Pool  # One run's part of a pool, so its arrays lack the first axis.


@_traced_once  # It is needed twice, for a pool's shapes and in the loop.
def opened(setup: Setup, base: Words, number: Array, stall: Array) -> Row:
    """Run `number` of the batch, at its start."""
    run, zero = start(setup.plan, base, number), jnp.int32(0)
    return Pool(
        run=run,
        number=number,
        waiting=jnp.zeros_like(run.working),
        n_waiting=zero,
        window=jnp.int32(1),
        n_in_flight=zero,
        steps=(zero, zero),
        failure=jnp.int32(NO_FAILURE),
        stall=stall,
        index=level_index.index_of(setup.plan, run, run.low),
    )


@bookkeeping
def result_of(setup: Setup, row: Row) -> Result:
    high, low = (digit.astype(float) for digit in row.steps)
    return estimates.estimate(setup.plan, row.run, high * 2**STEP_BITS + low)
