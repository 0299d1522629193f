"""`jams.tilted`: trial runs choose how hard to steer, or not to."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from jams.common.arguments import as_count, as_function, as_key, as_scalar
from jams.engine import Chain, GaussianStep, JumpStep, draft_plan, is_traced
from jams.learning.learned import LearnedLevel
from jams.learning.rounds import Z_MAX
from jams.learning.steering import Z_MAX_TILTED, Guide, JumpGuide
from jams.learning.trials import Contest, Trials
from jams.problem import Problem, State, refuse_external

# Sets the trial runs apart from those of `jams.run`, even if it is given the same key.
_TAG = int.from_bytes(b"tilt")
_STRENGTHS = (1.0, 0.85, 0.5)
# By name: the share of the paths that is kept, and whether the steps count as coarse.
MANNERS = {"": (1.0, False), ", thinned": (0.125, False), ", coarse": (0.125, True)}
# Where "coarse" comes close, the others have a tail of heavy runs that trials seldom see.
DISCOUNTS = {", coarse": 3}
_UNKNOWN_LOG_P = -285.0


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
    """The same problem, with its noise or rates steered toward B, and weights that undo that.

    Every estimate and record refers to the original chain, and is unbiased for any committor.

    Args:
        source: A `LearnedLevel`, or a `Problem` whose step has Gaussian noise or is `gillespie`.
        log_committor: With a `Problem`, `x -> log q(x)`, near 0 at B. For Gaussian noise it
            must be differentiable.
        strength: The share of the ideal shift to apply, usually from 0.5 to 1. By default trial
            runs choose it, and they may choose no tilt.
        key: For the trial runs. They share no noise with any estimate. Default: a fixed one.
        n_runs: The trial runs for each tilt. The two choices without one get half as many.

    Raises:
        TypeError: If the step is not one of the Gaussian steps of `jams.dynamics`, or `gillespie`
            without `bound`.
    """
    problem, log_committor, plain = _parts(source, log_committor)
    if not can_be_tilted(problem):
        raise TypeError(
            "Only Gaussian noise and jumps can be tilted, and jams does not know that step has "
            "either. Write it with gaussian_step(update), euler_maruyama, a Langevin step or "
            "gillespie (without bound or repeated) from jams.dynamics. For other noise, use the "
            "committor as the level, without a tilt."
        )
    Chain(problem, {}).scalar("log_committor", log_committor)
    steered = functools.partial(steered_by, problem, log_committor)
    if strength is not None:
        strength = as_scalar("strength", strength)
        if not is_traced(strength) and not 0 <= strength <= 2:
            raise ValueError(f"strength must be from 0 to 2, where 1 is ideal; got {strength}.")
        return _with_trials(steered(strength), Trials((), 0))
    key = jax.random.fold_in(jax.random.key(0) if key is None else as_key(key), _TAG)
    if is_traced((key, draft_plan(steered(1.0), n_rep=2))):
        raise TypeError("tilted makes trial runs from the host. Under jit or vmap, pass strength.")
    contest, n_runs = Contest(key), as_count("n_runs", n_runs, least=4)
    for name, untilted in plain.items():
        contest.enter(name, untilted, -(-n_runs // 2))  # They take the most steps.

    def enter(strength: float, manner: str) -> str:
        name = f"strength {strength:g}{manner}"
        log_p = max(contest.log_p, _UNKNOWN_LOG_P)
        candidate = steered(np.asarray(strength), manner, log_p)
        contest.enter(name, candidate, n_runs, DISCOUNTS.get(manner, 1))
        return name

    names = {manner: enter(_STRENGTHS[0], manner) for manner in MANNERS}
    best = min(names, key=lambda manner: contest.work(names[manner]))
    for weaker in _STRENGTHS[1:]:
        enter(weaker, best)
    return _with_trials(*contest.outcome())


def can_be_tilted(problem: Problem) -> bool:
    return isinstance(problem.step, GaussianStep | JumpStep)


def steered_by(
    problem: Problem,
    log_committor: Callable[[State], ArrayLike],
    strength: Any,
    manner: str = "",
    log_p: float = _UNKNOWN_LOG_P,
) -> Problem:
    """`manner` is one of `MANNERS`. All tilts of a problem share their compiled code."""
    settings: Any = (log_committor, strength, *map(np.asarray, (log_p, *MANNERS[manner])))
    guide = Guide(*settings)
    if isinstance(problem.step, JumpStep):
        timed = np.asarray(Chain(problem, {}).reads_clock)
        guide = JumpGuide(*settings, problem.in_a, problem.in_b, timed)
    return dataclasses.replace(problem, level=guide, z_max=Z_MAX_TILTED)


def _parts(source: Any, log_committor: Any) -> tuple[Problem, Any, dict[str, Problem]]:
    """The problem, its committor, and the ways to do without a tilt."""
    refuse_external(source)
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
