"""The whole tail of a path's maximum, from one set of runs.

"The maximum is above z" is an observable like any other. The replicas that
retire at levels just above z estimate it, so the curve costs no extra steps.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jams.analysis.families import Spread, relative_variance
from jams.analysis.summary import Z_95, Estimate
from jams.analysis.tables import Rows, Tabular
from jams.analysis.tally import FEW_RUNS, Floats
from jams.common.arguments import as_count, as_function, as_scalar
from jams.engine import ByFamily, Chain
from jams.observables import Observable, final_state
from jams.problem import Problem, State, as_problem
from jams.questions.deadlines import horizon_of
from jams.questions.forms import forms_for
from jams.static.problem import StaticProblem
from jams.static.stages import Sample
from jams.studies.driver import study

_ROWS_SHOWN = 11


@dataclasses.dataclass(frozen=True, repr=False)
class TailCurve(Tabular):
    """P(a path's maximum, or a static problem's score, is above z), from `jams.tail_curve`.

    Attributes:
        levels: The values of z, in increasing order.
        p: An `Estimate` of arrays. Its interval is a 95% band, point by point.
        horizon: The `n_steps` of `jams.with_horizon`, or the span up to its `time`, or None.
        n_runs: The number of runs.
        warnings: Reasons to doubt the band, which apply most to its upper end.
    """

    levels: Floats
    p: Estimate
    horizon: float | None
    n_runs: int
    warnings: tuple[str, ...]
    _of: str = "maximum"

    @property
    def _label(self) -> str:
        return f"P({self._of} > z)"

    def level_at(self, probability: float) -> Estimate:
        """The level that is passed with this probability, interpolated on a log scale.

        The interval is where the band has that probability. An end of it that
        lies outside the grid is infinite.

        Raises:
            ValueError: If the curve does not reach the probability.
        """
        wanted = float(as_scalar("probability", probability, positive=True))
        level = self._crossing(self.p.mean, wanted)
        if not math.isfinite(level):
            seen = self.p.mean[self.p.mean > 0]
            span = f"from {seen.max():.3g} to {seen.min():.3g}" if seen.size else "nowhere above 0"
            raise ValueError(
                f"probability is {wanted:.3g}, but the curve runs {span} and is not extrapolated. "
                f"Add {'higher' if level > 0 else 'lower'} levels to the grid."
            )
        low, high = (self._crossing(edge, wanted) for edge in self.p.interval)
        if low == math.inf:  # The band's lower edge fell to 0 before it got there.
            low = float(self.levels[self.p.interval[0] > 0][-1])
        return Estimate(level, (high - low) / (2 * Z_95), (low, high))

    def return_times(self, dt: float = 1.0) -> Estimate:
        """The mean wait between two passages of each level, if a step lasts `dt`.

        It is -T / log(1 - p) for the horizon T, as for a Poisson process. That assumes a stationary
        `x0`, an empty A, and a T far longer than the chain's correlation time. Where p is 1 or 0,
        the time is NaN.
        """
        if self.horizon is None:
            raise ValueError("Return times need a horizon: pass jams.with_horizon(problem, n).")
        span = self.horizon * float(as_scalar("dt", dt, positive=True))
        known = (self.p.mean > 0) & (self.p.mean < 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            time, high, low = (
                np.where(known, span / np.abs(np.log1p(-np.clip(p, 0, 1))), np.nan)
                for p in (self.p.mean, *self.p.interval)
            )
            return Estimate(
                time, self.p.std_error * time**2 / span / (1 - self.p.mean), (low, high)
            )

    def _crossing(self, curve: Floats, wanted: float) -> float:
        """-inf if the curve starts below `wanted`, and +inf if it never gets there."""
        seen = curve > 0
        if not seen.any() or wanted > curve[0]:
            return -math.inf
        rarity = -np.log(np.minimum.accumulate(curve[seen]))
        return float(np.interp(-np.log(wanted), rarity, self.levels[seen], right=math.inf))

    def _table(self) -> tuple[Rows, Sequence[str]]:
        rows = [("z", self._label, "95% band")]
        for i in np.unique(np.linspace(0, len(self.levels) - 1, _ROWS_SHOWN).round().astype(int)):
            low, high = (edge[i] for edge in self.p.interval)
            rows.append(
                (f"{self.levels[i]:.5g}", f"{self.p.mean[i]:.4e}", f"[{low:.4e}, {high:.4e}]")
            )
        return rows, [f"Warning: {warning}" for warning in self.warnings]


def tail_curve(
    key: PRNGKeyArray,
    problem: Problem,
    levels: Any,
    *,
    quantity: Callable[[State], ArrayLike] | None = None,
    **options: Any,
) -> TailCurve:
    """Estimate P(the maximum of the level along a path is above z), for each z in `levels`.

    A path ends in A, in B, or above the highest z, and a state in A does not count.
    If there is no B, give `problem` the set `in_b=lambda x: False`. For a static
    problem, the curve is P(score > z), and `quantity` is a function of the inputs.

    Args:
        key: A JAX random key.
        problem: The chain. Its own `z_max` is used only with `quantity`.
        levels: The values of z, in increasing order.
        quantity: `x -> scalar`, whose maximum is wanted in place of the level's.
        **options: Those of `jams.study`, such as `n_rep` and `n_runs`, but not `observables`.
    """
    grid, problem = _as_grid(levels), as_problem(problem)
    if "observables" in options:
        raise TypeError("observables is not an option of tail_curve; use jams.study for them.")
    if quantity is not None:
        quantity = as_function("quantity", quantity, "x -> scalar")
    asked: Problem
    if isinstance(problem, StaticProblem):
        asked, passed = problem, _of_a_draw(problem, quantity, grid)
        name = "score" if quantity is None else "quantity"
    else:
        (asked, passed), name = forms_for(problem).tail_problem(problem, quantity, grid), "maximum"
    few = 0 < as_count("n_runs", options.get("n_runs") or 0, least=0) < FEW_RUNS
    runs = study(key, asked, observables={"tail": ByFamily(passed, few)}, **options)
    summary = runs.summary

    both, warnings = summary.observables["tail"], list(summary.warnings)
    if runs.n_runs < FEW_RUNS:
        if (variance := relative_variance(runs.result, "tail")) is not None:
            both = _from_families(both.mean, variance, options["n_rep"] * runs.n_runs)
        elif summary.effective_families > 0:
            warnings.append(
                f"Too few runs for the band: {runs.n_runs}. Fewer than {FEW_RUNS} runs give a band "
                "only if n_runs asks for so few, and with the default branching rule."
            )
    low, high = (np.clip(edge[:-1], 0, 1) for edge in both.interval)
    p = Estimate(both.mean[:-1], both.std_error[:-1], (low, high))
    if both.mean[-1] > 0:
        warnings.append(
            "Some paths ended in B below the highest level, so the curve is that of paths "
            "stopped there. To let them go on, pass a problem with in_b=lambda x: False."
        )
    if summary.nonzero_share and not p.mean.all():
        warnings.append(
            f"The curve is 0 from {grid[p.mean == 0][0]:.5g} on. Either no path got there, or the "
            "probability is below 1e-38, which takes JAX's float64 mode."
        )
    return TailCurve(grid, p, horizon_of(problem), summary.n_runs, tuple(warnings), name)


def _from_families(p: Floats, variance: Floats, n_replicas: int) -> Estimate:
    """No variance is below an ideal level's. Their sum is about 1 over the number of families."""
    least = -np.log(np.where(p > 0, np.minimum(p, 1), 1)) / n_replicas
    variance = np.maximum(variance, least)
    low, high = Spread(variance, 1 / (variance + least + 1 / n_replicas)).bounds()
    return Estimate(p, p * np.sqrt(variance), (p * low, p * high))


def _of_a_draw(
    problem: StaticProblem, quantity: Callable[..., Any] | None, grid: Floats
) -> Observable:
    """Over all paths, those that end in A too, the last sample has the law of the inputs."""
    if quantity is None and grid[-1] > (top := problem.pilot.thresholds[-1]) + 1e-6 * abs(top):
        raise ValueError(
            f"levels go up to {grid[-1]:.7g}, but the problem's stages end at {top:.7g}. "
            "Give static_problem the highest level as its threshold."
        )
    of = _score if quantity is None else Partial(problem.observable(quantity).value, None)
    Chain(problem, {}).scalar("quantity", of)
    return final_state(Partial(_drawn_above, grid, of))


def _as_grid(levels: Any) -> Floats:
    try:
        grid = np.array(levels, np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"levels must be a list or array of numbers; got {levels!r}.") from error
    if grid.ndim != 1 or not grid.size or not np.isfinite(grid).all() or np.any(np.diff(grid) <= 0):
        raise ValueError(
            "levels must be finite numbers in increasing order, such as numpy.linspace(1, 2, 50)."
        )
    rounded = np.abs(grid.astype(jnp.result_type(float)) - grid)
    if np.any(rounded[1:] + rounded[:-1] > 0.1 * np.diff(grid)):
        raise ValueError(
            "levels lie too close together for float32. Measure the level from a nearby origin, "
            'or call jax.config.update("jax_enable_x64", True) first.'
        )
    return grid


def _score(x: Sample) -> Array:
    return x.score


def _drawn_above(grid: Array, of: Callable[..., Any], last: Sample) -> Array:
    return jnp.append(of(last) > grid, False)
