"""One run, from its start to its last level. It follows `algorithm/run.py` and `levels.py`.

Each replica is in one of four places: `above` the threshold, `waiting` to move to it, in a lane, or
`retired`, which means that its path has ended at or below it.
"""

import numpy as np

from jams.compiler.native.draws import threefry
from jams.compiler.native.exponentials import log1p
from jams.compiler.native.flow import for_each, loop, otherwise, when
from jams.compiler.native.values import (
    I32,
    U32,
    Value,
    constant,
    halves,
    maximum,
    minimum,
    population,
    select,
)
from jams.engine.kernels import noise
from jams.engine.native import births, estimates, records
from jams.engine.native.indexes import bits_of
from jams.engine.native.model import Key
from jams.engine.native.rows import FILLED, OVER, RUNNING, Row, has_families, write
from jams.engine.request.chain import Place
from jams.engine.schedule.pool import DRY_RUN, NO_FAILURE, patience
from jams.result import Status


def start(row: Row, base: Key, number: Value, stall: Value) -> None:
    """Initialization: `n_rep` independent replicas of weight 1 / n_rep."""
    model, run = row.model, row.run
    run.key[0], run.key[1] = halves(
        threefry(*base, constant(noise.RUN_TAG, U32), number.view(U32)), U32
    )
    run.phase, run.number, run.outcome = FILLED, number, Status.DONE.value
    run.iteration, run.n_steps, run.failure, run.stall = 0, 0, NO_FAILURE, stall
    run.level, run.threshold = -np.inf, np.inf if row.plan.never_splits else -np.inf
    run.splitting, run.last_counted = False, -1
    run.log_weight.value = run.log_weight.lost = run.log_factor.value = run.log_factor.lost = 0
    run.log_founders = log_founders = -log1p(-1 / model.size)
    estimates.start(row)
    records.start(row)
    with for_each(model.n_rep) as slot:
        replica = row.slots[slot]
        point, level, place, kin = model.start(row.address(noise.Purpose.START, slot), number)
        write(replica.point, point)
        replica.time, row.live[slot] = 0, place == Place.BETWEEN
        replica.max_level = select(place == Place.IN_B, np.inf, level)
        if has_families(row.plan):
            replica.family = slot if kin is None else kin[0]
        if kin is not None:
            run.log_founders = select(slot == 0, log_founders - log1p(-kin[1]), run.log_founders)
        records.note_founder(row, slot)
        with when((level != level) | (place >= Place.NOT_FINITE)):
            end(row, Status.NOT_FINITE.value)


def build_indexes(row: Row) -> None:
    """For a run that has just started, or that comes from a checkpoint."""
    run = row.run
    run.phase, run.n_low, run.n_waiting, run.n_in_flight = RUNNING, 0, 0, 0
    row.retired.reset()
    row.waiting.reset()
    if not row.plan.never_splits:
        row.above.reset()
    with for_each(row.model.n_rep) as slot:
        run.n_low += 1
        _sort_in(row, slot, row.slots[slot].max_level, row.live[slot])


def take_waiting(row: Row) -> Value:
    """The lowest slot that waits, which now goes to a lane."""
    row.run.n_waiting -= 1
    row.run.n_in_flight += 1
    return row.waiting.pop()


def take_back(row: Row, slot: Value, time: Value, max_level: Value, place: Value) -> None:
    """A replica returns from its lane. Its point is in its slot already."""
    run, replica, live = row.run, row.slots[slot], place == Place.BETWEEN
    run.n_in_flight -= 1
    level = select(place == Place.IN_B, np.inf, max_level)
    replica.time, replica.max_level, row.live[slot] = time, level, live
    broken = (max_level != max_level) | (place >= Place.NOT_FINITE)
    with when(broken | live & (time >= row.model.max_path_length)):
        # Slots move in increasing order, so the lowest one that fails is found in any schedule.
        status = select(broken, maximum(place, Place.NOT_FINITE), Status.PATH_TOO_LONG.value)
        run.failure = minimum(run.failure, 16 * minimum(slot, 2**26) + status)
        row.waiting.remove_all()
        run.n_waiting, row.live[slot], replica.max_level = 0, False, run.threshold
    with otherwise():
        _sort_in(row, slot, level, live)


def go_on(row: Row) -> None:
    """No replica is moving. Find the next that must, or else split the run, or end it."""
    run = row.run
    with when(run.failure != NO_FAILURE):
        end(row, run.failure & 15)
    with otherwise():
        if row.plan.never_splits:
            run.phase = OVER
            return
        with when(~run.splitting):
            _raise_threshold(row)
            with when(run.n_waiting == 0):
                _settle(row)
        with when(run.splitting):
            births.resample(row)


def end(row: Row, status: Value | int) -> None:
    row.run.phase, row.run.outcome = OVER, status


def _sort_in(row: Row, slot: Value, level: Value, live: Value) -> None:
    """File a replica that was at or below the threshold as above it, waiting, or retired."""
    run = row.run
    passed = level > run.threshold
    if not row.plan.never_splits:
        row.above.add(slot, select(passed, level, np.inf))
    row.low(live.astype(I32)).add(slot, ~passed)
    run.n_low -= passed.astype(I32)
    run.n_waiting += (live & ~passed).astype(I32)


def _raise_threshold(row: Row) -> None:
    """Raise it to the k-th lowest level.

    Past `z_max` it is +inf, and every path runs to its end.
    """
    model, run = row.model, row.run

    def lowered(block: Value, bits: Value) -> None:
        live = bits & bits_of(row.live, row.blocks, block)
        row.waiting.add_all(block, live)
        row.retired.add_all(block, bits ^ live)
        run.n_low += population(bits).astype(I32)
        run.n_waiting += population(live).astype(I32)

    with loop() as leave_if:
        level = row.above.lowest
        leave_if((level == np.inf) | (run.n_low >= model.k) & (level > run.threshold))
        run.threshold = threshold = select(
            level > model.z_max, np.inf, maximum(run.threshold, level)
        )
        row.above.take(minimum(threshold, np.finfo(model.real).max), lowered)
    run.threshold = select(run.n_low < model.k, np.inf, run.threshold)

    # See `queues.watch_for_stall`.
    counting = (run.stall >= 0) & (run.threshold < np.inf)
    with when(counting & (run.stall > patience(row.plan)) & (run.n_waiting > 0)):
        run.stall, run.threshold = DRY_RUN, np.inf
    with otherwise():
        run.stall += select(counting, run.n_waiting, 0)


def _settle(row: Row) -> None:
    """The threshold is the level. The stopping criterion comes first, and then splitting."""
    model, run = row.model, row.run
    extinct, asked = run.n_low == model.n_rep, run.iteration >= model.stop_after
    with when(
        (run.threshold < np.inf) & ~extinct & ~asked & (run.iteration < model.max_iterations)
    ):
        births.split(row)
    with otherwise():
        with when((run.threshold == np.inf) | extinct):
            end(row, select(run.threshold == np.inf, run.outcome, Status.EXTINCT.value))
        with otherwise():
            run.outcome = select(asked, run.outcome, Status.ITERATION_LIMIT.value)
            run.threshold = np.inf
