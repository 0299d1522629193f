"""`jams.learn_level`: the options, the progress, and what is said when training goes wrong."""

import dataclasses
import math
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jams.analysis.summary import summarize_one
from jams.analysis.tables import from_log
from jams.backends.choice import can_be_traced
from jams.common.arguments import as_count, as_key
from jams.common.progress import Progress
from jams.common.rows import n_rows, rows
from jams.engine import MAX_PATH_LENGTH, Place, draft_plan, is_traced
from jams.learning.ensemble_trainer import EnsembleTrainer
from jams.learning.learned import LearnedLevel
from jams.learning.molecular import default_features
from jams.learning.network import Features, Network
from jams.learning.refiner import Round
from jams.learning.stepper import Stepper, Walkers
from jams.learning.steppers import stepper_for
from jams.policy import POLICY
from jams.problem import Problem
from jams.sampling import run

CUT_SHORT = "Training was interrupted, and this is the level of its last whole round."
_DIVERGED = "Pass an optimizer with a lower learning rate, such as optax.adam(1e-3)."

# Gives the training other noise than the runs of `jams.run` have, even with the same key.
_TAG = int.from_bytes(b"lern")
_TUNED = POLICY.training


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
    n_states: int | None = None,
    max_path_length: int = MAX_PATH_LENGTH,
    executor: Any = None,
    n_workers: int | None = None,
    progress: bool | None = None,
) -> LearnedLevel:
    """Learn a reaction coordinate close to the committor.

    A weighted ensemble explores the ways to B. Each round then makes short simulations from its
    states, and trains a network on them. Afterwards, estimate p with `learned.problem`. That
    estimate is unbiased however well or badly the training went.

    Args:
        key: A JAX random key.
        problem: The problem, whose own level may be poor. If x0 is in A, as for `transition_time`,
            training starts from the states in which the chain leaves A.
        features: `x -> array`, the network's input. Default: every number in the state; an external
            problem with atoms has those of `jams.estimate_time`.
        network: `features -> scalar`, with its parameters as arrays in an `equinox.Module` or a
            `jax.tree_util.Partial`. Its input is standardized and its output is scaled. Default: a
            small perceptron, which is the only one for an external problem.
        optimizer: An Optax optimizer, for 1,200 updates at the start and in each round. Default:
            Adam, with a learning rate that decays from 0.01.
        n_rounds: The number of rounds.
        n_rep: Replicas in each of the AMS runs that check the level at the end.
        n_runs: The number of those runs.
        n_states: New training states in a round. Each takes 1,024 steps. Default: 4,096, or 512 for
            an external problem.
        max_path_length: As in `jams.run`.
        executor: For an external problem, as in `jams.run`.
        n_workers: For an external problem, as in `jams.run`.
        progress: Whether to show a progress line. Default: on a terminal or in a notebook.

    Raises:
        ValueError: If B is not found, the first round diverges, or a run fails. After that, a
            divergence or Ctrl-C returns the last good level with a warning.
    """
    workers = {"executor": executor, "n_workers": n_workers}
    if can_be_traced(problem):
        if any(x is not None for x in workers.values()):
            raise TypeError("executor and n_workers are for an external problem; leave them out.")
        plan = draft_plan(problem, n_rep=n_rep, max_path_length=max_path_length)
    else:
        n_rep, plan = as_count("n_rep", n_rep, least=2), None
        features = default_features(problem) if features is None else features
    if is_traced((key, plan)):
        raise TypeError("learn_level drives training from the host; call it outside jit and vmap.")
    n_rounds, n_runs = as_count("n_rounds", n_rounds), as_count("n_runs", n_runs)
    n_states = None if n_states is None else as_count("n_states", n_states, least=8)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be such as optax.adam(1e-3); got {optimizer!r}.")
    exit_key, key, check_key = jax.random.split(jax.random.fold_in(as_key(key), _TAG), 3)
    stepper = stepper_for(problem, features, max_path_length, **workers).seeded(key)
    if not len(stepper.seen):
        raise ValueError(
            "The state holds no numbers, or too many. Pass a function as features that returns a "
            "few numbers for a state."
        )
    n_states = n_states or (None if plan is None else _TUNED.states_by_hand)
    with Progress("exploring", show=progress) as line, stepper:
        starts = stepper.at(stepper.first_states())
        if in_a := np.mean(starts.place == Place.IN_A) > 0.5:
            starts = _exits(exit_key, stepper)
        trainer = EnsembleTrainer(stepper, False, starts, network, optimizer, n_states)
        _explore(trainer, line)
        learned, trouble = _trained(trainer, n_rounds, line)
        if trouble is None:
            line.label = "checking"
            sizes: Any = {"n_rep": n_rep, "n_runs": n_runs, "max_path_length": max_path_length}
            try:
                checked = dataclasses.replace(learned.problem, x0=stepper.one_of(starts.state))
                runs = run(check_key, checked if in_a else learned.problem, **sizes | workers)
                trouble = _doubt(learned, summarize_one(runs).log_mean)
            except KeyboardInterrupt:
                trouble = CUT_SHORT
    if trouble is not None:
        warnings.warn(trouble, stacklevel=2)
    return dataclasses.replace(learned, warnings=() if trouble is None else (trouble,))


def _exits(key: PRNGKeyArray, stepper: Stepper) -> Walkers:
    """A problem for `transition_time` starts in A. Its paths to B start where A is left."""
    exits = stepper.exits(key, _TUNED.exit_chains, _TUNED.n_exits)
    return stepper.at(rows(exits, stepper.rng.integers(n_rows(exits), size=stepper.size)))


def _explore(trainer: EnsembleTrainer, line: Progress) -> None:
    if (trainer.starts.place != Place.BETWEEN).all():
        raise ValueError(
            "Every start is in A or B, so no level is needed. "
            "Check x0, in_a and in_b, or use jams.direct_mc."
        )
    trainer.explore(line.say)
    if trainer.survey is None:
        raise ValueError(
            "The exploration did not reach B, so there is nothing to learn from. Check that B can "
            "be reached. Then start from a better level, pass features that measure the progress "
            "toward B, or learn on an easier version of the problem."
        )


def _trained(
    trainer: EnsembleTrainer, n_rounds: int, line: Progress
) -> tuple[LearnedLevel, str | None]:
    """The level from the last good round, and the reason if the training ended early."""
    learned = None
    for i in range(n_rounds):
        line.label = f"round {i + 1}/{n_rounds}"
        try:
            last = trainer.refiner.one_round()
        except KeyboardInterrupt:
            if learned is None:
                raise
            return learned, CUT_SHORT
        if _has_diverged(last):
            if learned is None:
                raise ValueError(f"Training diverged in its first round. {_DIVERGED}")
            return learned, f"Training diverged; this is round {i}'s level. {_DIVERGED}"
        learned = trainer.learned()
        text = f"p = {from_log(last.log_p)}, network {from_log(last.predicted_log_p)}"
        line.say(text, (i + 1) / n_rounds)
    assert learned is not None
    return learned, None


def _has_diverged(last: Round) -> bool:
    off = abs(last.predicted_log_p - last.log_p)
    return not (math.isfinite(last.loss) and off < _TUNED.diverged - last.log_p)


def _doubt(learned: LearnedLevel, log_p_by_ams: float) -> str | None:
    if log_p_by_ams == -math.inf:
        return (
            "No run with the learned level reached B, so it is probably poor. "
            "Raise n_rep or n_rounds, or pass features that tell the way to B."
        )
    predicted = float(learned.history["predicted_log_p"][-1])
    log_p = max(log_p_by_ams, float(learned.history["log_p"][-1]))
    if abs(predicted - log_p) > _TUNED.tolerance - _TUNED.tolerance_share * log_p:
        return (
            f"The network gives p = {from_log(predicted)} and simulation {from_log(log_p)}, "
            "so training has not converged. Raise n_rounds, or pass better features or a "
            "larger network. Estimates with this level are still unbiased."
        )
    return None
