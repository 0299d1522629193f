"""`jams.learn_level`: the options, the progress, and what is said when training goes wrong."""

import dataclasses
import math
import time
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jams.analysis.tables import from_log
from jams.common.arguments import as_count, as_key
from jams.common.rows import rows
from jams.engine import MAX_PATH_LENGTH, Place, Plan, draft_plan
from jams.learning.learned import LearnedLevel
from jams.learning.network import Features, Network, untrained
from jams.learning.rounds import GENERATIONS, Z_MAX, Learner, Round, default_optimizer, starts_of
from jams.problem import Problem
from jams.questions.exits import Asked, in_one_row, one_of, sample_exits
from jams.workers.progress import Progress

CUT_SHORT = "Training was interrupted, and this is the level of its last whole round."
_DIVERGED = "Pass an optimizer with a lower learning rate, such as optax.adam(1e-3)."

# Sets the training runs apart from those of `jams.run`, even if it is given the same key.
_TAG = int.from_bytes(b"lern")

_CHAINS, _EXITS = 64, 16


def learn_level(
    key: PRNGKeyArray,
    problem: Problem,
    *,
    features: Features | None = None,
    network: Network | None = None,
    optimizer: Any = None,
    n_rounds: int = 12,
    n_rep: int = 100,
    n_runs: int = 32,
    n_states: int = 4096,
    max_path_length: int = MAX_PATH_LENGTH,
    progress: bool | None = None,
) -> LearnedLevel:
    """Learn a reaction coordinate close to the committor, starting from the problem's own.

    Each round runs AMS with the level so far, makes short trials from the
    states that it visits, and trains a network on them. Estimate afterwards
    with `learned.problem`: that is unbiased however the training went.

    Args:
        key: A JAX random key.
        problem: Its level must be good enough for some run to reach B. If x0 is in A, as for
            `transition_time`, training starts from the states in which the chain leaves A.
        features: `x -> array`, the network's input. Default: every number in the state.
        network: `features -> scalar`, with its parameters as arrays in an
            `equinox.Module` or a `jax.tree_util.Partial`. Its input is
            standardized and its output is scaled. Default: a small perceptron.
        optimizer: An Optax optimizer, for 1,500 updates a round. Default: Adam,
            with a rate that falls from 0.01.
        n_rounds: The number of rounds.
        n_rep: Replicas in each AMS run.
        n_runs: AMS runs in a round.
        n_states: New training states in a round. Each takes 1,024 steps.
        max_path_length: As in `jams.run`.
        progress: Whether to show a bar. Default: on a terminal or in a notebook.

    Raises:
        ValueError: If a run fails, none reaches B at first, or the first round diverges.
            After that, a divergence or Ctrl-C returns the last good level with a warning.
    """
    began = time.monotonic()
    plan = draft_plan(problem, n_rep=n_rep, max_path_length=max_path_length)
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((key, plan))):
        raise TypeError("learn_level drives training from the host; call it outside jit and vmap.")
    n_rounds = as_count("n_rounds", n_rounds)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be such as optax.adam(1e-3); got {optimizer!r}.")
    first_key, *keys = jax.random.split(jax.random.fold_in(as_key(key), _TAG), n_rounds + 1)
    learner = Learner(
        _starting_outside_a(jax.random.fold_in(first_key, _TAG), problem, plan),
        plan,
        untrained(first_key, plan.chain.point_like.state, features, network),
        default_optimizer(n_rounds) if optimizer is None else optimizer,
        n_runs=as_count("n_runs", n_runs),
        generation=as_count("n_states", n_states, least=GENERATIONS) // GENERATIONS,
        # What a user's optimizer closes over may have changed since it was last compiled.
        optimizer_stamp=None if optimizer is None else object(),
    )

    history: list[Round] = []
    level, trouble = learner.level, None
    with Progress(show=progress) as line:
        for round_key in keys:
            line.label = f"round {len(history) + 1}/{n_rounds}"
            try:
                last = learner.one_round(round_key)
            except KeyboardInterrupt:
                if not history:
                    raise
                trouble = CUT_SHORT
                break
            if _has_diverged(last, [*history, last]):
                if not history:
                    raise ValueError(f"Training diverged in its first round. {_DIVERGED}")
                trouble = f"Training diverged; this is round {len(history)}'s level. {_DIVERGED}"
                break
            level, history = learner.level, [*history, last]
            text = f"p = {from_log(last.log_p)}, network {from_log(last.predicted_log_p)}"
            line.say(text, len(history) / n_rounds)

    found = tuple(filter(None, [trouble, _doubt(history)]))
    for warning in found:
        warnings.warn(warning, stacklevel=2)
    return LearnedLevel(
        problem=dataclasses.replace(problem, level=level, z_max=Z_MAX),
        history=dict(zip(Round._fields, np.array(history).T, strict=True)),
        n_steps=int(sum(r.n_steps for r in history)),
        seconds=time.monotonic() - began,
        warnings=found,
        _examples=rows(learner.visited, slice(16)),
        _given=problem,
    )


def _starting_outside_a(key: PRNGKeyArray, problem: Problem, plan: Plan) -> Problem:
    """A problem for `transition_time` starts in A. Its paths to B start where A is left."""
    if np.mean(starts_of(plan.chain, key)[1] == Place.IN_A) <= 0.5:
        return problem
    asked = Asked(plan, key, plan.chain.scalar("dt", lambda x: 1.0), steps_per_key=2**19 // _CHAINS)
    exits = sample_exits(asked, range(_CHAINS), _EXITS)
    return dataclasses.replace(problem, x0=one_of(in_one_row(exits.states)))


def _has_diverged(last: Round, history: list[Round]) -> bool:
    log_p = max(r.log_p for r in history)
    return not (math.isfinite(last.loss) and abs(last.predicted_log_p - log_p) < 20 - log_p)


def _doubt(history: list[Round]) -> str | None:
    last, log_p = history[-1], max(r.log_p for r in history[-3:])
    if last.log_p == -math.inf:
        return (
            "No run of the last round reached B, so the level is probably poor. "
            "Raise n_rep or n_rounds, or pass features that tell the way to B."
        )
    # A few runs, with their heavy tail, are themselves often off by a factor of 10.
    if abs(last.predicted_log_p - log_p) > 3 - log_p / 10:
        return (
            f"The network gives p = {from_log(last.predicted_log_p)} and AMS {from_log(log_p)}, "
            "so training has not converged. Raise n_rounds, or pass better features or a "
            "larger network. Estimates with this level are still unbiased."
        )
    return None
