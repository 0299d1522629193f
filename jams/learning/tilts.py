"""`jams.tilted`. Trial runs choose how strongly to steer, or not to steer at all."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from jams.common.arguments import as_count, as_function, as_key, as_scalar
from jams.engine import Chain, JumpStep, as_gaussian, draft_plan, is_traced
from jams.learning.learned import LearnedLevel
from jams.learning.tilt_rule import Z_MAX_TILTED, Guide, JumpGuide
from jams.learning.tilt_search import Setting, Variant
from jams.learning.tilt_trials import Trials, best_of_trials
from jams.policy import POLICY
from jams.problem import Problem, State, refuse_external

# Gives the trial runs other noise than those of `jams.run` have, even with the same key.
_TAG = int.from_bytes(b"tilt")
_UNKNOWN_LOG_P = -285.0  # So low that no path is thinned.


class TiltedProblem(Problem):
    """A `Problem` from `jams.tilted`.

    It has the original step, and a level that steers that step's noise.
    """

    trials: Trials = eqx.field(static=True)

    def __init__(self, *, trials: Trials, **parts: Any) -> None:
        super().__init__(**parts)
        self.trials = trials

    @property
    def strength(self) -> float:
        """The share of the ideal shift that is applied. It is 0 if the chain is not tilted."""
        return float(np.asarray(self.level.strength)) if isinstance(self.level, Guide) else 0.0


def tilted(
    source: LearnedLevel | Problem,
    log_committor: Callable[[State], ArrayLike] | None = None,
    *,
    strength: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    n_runs: int = 128,
) -> TiltedProblem:
    """Add importance sampling: steer the noise or the rates toward B, and weight the paths.

    Every estimate and record refers to the original chain, and is unbiased for any committor.

    Args:
        source: A `LearnedLevel`, or a `Problem` whose step is `gillespie` or draws only a fixed
            number of normals.
        log_committor: With a `Problem`, `x -> log q(x)`, near 0 at B. For Gaussian noise it must be
            differentiable.
        strength: The share of the ideal shift to apply, usually from 0.5 to 1. By default trial
            runs choose it, and they may choose no tilt.
        key: A JAX random key for the trial runs. They share no noise with any estimate. Default: a
            fixed one.
        n_runs: The number of trial runs for each tilt. The two choices without one get half as
            many.

    Raises:
        TypeError: If the step draws anything but normals, and is not `gillespie` without `bound`.
    """
    given, log_committor = _parts(source, log_committor)
    if (problem := tiltable(given)) is None:
        raise TypeError(
            "Only Gaussian noise and jumps can be tilted, and step is not known to have either. "
            "It must draw only with jax.random.normal, each time from a key of its own and outside "
            "cond and while_loop, or be gillespie (without bound or repeated) from jams.dynamics. "
            "For other noise, use the committor as the level, without a tilt."
        )
    Chain(problem, {}).scalar("log_committor", log_committor)
    steered = functools.partial(steered_by, problem, log_committor)
    if strength is not None:
        fixed: Any = as_scalar("strength", strength)
        if not is_traced(fixed) and not 0 <= fixed <= 2:
            raise ValueError(f"strength must be from 0 to 2, where 1 is ideal; got {fixed}.")
        return _with_trials(steered(Setting(fixed, Variant.PLAIN)), Trials((), 0))
    key = jax.random.fold_in(jax.random.key(0) if key is None else as_key(key), _TAG)
    if is_traced((key, draft_plan(steered(Setting(1.0, Variant.PLAIN)), n_rep=2))):
        raise TypeError("tilted makes trial runs from the host. Under jit or vmap, pass strength.")
    by_committor = dataclasses.replace(given, level=log_committor, z_max=POLICY.training.z_max)
    n_runs = as_count("n_runs", n_runs, least=4)
    return _with_trials(*best_of_trials(key, given, by_committor, steered, n_runs))


def tiltable(problem: Problem) -> Problem | None:
    """The problem with an equivalent step that can be steered, if there is one."""
    if isinstance(problem.step, JumpStep):
        return problem
    step = as_gaussian(problem.step, Chain(problem, {}).point_like.state)
    return None if step is None else dataclasses.replace(problem, step=step)


def steered_by(
    problem: Problem,
    log_committor: Callable[[State], ArrayLike],
    setting: Setting,
    log_p: float = _UNKNOWN_LOG_P,
) -> Problem:
    """`problem` is from `tiltable`. All of its tilts share their compiled code."""
    strength, variant = setting
    numbers = (max(log_p, _UNKNOWN_LOG_P), 1.0 if variant is Variant.PLAIN else POLICY.tilting.kept)
    parts: Any = (
        log_committor,
        np.asarray(strength) if isinstance(strength, float) else strength,
        *map(np.asarray, (*numbers, variant is Variant.COARSE)),
    )
    guide = Guide(*parts)
    if isinstance(problem.step, JumpStep):
        timed = np.asarray(Chain(problem, {}).reads_clock)
        guide = JumpGuide(*(*parts, problem.in_a, problem.in_b, timed))
    return dataclasses.replace(problem, level=guide, z_max=Z_MAX_TILTED)


def _parts(source: Any, log_committor: Any) -> tuple[Problem, Any]:
    """The problem with its own level, and its committor."""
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
    return plain_problem(problem), log_committor


def plain_problem(problem: Problem) -> Problem:
    """Without what a subclass adds, so that its parts can be replaced."""
    return Problem(**{f.name: getattr(problem, f.name) for f in dataclasses.fields(Problem)})


def _with_trials(problem: Problem, trials: Trials) -> TiltedProblem:
    return TiltedProblem(trials=trials, **vars(problem))
