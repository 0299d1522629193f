"""Paths, genealogy and history, as in `algorithm/records.py`.

What does not fit goes to a spare entry at the end.
"""

from typing import Any

import jax
import numpy as np

from jams.compiler.native.exponentials import log
from jams.compiler.native.flow import for_each, when
from jams.compiler.native.memory import Record
from jams.compiler.native.values import I64, Value, clip, minimum, select
from jams.engine.native.estimates import own_log_weight
from jams.engine.native.rows import Row, read, write


def start(row: Row) -> None:
    record, body = row.plan.record, row.body
    row.run.n_labels = row.model.n_rep
    if record.genealogy:
        with for_each(record.genealogy + 1) as i:
            body.births[i].parent, body.births[i].time, body.births[i].level = -1, 0, np.nan
    if record.history:
        with for_each(record.history + 1) as i:
            body.history[i].level, body.history[i].n_retired = np.nan, 0


def note_founder(row: Row, slot: Value) -> None:
    if row.plan.record.genealogy:
        row.slots[slot].label = slot
    if row.plan.record.paths:
        write(_state_at(row, slot, 0), row.point(slot).state)


def note_state(row: Row, slot: Value, time: Value, state: Any) -> None:
    since, spare = time - row.model.record_from, _length(row) + 1
    write(_state_at(row, slot, select(since < 0, spare, minimum(since, spare))), state)


def note_iteration(row: Row) -> None:
    if room := row.plan.record.history:
        entry = row.body.history[minimum(row.run.iteration - 1, room)]
        entry.level, entry.n_retired = row.run.level, row.run.n_low


def note_birth(row: Row, slot: Value, parent: Value) -> None:
    """The slot has become a copy of the parent's."""
    run, child = row.run, row.slots[slot]
    if room := row.plan.record.genealogy:
        entry = row.body.births[minimum(run.n_labels, room)]
        entry.parent, entry.time, entry.level = child.label, child.time, run.threshold
        child.label, run.n_labels = run.n_labels, run.n_labels + 1
    if row.plan.record.paths:
        with for_each(_last_recorded(row, slot) + 1) as time:
            write(_state_at(row, slot, time), _read_state(row, parent, time))


def report(row: Row, out: Any) -> None:
    """Write the records to a `Result` of `kernel.Output`s."""
    model, run, record = row.model, row.run, row.plan.record
    if record.paths:
        _report_paths(row, out.paths)
    if record.genealogy:
        with for_each(record.genealogy) as i:
            for name in ("parent", "time", "level"):
                getattr(out.genealogy, name)[i].write(row.body.births[i][name])
        with for_each(model.n_rep) as slot:
            out.genealogy.final[slot].write(row.slots[slot].label)
        out.genealogy.n_replicas.write(run.n_labels)
        out.genealogy.truncated.write(run.n_labels > record.genealogy)
    if record.history:
        with for_each(record.history) as i:
            for name in ("level", "n_retired"):
                getattr(out.history, name)[i].write(row.body.history[i][name])
        out.history.truncated.write(run.iteration > record.history)


def _report_paths(row: Row, out: Any) -> None:
    """After its end a path repeats its last state. A spare slot has a path of no weight."""
    model, log_weight = row.model, row.run.log_weight.value - log(row.model.size)
    out.truncated.write(False)
    with for_each(row.plan.capacity) as i:
        working, slot = i < model.n_rep, minimum(i, model.n_rep - 1)
        out.length[i].write(length := select(working, row.slots[slot].time, 0))
        out.log_weight[i].write(select(working, log_weight + own_log_weight(row, slot), -np.inf))
        out.in_b[i].write(working & (row.slots[slot].max_level == np.inf))
        with when(length > _length(row)):
            out.truncated.write(True)
        with for_each(_length(row) + 1) as time:
            state = _read_state(row, slot, minimum(time, _last_recorded(row, slot)))
            jax.tree.map(lambda into, x: into[i][time].write(x), out.states, state)


def _state_at(row: Row, slot: Value, time: Value | int) -> Record:
    time = time.astype(I64) if isinstance(time, Value) else time
    return row.body.paths[slot.astype(I64) * (_length(row) + 2) + time]


def _read_state(row: Row, slot: Value, time: Value) -> Any:
    return read(_state_at(row, slot, time), row.plan.chain.point_like.state)


def _last_recorded(row: Row, slot: Value) -> Value:
    return clip(row.slots[slot].time - row.model.record_from, 0, _length(row))


def _length(row: Row) -> int:
    return row.plan.record.paths or 0
