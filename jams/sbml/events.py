"""Events without delay. One fires when its trigger turns true, at a jump or at a set time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jams.engine import noise
from jams.result import Status
from jams.sbml import formulas
from jams.sbml.formulas import COMPARISONS, TIME, Formula, Node, Values, name_of, reads
from jams.sbml.symbols import Symbols

_LONGEST_CASCADE = 1000
_ROUNDING = 4  # Units in the last place by which an assigned count may miss a whole number.
_MIRRORED = {"ge": "le", "gt": "lt", "le": "ge", "lt": "gt", "eq": "eq", "ne": "ne"}


class _Assignment(NamedTuple):
    event: int
    position: int
    amount: Formula
    is_early: bool  # Whether it has the value that it had when the event was triggered.


class _Cascade(NamedTuple):
    x: Array
    triggers: Array
    pending: Array
    values: Array
    n_fired: Array
    failure: Array


class Events:
    def __init__(self, symbols: Symbols) -> None:
        every = symbols.model.getListOfEvents()
        events = [x for x in every if x.isSetTrigger() and x.getTrigger().isSetMath()]
        self._n_counted, self._stops = len(symbols.counted), list[tuple[Formula, bool]]()
        triggers = [x.getTrigger() for x in events]
        self._triggers = [
            self._with_stops(symbols.formula(x.getMath()), x.getParentSBMLObject().getId())
            for x in triggers
        ]
        self.before_the_start = np.array([x.getInitialValue() for x in triggers])
        self._persistent = np.array([x.getPersistent() for x in triggers])
        trees = [x.getPriority().getMath() if x.isSetPriority() else None for x in events]
        self.has_priorities = any(x is not None for x in trees)
        self._priorities = [-np.inf if x is None else symbols.formula(x) for x in trees]
        self._assignments = [x for i, e in enumerate(events) for x in _assignments(symbols, i, e)]

    def __bool__(self) -> bool:
        return bool(self._assignments)

    @property
    def read_time(self) -> bool:
        others = (*self._priorities, *(x.amount for x in self._assignments))
        return bool(self._stops) or any(TIME in reads(x) for x in others)

    def triggers(self, x: Array, time: Array) -> Array:
        return jnp.stack([*map(Values(jnp, x, time).truth, self._triggers)])

    def next_stop(self, x: Array, time: Array) -> Array:
        """The next time at which a trigger may change, if x stays as it is."""
        values, found = Values(jnp, x, time), jnp.asarray(jnp.inf, float)
        for formula, just_after in self._stops:
            stop = values(formula)
            if just_after:  # The float next to 0 would be flushed to 0.
                stop = jnp.maximum(jnp.nextafter(stop, jnp.inf), stop + jnp.finfo(stop.dtype).tiny)
            found = jnp.where((stop > time) & (stop < found), stop, found)
        return found

    def fired(
        self, key: noise.Words, before: ArrayLike, x: Array, time: Array
    ) -> tuple[Array, Array]:
        """x after all events that are due, and a `Status` that is 0 unless they failed.

        `before` are the triggers as they were. The key breaks ties between priorities.
        """
        owner = np.array([each.event for each in self._assignments])
        is_early = np.array([each.is_early for each in self._assignments])

        def amounts(x: Array) -> Array:
            values = Values(jnp, x, time)
            return jnp.stack([values(each.amount) for each in self._assignments])

        def fire_one(old: _Cascade) -> _Cascade:
            chosen = self._first_in_line(noise.hashed(key, old.n_fired, 0), old, time)
            x, valid = self._assigned(
                old.x, jnp.where(is_early, old.values, amounts(old.x)), chosen
            )
            triggers, waiting = self.triggers(x, time), old.pending & ~chosen
            rising = triggers & ~old.triggers
            endless = (rising & waiting).any() | (old.n_fired == _LONGEST_CASCADE)
            failure = jnp.where(endless, Status.ENDLESS_EVENTS.value, 0)
            return _Cascade(
                x=x,
                triggers=triggers,
                pending=waiting & (triggers | self._persistent) | rising,
                values=jnp.where(rising[owner], amounts(x), old.values),
                n_fired=old.n_fired + 1,
                failure=jnp.where(valid, failure, Status.INVALID_COUNT.value).astype(jnp.int32),
            )

        now, zero = self.triggers(x, time), jnp.int32(0)
        start = _Cascade(x, now, now & ~jnp.asarray(before), amounts(x), zero, zero)
        end = lax.while_loop(lambda c: c.pending.any() & (c.failure == 0), fire_one, start)
        return end.x, end.failure

    def _first_in_line(self, key: noise.Words, cascade: _Cascade, time: Array) -> Array:
        """The event that fires next, as a mask.

        Without priorities SBML allows any order, and we use that of the file.
        """
        numbers, rank = jnp.arange(len(self._triggers)), cascade.pending.astype(jnp.uint32)
        if self.has_priorities:
            priorities = jnp.stack([*map(Values(jnp, cascade.x, time), self._priorities)])
            highest = jnp.where(cascade.pending, priorities, -jnp.inf).max()
            lots = noise.hashed(key, numbers, 0)[0] | 1
            rank = jnp.where(cascade.pending & ~(priorities < highest), lots, 0)
        return numbers == rank.argmax()

    def _assigned(self, x: Array, amounts: Array, chosen: Array) -> tuple[Array, Array]:
        valid, limits = jnp.asarray(True), jnp.finfo(amounts.dtype)
        for i, each in enumerate(self._assignments):
            value = amounts[i]
            if each.position < self._n_counted:
                value, most = jnp.round(value), min(2**limits.nmant, np.iinfo(np.int32).max)
                is_whole = abs(value - amounts[i]) <= _ROUNDING * limits.eps * value
                valid &= ~chosen[each.event] | is_whole & (value <= most)
            kept = jnp.where(chosen[each.event], value.astype(x.dtype), x[each.position])
            x = x.at[each.position].set(kept)
        return x, valid

    def _with_stops(self, trigger: Formula, name: str) -> Formula:
        """With each comparison of the time in the form `time >= stop`, and its stops noted."""
        if not isinstance(trigger, Node) or TIME not in trigger.reads:
            return trigger
        if trigger.name in formulas.CONDITIONS - COMPARISONS.keys():
            return Node(trigger.name, [self._with_stops(x, name) for x in trigger.parts])
        solved = _solved(trigger) if trigger.name in COMPARISONS else None
        if solved is None:
            raise ValueError(
                f"The trigger of the event {name} reads the time in a way that is not covered. "
                "Compare the time itself with a number or a parameter."
            )
        self._stops += [(solved.parts[1], False)] * (solved.name not in ("gt", "le"))
        self._stops += [(solved.parts[1], True)] * (solved.name not in ("ge", "lt"))
        return solved


def _solved(comparison: Node) -> Node | None:
    """The comparison solved for the time, if the time is a single term on one side."""
    for name, (own, other) in (
        (comparison.name, comparison.parts),
        (_MIRRORED[comparison.name], comparison.parts[::-1]),
    ):
        terms: Any = own.parts if name_of(own) == "sum" else [own]  # type: ignore[union-attr]
        rest = [x for x in terms if name_of(x) != "time"]
        stop = formulas.total([other, *map(formulas.negated, rest)])
        if len(rest) == len(terms) - 1 and TIME not in reads(stop):
            return Node(name, [Node("time"), stop])
    return None


def _assignments(symbols: Symbols, number: int, event: Any) -> Iterator[_Assignment]:
    for each in (x for x in event.getListOfEventAssignments() if x.isSetMath()):
        name = each.getVariable()
        amount = formulas.product(
            [symbols.formula(each.getMath()), symbols.size(name, symbols.now)]
        )
        yield _Assignment(
            number, symbols.positions[name], amount, event.getUseValuesFromTriggerTime()
        )
