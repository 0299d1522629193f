"""A run's estimates and their variances. It follows `algorithm/estimates.py` and `families.py`.

Sums over the slots are taken in float64, which every device that runs the kernel has.
"""

import contextlib
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jams.common.numerics import Sum, log_ratio
from jams.compiler.native.arrays import Values, Variables, built, each, zeros_like
from jams.compiler.native.elementwise import larger
from jams.compiler.native.exponentials import exp, expm1
from jams.compiler.native.flow import Variable, for_each, when
from jams.compiler.native.values import F64, I64, Value, clip, constant, select
from jams.engine.native.model import computed
from jams.engine.native.rows import Row, has_families, read, retired_like, tracked_like, write
from jams.result import Families, Result, Status

Named = dict[str, Values]


class Pairs(NamedTuple):
    """`families.Pairs`, but with the sum of `by_family`, whose entries are in the row's body."""

    total: Any
    all_families: Any
    square: Any


def start(row: Row) -> None:
    write(row.run.retired, jax.tree.map(zeros_like, retired_like(row.plan)))
    write(row.run.pairs, jax.tree.map(zeros_like, _pairs_like(row)))
    if tracked := tracked_like(row.plan):
        with for_each(row.model.n_rep) as family:
            write(row.body.by_family[family], jax.tree.map(zeros_like, tracked))


@contextlib.contextmanager
def retiring(row: Row) -> Iterator[Callable[[Value], None]]:
    """A context that yields a function which adds a retired replica to the observables."""
    run, sums = row.run, _Sums(row.plan.chain.values_like)

    def count(slot: Value) -> None:
        if not row.plan.chain.observables:
            return
        with when(slot > run.last_counted):
            values = row.model.values(point := row.point(slot))
            sums.add(values if point.tilt is None else _scaled(exp(_tilt(row, slot)), values))
            if tracked_like(row.plan):
                log_factor = run.log_factor.value - row.model.logarithms(run.n_low)[1]
                _count_in_pairs(row, slot, _scaled(run.retiring_weight, values), log_factor)

    yield count
    write(run.retired, _retired_with(row, run.retiring_weight, sums))


def estimate(row: Row) -> Result:
    """The result of a finished run, without its records."""
    model, run, like = row.model, row.run, row.plan.chain.values_like
    in_b, everyone = _Weights(row, in_b=True), _Weights(row, in_b=False)
    sums_in_b, sums, mass = _Sums(like), _Sums(like), Variable(constant(0, F64))
    with for_each(model.n_rep) as slot:
        values = model.values(row.point(slot))
        with when(_is_in_b(row, slot)):
            mass.value += (weight := in_b.of(slot)).astype(F64)
            sums_in_b.add(_scaled(weight, values))
        sums.add(_scaled(everyone.of(slot), values))
        if tracked_like(row.plan):
            terms = _scaled(exp(in_b.log_unit) / model.size, values)
            _count_in_pairs(row, slot, terms, run.log_factor.value)

    total = mass.value.astype(model.real)
    log_p = in_b.log_unit + computed(log_ratio, total, model.n_rep)
    share = select(total > 0, 1 / total, 0)
    given_b = _scaled(share, sums_in_b.values(model.real))
    retired = _retired_with(row, exp(everyone.log_unit) / model.size, sums)
    observables = {name: found.value for name, found in retired.items()}
    families = _families(row, lambda slot: share * in_b.of(slot), given_b)

    failed = run.outcome > Status.ITERATION_LIMIT.value
    found = jax.tree.map(
        lambda x: each(select, failed, constant(np.nan, model.real), x),
        {
            "log_p": log_p,
            "p": exp(log_p),
            "observables": observables,
            "given_b": given_b,
            "families": families,
        },
    )
    n_steps = select(failed, 0, run.n_steps.astype(model.real))
    return Result(status=run.outcome, n_iterations=run.iteration, n_steps=n_steps, **found)  # type: ignore[arg-type]


def own_log_weight(row: Row, slot: Value) -> Value:
    """The logarithm of a replica's own weight, which comes from the tilt if there is one."""
    if row.plan.chain.steer is None:
        return constant(0, row.model.real)
    return _tilt(row, slot)


class _Sums:
    def __init__(self, like: dict[str, Any]) -> None:
        zeros = {name: jax.ShapeDtypeStruct(x.shape, F64) for name, x in like.items()}
        self._sums = {name: Variables(zeros_like(x)) for name, x in zeros.items()}

    def add(self, terms: Named) -> None:
        for name, total in self._sums.items():
            total.value = each(lambda a, b: a + b.astype(F64), total.value, terms[name])

    def values(self, dtype: np.dtype) -> Named:
        return {name: each(lambda x: x.astype(dtype), x.value) for name, x in self._sums.items()}


class _Weights:
    """The weights of all replicas or of those in B.

    To avoid underflow, their unit is the largest.
    """

    def __init__(self, row: Row, *, in_b: bool) -> None:
        self._row, self._largest, self.log_unit = row, None, row.run.log_weight.value
        if row.plan.chain.steer is not None:
            largest = Variable(constant(np.finfo(row.model.real).min, row.model.real))
            with for_each(row.model.n_rep) as slot:
                own = select(_is_in_b(row, slot) | (not in_b), _tilt(row, slot), -np.inf)
                largest.value = larger(largest.value, own)
            self._largest = largest.value
            self.log_unit += self._largest

    def of(self, slot: Value) -> Value:
        if self._largest is None:
            return constant(1, self._row.model.real)
        return exp(_tilt(self._row, slot) - self._largest)


def _families(row: Row, share_of: Callable[[Value], Value], given_b: Named) -> Families:
    """The sums over the families of their squared shares of B, and of their squared deviations."""
    model, run, like = row.model, row.run, row.plan.chain.values_like
    sums, size = row.body.family_sums, 1 + sum(x.size for x in like.values())
    squares = Variables(zeros_like(jax.ShapeDtypeStruct((size,), F64)))

    def add_squares(terms: Values) -> None:
        squares.value = each(lambda total, x: total + x * x, squares.value, terms)

    if has_families(row.plan):
        with for_each(model.n_rep.astype(I64) * size) as i:
            sums[i] = 0
    with (
        for_each(model.n_rep) as slot,
        when(_is_in_b(row, slot)),
        when((share := share_of(slot)) > 0),
    ):
        values = model.values(row.point(slot))
        deviations = [
            x for name in like for x in each(operator.sub, values[name], given_b[name]).flat
        ]
        terms = built(
            (size,), lambda at: (share * deviations[at[0] - 1] if at[0] else share).astype(F64)
        )
        if has_families(row.plan):
            for j, term in enumerate(terms):
                sums[_family(row, slot).astype(I64) * size + j] += term
        else:
            add_squares(terms)
    if has_families(row.plan):
        with for_each(model.n_rep.astype(I64)) as family:
            add_squares(built((size,), lambda at: sums[family * size + at[0]]))

    of_p, *rest = (x.astype(model.real) for x in squares.value)
    log_factor, seen, others = run.log_factor.value + run.log_founders, of_p > 0, iter(rest)
    variances = {name: built(x.shape, lambda _: next(others)) for name, x in like.items()}
    unknown = constant(np.nan, model.real)
    tracked = {
        name: built(like[name].shape, lambda _: unknown) for name, _ in row.plan.chain.by_family
    }
    for name, pairs in read(run.pairs, _pairs_like(row)).items():
        tracked[name] = each(
            lambda total, x: select(total > 0, 1 - x, 0), pairs.total, pairs.square
        )
    found: dict[str, Any] = {
        "variance": select(seen, of_p - expm1(log_factor) * (1 - of_p), 0),
        "least_variance": run.log_factor.value,
        "effective": select(seen, 1 / of_p, 0),
    }
    return Families(**found, given_b=_scaled(exp(log_factor), variances), observables=tracked)


def _count_in_pairs(row: Row, slot: Value, terms: Named, log_factor: Value) -> None:
    """`families.counted`, for one replica.

    It is paired with all earlier ones from other families.
    """
    factor, fields = exp(log_factor + row.run.log_founders), row.body.by_family[_family(row, slot)]
    pairs, kin = read(row.run.pairs, _pairs_like(row)), read(fields, tracked_like(row.plan))
    for name, (totals, alls, squares) in pairs.items():
        for at in np.ndindex(totals.shape):
            term, total = terms[name][at], totals[at] + terms[name][at]
            unit = select(total > 0, total, 1)
            shrunk, others = totals[at] / unit, (alls[at] - kin[name][at]) / unit
            squares[at] = squares[at] * shrunk * shrunk + 2 * (term / unit) * others
            totals[at], alls[at] = total, alls[at] + factor * term
            kin[name][at] += factor * term
    write(row.run.pairs, pairs)
    write(fields, kin)


def _retired_with(row: Row, weight: Value, sums: _Sums) -> dict[str, Sum]:
    retired = read(row.run.retired, retired_like(row.plan))
    for name, terms in _scaled(weight, sums.values(row.model.real)).items():
        value, lost = retired[name]
        for at in np.ndindex(terms.shape):
            value[at], lost[at] = computed(Sum.add, Sum(value[at], lost[at]), terms[at])
    return retired


def _tilt(row: Row, slot: Value) -> Value:
    """`Tilt.log_weight`."""
    tilt = row.point(slot).tilt
    return select(tilt.for_a[()] == _is_in_b(row, slot), -np.inf, tilt.log_ratio[()])


def _is_in_b(row: Row, slot: Value) -> Value:
    return row.slots[slot].max_level == np.inf


def _family(row: Row, slot: Value) -> Value:
    return clip(row.slots[slot].family, 0, row.model.n_rep - 1)


def _scaled(factor: Value, values: Named) -> Named:
    return {name: each(operator.mul, factor, x) for name, x in values.items()}


def _pairs_like(row: Row) -> dict[str, Pairs]:
    return {name: Pairs(x, x, x) for name, x in tracked_like(row.plan).items()}
