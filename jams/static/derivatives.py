"""The derivative of log p with respect to parameters of the inputs' distribution.

The set of failing inputs does not move, so the derivative is the mean, given failure, of the
derivative of the inputs' log density. The user's marginals are not JAX functions, so that is
computed by central differences in float64, at the failing samples. It needs no evaluation of the
score.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from numpy.typing import NDArray

from jams.analysis.sources import count_statuses, refuse_failures
from jams.compiler import stamp
from jams.result import Result
from jams.static.inputs import Law, in_order
from jams.static.marginals import GRID, Table, method, normal_of, quietly, table_of, values_of
from jams.static.problem import Draft, StaticProblem, drafted

_STEP, _LARGER_STEP = 1e-6, 8e-6
_NODES = GRID[np.abs(GRID) <= 6]
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()

Effects = Callable[[NDArray], tuple[NDArray, NDArray]]


def log_gradients(
    key: PRNGKeyArray, problem_at: Callable[[NDArray], Any], values: NDArray, **options: Any
) -> tuple[NDArray, Result]:
    """For each run, d log p / d values. `problem_at` takes such a vector."""
    problem = problem_at(values)
    if not isinstance(problem, StaticProblem):
        raise TypeError("problem_of must return the problem of static_problem as it is.")
    inputs, base = problem.step.score.inputs, _draft(problem_at, values)
    tables, probes = base.law.tables(), np.random.default_rng(0).normal(size=(64, inputs.size))

    def change(i: int, share: float) -> Callable[[NDArray], NDArray]:
        step = share * (abs(values[i]) or 1) * (np.arange(len(values)) == i)
        drafts = [_draft(problem_at, values + side * step) for side in (-1, 1)]
        _refuse_moving_events(drafts, problem, inputs.shaped(inputs.exact(tables, probes[:4])))
        return _change(base.law, tables, [draft.law for draft in drafts], 2 * step[i])

    changes = [change(i, _STEP) for i in range(len(values))]
    for i, small in enumerate(changes):
        a, b = (f(inputs.correlated(probes)) for f in (small, change(i, _LARGER_STEP)))
        if np.abs(a - b).max() > 0.01 * np.abs(b).max():
            raise _refusal(
                "The inputs' distribution is not smooth in a parameter, or rounds it to float32."
            )

    result, failing, log_weight, run = problem._failing(key, **options)
    refuse_failures(count_statuses(result))
    z = inputs.correlated(np.asarray(failing.normals))
    weight = np.exp(log_weight - np.asarray(result.log_p)[run])
    sums = [np.bincount(run, weight * f(z), len(result.log_p)) for f in changes]
    if not np.isfinite(np.array(sums)).all():
        raise _refusal(
            "The density of a failing input is 0 or not finite, close to the parameters."
        )
    return np.stack(sums, axis=1), result


def _draft(problem_at: Callable[[NDArray], Any], values: NDArray) -> Draft:
    with jax.enable_x64(True):
        if (found := drafted(lambda: problem_at(values))) is None:
            raise TypeError("problem_of must call static_problem for all parameters.")
    return found


def _refuse_moving_events(drafts: Sequence[Draft], problem: StaticProblem, inputs: Any) -> None:
    def mark(draft: Draft) -> Any:
        if problem.step.score.on_host:
            return np.asarray(draft.score(inputs), np.float64).tobytes()
        one = jax.tree.map(lambda x: np.asarray(x[0]), inputs)
        with jax.enable_x64(True):  # In float32, so small a change of a constant may round away.
            return stamp(lambda x: draft.score(in_order(x, draft.law.names)), one)

    first, second = drafts
    if first.threshold != second.threshold or mark(first) != mark(second):
        raise _refusal(
            "A parameter enters score or threshold, and only marginals and correlation are "
            "covered. Make it the mean or the scale of an input, or leave it out of parameters."
        )


def _change(
    law: Law, tables: Sequence[Table], near: Sequence[Law], step: float
) -> Callable[[NDArray], NDArray]:
    """The derivative of the inputs' log density, as a function of their correlated normals."""
    known: dict[tuple[int, ...], Effects | None] = {}
    effects = {}
    for i, pair in enumerate(zip(*(one.marginals or () for one in near), strict=True)):
        coupled = _is_coupled(law, i)
        if (name := (id(tables[i]), *map(id, pair), coupled)) not in known:
            known[name] = _effects(law.label(i), tables[i], pair, step, coupled)
        if (found := known[name]) is not None:
            effects[i] = found
    first, second = (0 if one.correlation is None else one.correlation for one in near)
    turning, inverse = np.subtract(second, first) / step, None
    if law.correlation is not None and (
        np.any(turning) or any(_is_coupled(law, i) for i in effects)
    ):
        if np.linalg.eigvalsh(law.correlation)[0] < 1e-9:
            raise _refusal("correlation is singular, so the inputs have no density.")
        inverse = np.linalg.inv(law.correlation)

    def at(z: NDArray) -> NDArray:
        whitened = z if inverse is None else z @ inverse
        total = np.zeros(len(z))
        if inverse is not None and np.any(turning):
            total += (((whitened @ turning) * whitened).sum(axis=1) - (inverse * turning).sum()) / 2
        for i, effect in effects.items():
            own, speed = effect(z[:, i])
            total += own + (z[:, i] - whitened[:, i]) * speed
        return total

    return at


def _is_coupled(law: Law, i: int) -> bool:
    return law.correlation is not None and int(np.count_nonzero(law.correlation[i])) > 1


def _effects(
    label: str, table: Table, pair: Sequence[Any], step: float, coupled: bool
) -> Effects | None:
    """At a fixed input, the derivatives of its own log density and of its normal. None if 0."""
    discrete = not (table.is_even or table.slope.any())
    densities = [method(marginal, "logpmf" if discrete else "logpdf") for marginal in pair]

    def by_density(z: NDArray) -> tuple[NDArray, NDArray]:
        x = table.at(z)
        with quietly(label):
            low, high = (values_of(density, x) for density in densities)  # type: ignore[arg-type]
            ends = [normal_of(marginal, x) if coupled else 0 * x for marginal in pair]
            return np.where(low == high, 0, high - low) / step, (ends[1] - ends[0]) / step

    found: Effects = by_density
    if not all(densities):
        low, high = (table_of(label, marginal) for marginal in pair)
        if np.array_equal(low.at(GRID), high.at(GRID)):
            return None
        if not (low.is_even and high.is_even):
            raise _refusal(f"{label} depends on a parameter, and is not smooth. Give it `logpdf`.")
        with np.errstate(all="ignore"):
            speed = -(high.x - low.x) / step / np.gradient(table.at(GRID), GRID)
            own = np.gradient(speed, GRID) - GRID * speed
        found = lambda z: (np.interp(z, GRID, own), np.interp(z, GRID, speed))  # noqa: E731

    # A density's derivative has mean 0, unless mass crosses the end of its support.
    values, _ = found(_NODES)
    if not values.any():
        return None
    spread = np.sqrt(_WEIGHTS @ values**2) if np.isfinite(values).all() else np.nan
    if not abs(_WEIGHTS @ np.nan_to_num(values)) <= 0.01 * spread:
        raise _refusal(
            f"A parameter moves an end or a jump of the density of {label}, which no sample can "
            "show. Take the difference of two estimates, or a marginal with a smooth density."
        )
    if discrete and coupled:
        raise _refusal(f"{label} is discrete and correlated, and depends on a parameter.")
    return found


def _refusal(reason: str) -> TypeError:
    return TypeError(f"This static problem cannot be differentiated. {reason}")
