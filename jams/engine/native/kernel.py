"""The kernel's main loop, in two forms that make the same runs.

With *lanes*, for a CPU, one call holds a few dozen runs. All lanes take a step together, and those
whose replicas have stopped are then handled one by one. With *threads*, for a GPU, each thread
holds one run and one lane. In both forms, a finished run's row is reused for the next run, and a
call ends with all replicas in their slots.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jams.compiler.native.arrays import loaded
from jams.compiler.native.custom_call import Kernel
from jams.compiler.native.flow import Variable, for_each, for_each_bit, loop, otherwise, when
from jams.compiler.native.memory import Buffer, Scratch, record_at
from jams.compiler.native.values import (
    BOOL,
    I32,
    I64,
    U32,
    U64,
    Value,
    constant,
    lowest_bit,
    select,
)
from jams.engine.algorithm.estimates import result_like
from jams.engine.native import estimates, prefetch, records, runs
from jams.engine.native.lanes import Lanes
from jams.engine.native.model import Form, Model
from jams.engine.native.rows import FILLED, OVER, RUNNING, VACANT, Row, layout_of
from jams.engine.schedule.pool import DRY_RUN, TRUSTED
from jams.result import Status

THREADS = 0  # The width that stands for the form with threads.


class Given(NamedTuple):
    """What a call reads, besides the plan's arrays."""

    n_rows: Any
    n_open: Any  # Only this many rows may start runs.
    first_word: Any  # The first word of the key.
    second_word: Any
    numbers: Any  # The numbers of the runs to start.
    n_runs: Any
    in_order: Any  # Whether the numbers are consecutive, and the results are to be so too.
    more: Any  # Whether to return as soon as a row finds no run to start.
    effort: Any  # The steps of all lanes together after which to return.


class Changed(NamedTuple):
    headers: Any
    bodies: Any
    n_started: Any
    n_finished: Any
    n_open: Any
    n_rounds: Any  # The rounds of steps, in the thread that took the most.


class Output:
    """A part of one array of the results."""

    def __init__(self, buffer: Buffer, shape: tuple[int, ...], start: Value) -> None:
        self._buffer, self._shape, self._start = buffer, shape, start

    def __getitem__(self, i: Value) -> "Output":
        inner = self._shape[1:]
        return Output(self._buffer, inner, self._start + i.astype(I64) * math.prod(inner))

    def write(self, values: Any) -> None:
        for i, value in enumerate([values] if isinstance(values, bool) else loaded(values).flat):
            self._buffer[self._start + i] = value


@functools.lru_cache(64)
def kernel_for(form: Form, width: int) -> Kernel:
    """It raises `Unsupported` if the plan's functions have no native code."""
    given = Given(I32, I32, U32, U32, I32, I32, BOOL, BOOL, form.real)
    changed = Changed(U32, U32, I32, I32, I32, I32)
    filled = [I32, *(x.dtype for x in jax.tree.leaves(result_like(form.plan())))]

    def body(buffers: list[Buffer], thread: Value | None) -> None:
        pool = _Pool(form, buffers, threads=thread is not None)
        if thread is None:
            _with_lanes(pool, width)
        else:
            _as_a_thread(pool, thread)

    read = [*given, *(x.dtype for x in form.arrays)]
    return Kernel(body, read, changed, filled, threads=width == THREADS)


def _with_lanes(pool: "_Pool", width: int) -> None:
    """Sets of lanes and of rows are the bits of one integer."""
    lanes, last_round = Lanes(pool.model, width, pool.row), pool.last_round(width)
    n_rounds, over = Variable(constant(0, I32)), Variable(constant(False, BOOL))
    busy, wanting = (Variable(constant(0, U64)) for _ in range(2))
    stopped = Variable(constant(-1, U64) >> (64 - pool.given.n_rows[0]).astype(U64))

    def offer(lane: Value, index: Value) -> None:
        run = pool.row(index).run
        with when((run.n_waiting > 0) & ~over.value):
            lanes.load(lane, index)
        with otherwise():
            busy.value &= ~_bit(lane)
        wanting.value = wanting.value & ~_bit(index) | select(run.n_waiting > 0, _bit(index), 0)

    busy.value = stopped.value
    prefetches, rows = prefetch.pays(pool.model.plan), Scratch(I32, width)
    with loop() as leave_if:
        # A lane stays with its run while that has a replica to move. At first, lane i has row i.
        with for_each_bit(stopped.value) as lane:
            index = Variable(lane)
            with when(n_rounds.value > 0):
                index.value = lanes.unload(lane)
            pool.advance(index.value)
            if prefetches:
                prefetch.next_to_move(pool.row(index.value))
                rows[lane] = index.value
            else:
                offer(lane, index.value)
        if prefetches:
            with for_each_bit(stopped.value) as lane:
                offer(lane, rows[lane])

        # Idle lanes help the runs that have several.
        with loop() as leave_helping_if:
            idle = ~busy.value & 2**width - 1
            leave_helping_if((idle == 0) | (wanting.value == 0) | over.value)
            lane = lowest_bit(idle).astype(I32)
            busy.value |= _bit(lane)
            offer(lane, lowest_bit(wanting.value).astype(I32))
        leave_if(busy.value == 0)

        with loop() as leave_stepping_if:
            stopped.value, n_rounds.value = lanes.step(busy.value), n_rounds.value + 1
            over.value = pool.is_spent(n_rounds.value, last_round) | pool.wants_more.value
            leave_stepping_if((stopped.value != 0) | over.value)
        stopped.value = select(over.value, busy.value, stopped.value)
    with for_each(pool.given.n_rows[0]) as each:
        pool.leave(each, n_rounds.value)


def _as_a_thread(pool: "_Pool", index: Value) -> None:
    """The loop is flat, so that the threads of a warp take their steps together."""
    lanes, lane = Lanes(pool.model, 1, lambda _: pool.row(index)), constant(0, I32)
    last_round, n_rounds = pool.last_round(pool.given.n_rows[0]), Variable(constant(0, I32))
    stopped, over = Variable(constant(True, BOOL)), Variable(constant(False, BOOL))
    with loop() as leave_if:
        with when(stopped.value):
            pool.advance(index)
            leave_if(over.value | (pool.row(index).run.n_waiting == 0))
            lanes.load(lane, index)
        n_rounds.value += 1
        over.value = pool.is_spent(n_rounds.value, last_round)
        stopped.value = (lanes.step(constant(1, U64)) != 0) | over.value
        with when(stopped.value):
            lanes.unload(lane)
    pool.leave(index, n_rounds.value)


class _Pool:
    """The rows, with the runs that enter them and the results that leave."""

    def __init__(self, form: Form, buffers: list[Buffer], *, threads: bool) -> None:
        rest = iter(buffers)
        self.given = Given(*(next(rest) for _ in Given._fields))
        self.model = Model(form, [next(rest) for _ in form.arrays])
        self.wants_more = Variable(constant(False, BOOL))
        self._changed = Changed(*(next(rest) for _ in Changed._fields))
        self._numbers, self._threads = next(rest), threads
        self._results = jax.tree.map(
            lambda x: Output(next(rest), (0, *x.shape), constant(0, I64)), result_like(form.plan())
        )
        self._layout = layout_of(self.model.plan, form.real, threads=threads)

    def row(self, index: Value) -> Row:
        interleaved = self.given.n_rows[0] if self._threads else None
        header = record_at(self._changed.headers, self._layout.header, index)
        body = record_at(self._changed.bodies, self._layout.body, index, interleaved)
        return Row(self.model, header, body, self._layout.blocks)

    def last_round(self, n_lanes: Value | int) -> Value:
        effort = self.given.effort[0]
        return (
            effort / (n_lanes.astype(effort.dtype) if isinstance(n_lanes, Value) else n_lanes)
        ).astype(I32)

    def is_spent(self, n_rounds: Value, last_round: Value) -> Value:
        """An infinite effort has no last round."""
        return (n_rounds >= last_round) & (last_round < np.iinfo(I32).max)

    def advance(self, index: Value) -> None:
        """Do a row's bookkeeping, until it has a replica to move or is left vacant."""
        row = self.row(index)
        run = row.run
        with loop() as leave_if:
            leave_if((run.n_waiting | run.n_in_flight) != 0)
            with when(run.phase == RUNNING):
                runs.go_on(row)
            with otherwise():
                with when(run.phase != FILLED):
                    self._hand_over(row, index)
                leave_if(run.phase == VACANT)
                with when(run.phase == FILLED):
                    runs.build_indexes(row)

    def leave(self, index: Value, n_rounds: Value) -> None:
        """Write a row's progress where the host reads it."""
        row = self.row(index)
        self._changed.n_rounds.update(0, "max", n_rounds, atomic=self._threads)
        with when(row.run.phase != VACANT):
            self._count(self._changed.n_open)
            row.run.n_in_b = 0
            with for_each(self.model.n_rep) as slot:
                row.run.n_in_b += (row.slots[slot].max_level == np.inf).astype(I32)

    def _hand_over(self, row: Row, index: Value) -> None:
        """Report the run that is over, and start the next.

        One that has passed a dry run starts again; see `queues.watch_for_stall`.
        """
        run, given = row.run, self.given
        passed = (run.stall == DRY_RUN) & (run.outcome <= Status.ITERATION_LIMIT.value)
        again = (run.phase == OVER) & passed
        with when((run.phase == OVER) & ~again):
            self._report(row)
        run.phase = select(again, FILLED, constant(VACANT, I32))
        with when(~again & (index < given.n_open[0])):
            with when((place := self._count(self._changed.n_started)) < given.n_runs[0]):
                run.phase, run.number = FILLED, given.numbers[place]
            with otherwise():
                self._count(self._changed.n_started, -1)
                self.wants_more.value = given.more[0]
        with when(row.run.phase == FILLED):
            base = (given.first_word[0], given.second_word[0])
            runs.start(row, base, run.number, select(again, TRUSTED, constant(0, I32)))

    def _report(self, row: Row) -> None:
        number, finished = row.run.number, self._count(self._changed.n_finished)
        place = select(self.given.in_order[0], number - self.given.numbers[0], finished)
        self._numbers[place] = number
        out = jax.tree.map(lambda x: x[place], self._results)
        bare = dataclasses.replace(out, paths=None, genealogy=None, history=None)
        jax.tree.map(Output.write, bare, estimates.estimate(row))
        records.report(row, out)

    def _count(self, counter: Buffer, n: int = 1) -> Value:
        return counter.update(0, "add", n, atomic=self._threads)


def _bit(position: Value) -> Value:
    return 1 << position.astype(U64)
