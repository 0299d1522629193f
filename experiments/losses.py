"""Which loss learns the committor? Three candidates, on the bi-channel model from the abscissa.

Each gets eight rounds and about the same number of steps. The error is that of
log q against quadrature, on states that AMS visits when its level is exact.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jams
from experiments import quadrature, tables
from experiments.learning import MODELS, with_exact_level
from jams.engine import Run, make_plan
from jams.learning import rounds
from jams.learning.exploring import Slots, explore, in_slots, visit
from jams.learning.fitting import descend
from jams.learning.network import LogCommittor, untrained

_ROUNDS, _FLOOR = 8, -25
SEEDS = (0, 1)


def outcome_loss(level: LogCommittor, before: Any, example: Any) -> tuple[jax.Array, jax.Array]:
    """Its mean pull is zero where q is the mean outcome, although most outcomes are 0."""
    log_q = level.of_features(example[0])
    # Without the floor, it sinks without end where no outcome is above 0.
    ratio = jnp.minimum(example[1] * jnp.exp(-jnp.maximum(log_q, _FLOOR)), 1e3)
    pull = jax.lax.stop_gradient(ratio - (log_q > _FLOOR))
    return -pull * log_q, pull**2


def with_lineage(runs: Run, slot: Slots) -> Any:
    label, n_born = in_slots(runs.replicas.label, slot), runs.records.n_replicas
    return visit(runs, slot), *jnp.broadcast_arrays(label, n_born, runs.propagating)


class OutcomeLearner(rounds.Learner):
    """A state's outcome is the weight of its descendants in B, over its own weight."""

    def one_round(self, key: jax.Array) -> rounds.Round:
        plan = dataclasses.replace(self.current_plan(), record=jams.Record(paths=1, genealogy=9999))
        n_runs, rng = 4 * self.n_runs, np.random.default_rng(np.asarray(jax.random.key_data(key)))
        result, looks = jax.device_get(explore(plan, key, n_runs, 96, with_lineage))
        seen, label, n_born, sweeping = looks
        log_p = jams.summarize(result).log_mean
        if not self.trained:
            self.imitate_own_level(rng, seen, log_p)
        outcome = np.zeros(len(label), np.float32)
        for run in np.flatnonzero(result.p > 0):
            mine, parent = slice(run, None, n_runs), result.genealogy.parent[run]
            finals = result.genealogy.final[run][result.paths.in_b[run]]
            for ancestor in finals:
                # Its line left each ancestor when a child was born, which must be after the visit.
                left_at = np.full(len(parent), -1)
                left_at[ancestor] = len(parent)
                while parent[ancestor] >= 0:
                    left_at[parent[ancestor]], ancestor = ancestor, parent[ancestor]
                outcome[mine] += left_at[label[mine]] >= n_born[mine]
            outcome[mine] *= (
                plan.n_rep / len(finals) * result.p[run] / np.exp(seen.log_weight[mine])
            )
        batches = rng.choice(np.flatnonzero(sweeping), (rounds.UPDATES, rounds.BATCH))
        self.level, self.optimizer_state, loss = descend(
            outcome_loss,
            self.optimizer,
            self.level,
            self.optimizer_state,
            (seen.state, outcome),
            jnp.asarray(batches),
            self.stamp,
        )
        return rounds.Round(log_p, math.nan, float(loss), result.n_steps.sum(dtype=float))


def main() -> None:
    model, exact = MODELS[0], quadrature.bichannel(8.67)
    ideal = make_plan(with_exact_level(model, exact), n_rep=100)
    states = np.asarray(explore(ideal, jax.random.key(0), 64, 64)[1].state)
    log_q, upper = np.log(exact.committor(states)), states[:, 1] > 0.5
    problem = model.problem("abscissa")
    plan = make_plan(problem, n_rep=100)
    candidates: dict[str, tuple[type[rounds.Learner], float]] = {
        "regression on AMS's outcomes": (OutcomeLearner, 0),
        "the relation over one step": (rounds.Learner, 0),
        "the relation up to τ": (rounds.Learner, 1),
    }
    tables.header("loss", "steps", "error, y ≤ 0.5", "error, y > 0.5")
    for name, (kind, reach) in candidates.items():
        errors, n_steps = [], 0.0
        for seed in SEEDS:
            first, *keys = jax.random.split(jax.random.key(seed), 1 + _ROUNDS)
            level = untrained(first, problem.x0, None, None)
            learner = kind(
                problem, plan, level, rounds.default_optimizer(_ROUNDS), 32, 512, float(reach)
            )
            n_steps += sum(learner.one_round(key).n_steps for key in keys) / len(SEEDS)
            error = np.asarray(jax.vmap(learner.level)(states)) - log_q
            errors.append([np.mean(error[part] ** 2) ** 0.5 for part in (~upper, upper)])
        cells = (", ".join(f"{x:.2f}" for x in part) for part in zip(*errors, strict=True))
        tables.row(name, f"{n_steps:.0e}", *cells)


if __name__ == "__main__":
    main()
