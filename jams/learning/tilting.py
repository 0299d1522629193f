"""`jams.tilted`: trial runs choose how hard to steer, or not to."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from jams._arguments import as_count, as_function, as_key, as_scalar
from jams.analysis.summary import summarize_one
from jams.analysis.tables import Rows, Tabular, from_log
from jams.engine import Chain, GaussianStep, choose_sizes, is_traced, make_plan
from jams.learning.learned import LearnedLevel
from jams.learning.rounds import Z_MAX
from jams.learning.steering import ARRIVED, Guide
from jams.problem import Problem, State
from jams.sampling import run

# Sets the trial runs apart from those of `jams.run`, even if it is given the same key.
_TAG = int.from_bytes(b"tilt")
_STRENGTHS, _KEPT, _N_REP = (1.0, 0.85, 0.5), 0.125, 100
# Paths this much lighter than p carry less than exp(-_NEGLIGIBLE) of it, all together.
_NEGLIGIBLE, _LIGHTEST = 15.0, -300.0
_BOOKKEEPING = 400  # The engine's own operations in a step, as `Sizes.operations` counts them.


class Trial(NamedTuple):
    """A choice, and what its runs gave. `work` is variance times operations, over the best."""

    name: str
    log_p: float
    steps_per_run: float
    work: float


@dataclasses.dataclass(frozen=True, repr=False)
class Trials(Tabular):
    """What `jams.tilted` tried, the choice first. There are none if it was given a strength."""

    tried: tuple[Trial, ...]
    n_steps: int

    def _table(self) -> tuple[Rows, Sequence[str]]:
        rows = [("choice", "p", "steps a run", "work")] + [
            (x.name, from_log(x.log_p), f"{x.steps_per_run:,.0f}", f"{x.work:.3g}")
            for x in self.tried
        ]
        return rows, [f"The first is used. The trials took {self.n_steps:.2g} steps."]


class TiltedProblem(Problem):
    """A `Problem` from `jams.tilted`. Its step is the original one; its level steers the noise."""

    trials: Trials = eqx.field(static=True)

    def __init__(self, *, trials: Trials, **parts: Any) -> None:
        super().__init__(**parts)
        self.trials = trials

    @property
    def strength(self) -> float:
        """It is 0 if the chain is not tilted."""
        return float(np.asarray(self.level.strength)) if isinstance(self.level, Guide) else 0.0


def tilted(
    source: LearnedLevel | Problem,
    log_committor: Callable[[State], ArrayLike] | None = None,
    *,
    strength: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    n_runs: int = 128,
) -> TiltedProblem:
    """The same problem, with its noise shifted toward B and its paths weighted to undo that.

    Every estimate and record refers to the original chain, and is unbiased for any committor.

    Args:
        source: A `LearnedLevel`, or a `Problem` whose step has Gaussian noise.
        log_committor: With a `Problem`, `x -> log q(x)`, differentiable and near 0 at B.
        strength: The share of the ideal shift to apply, usually from 0.5 to 1. By default trial
            runs choose it, and they may choose no tilt.
        key: For the trial runs. They share no noise with any estimate. Default: a fixed one.
        n_runs: The trial runs for each tilt. The two choices without one get half as many.

    Raises:
        TypeError: If the step is not one of the Gaussian steps of `jams.dynamics`.
    """
    problem, log_committor, plain = _parts(source, log_committor)
    if not isinstance(problem.step, GaussianStep):
        raise TypeError(
            "Only Gaussian noise can be tilted, and jams does not know that step has any. Write it "
            "with gaussian_step(update), euler_maruyama or a Langevin step from jams.dynamics. "
            "For other noise, use the committor as the level, without a tilt."
        )
    Chain(problem, {}).scalar("log_committor", log_committor)

    def steered(strength: Any, kept: float, lightest: float) -> Problem:
        guide = Guide(log_committor, strength, np.asarray(kept), np.asarray(lightest))
        return dataclasses.replace(problem, level=guide, z_max=ARRIVED / 2)

    if strength is not None:
        strength = as_scalar("strength", strength)
        if not is_traced(strength) and not 0 <= strength <= 2:
            raise ValueError(f"strength must be from 0 to 2, where 1 is ideal; got {strength}.")
        return _with_trials(steered(strength, 1.0, _LIGHTEST), Trials((), 0))
    key = jax.random.fold_in(jax.random.key(0) if key is None else as_key(key), _TAG)
    if is_traced((key, make_plan(steered(1.0, 1.0, 0.0), n_rep=_N_REP))):
        raise TypeError("tilted makes trial runs from the host. Under jit or vmap, pass strength.")
    contest, n_runs = _Contest(key), as_count("n_runs", n_runs, least=4)
    for name, untilted in plain.items():
        contest.enter(name, untilted, -(-n_runs // 2))  # They take the most steps.
    lightest = max(contest.log_p - _NEGLIGIBLE, _LIGHTEST)

    def enter(strength: float, kept: float) -> str:
        name = f"strength {strength:g}" + (f", 1 in {1 / kept:g} kept" if kept < 1 else "")
        contest.enter(name, steered(np.asarray(strength), kept, lightest), n_runs)
        return name

    whole, thinned = (enter(_STRENGTHS[0], kept) for kept in (1.0, _KEPT))
    kept = 1.0 if contest.work(whole) <= contest.work(thinned) else _KEPT
    for weaker in _STRENGTHS[1:]:
        enter(weaker, kept)
    return _with_trials(*contest.outcome())


def _parts(source: Any, log_committor: Any) -> tuple[Problem, Any, dict[str, Problem]]:
    """The problem, its committor, and the ways to do without a tilt."""
    if isinstance(source, LearnedLevel):
        if log_committor is not None:
            raise TypeError("A learned level is the committor: leave log_committor out.")
        problem, log_committor = source._given, source.problem.level
    elif isinstance(source, Problem) and log_committor is not None:
        problem, log_committor = source, as_function("log_committor", log_committor, "x -> scalar")
    else:
        raise TypeError(
            "Pass what jams.learn_level or jams.load_level returns, or a jams.Problem and its "
            f"log_committor; got {type(source).__name__} alone."
        )
    problem = Problem(**{f.name: getattr(problem, f.name) for f in dataclasses.fields(Problem)})
    by_committor = dataclasses.replace(problem, level=log_committor, z_max=Z_MAX)
    return problem, log_committor, {"no tilt": by_committor, "no tilt, own level": problem}


def _with_trials(problem: Problem, trials: Trials) -> TiltedProblem:
    return TiltedProblem(trials=trials, **vars(problem))


class _Entry(NamedTuple):
    problem: Problem
    log_p: np.ndarray
    log_mean: float
    steps: float
    operations: float


class _Contest:
    """Heavy tails make runs look precise and low. So all are judged against one value of p."""

    def __init__(self, key: PRNGKeyArray) -> None:
        self._key, self._entries = key, dict[str, _Entry]()

    def enter(self, name: str, problem: Problem, n_runs: int) -> None:
        key = jax.random.fold_in(self._key, len(self._entries))
        result = run(key, problem, n_rep=_N_REP, n_runs=n_runs)
        try:
            summary = summarize_one(result)
            log_mean, steps = summary.log_mean, summary.steps_per_run
        except ValueError as error:
            if len(self._entries) == 1:  # The problem as it was given.
                raise ValueError(f"The problem fails without a tilt too: {error}") from None
            log_mean, steps = math.nan, math.nan  # This choice is out.
        operations = choose_sizes(make_plan(problem, n_rep=_N_REP), 1, None).operations
        log_p = np.asarray(result.log_p, np.float64)
        self._entries[name] = _Entry(problem, log_p, log_mean, steps, operations + _BOOKKEEPING)

    @property
    def log_p(self) -> float:
        """The highest value that the runs of some choice support: their mean less two errors."""
        found = [-math.inf]
        for entry in (x for x in self._entries.values() if x.log_mean > -math.inf):
            ratio = np.exp(entry.log_p - entry.log_mean)
            found.append(entry.log_mean - math.log1p(2 * ratio.std() / math.sqrt(len(ratio))))
        return max(found)

    def work(self, name: str) -> float:
        entry = self._entries[name]
        if not entry.log_mean > -math.inf:
            return math.inf
        ratio = np.exp(entry.log_p - max(self.log_p, entry.log_mean))
        # What is missing from the mean lies in runs that are rarer than these, and larger.
        missing = max(1 - ratio.mean() - ratio.std() / math.sqrt(len(ratio)), 0)
        # The largest few runs are left to chance, so the typical run has a say, as if log-normal.
        typical = min(float(np.median(ratio)), 1.0) ** -2 - 1 if np.median(ratio) else len(ratio)
        variance = max(ratio.var(), min(typical, len(ratio))) + len(ratio) * missing**2
        return float((variance + 1e-12) * max(entry.steps, 1) * entry.operations)

    def outcome(self) -> tuple[Problem, Trials]:
        works = {name: self.work(name) for name in self._entries}
        if min(works.values()) == math.inf:
            raise ValueError(
                "No trial run reached B, with a tilt or without. Check that B can be reached, and "
                "that the committor rises toward it; or raise n_runs."
            )
        names, best = sorted(works, key=works.__getitem__), min(works.values())
        entries = [self._entries[name] for name in names]
        tried = (
            Trial(n, x.log_mean, x.steps, works[n] / best)
            for n, x in zip(names, entries, strict=True)
        )
        n_steps = int(np.nansum([len(x.log_p) * x.steps for x in entries]))
        return entries[0].problem, Trials(tuple(tried), n_steps)
