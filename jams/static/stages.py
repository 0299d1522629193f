"""The Markov chain of stages. Its probability of B before A is that of a score above the threshold.

Within a stage, a move preserves the normal distribution conditioned on the stage's floor. So the
probability of passing each test is a conditional probability, and their product is p.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jams.engine import GaussianStep, Resting, Stages
from jams.static.pilot import SHARE, Pilot
from jams.static.scores import Score

_RESTING, _FAILED = 0, -1
_ROWS = 32  # The table of stages is padded, so that another pilot seldom compiles again.


class Sample(NamedTuple):
    normals: Float[Array, " size"]
    score: Float[Array, ""]
    stage: Int[Array, ""]  # The number of tests that it has passed.
    moves: Int[Array, ""]  # Those left before its next test, or one of the two marks above.


class Move(GaussianStep):
    """A step is one evaluation of the score."""

    score: Score
    table: Float[Array, "4 stages"]  # Floor, threshold, size of a move, and its pull toward 0.
    n_moves: Int[Array, ""]  # Before each test but the first, whose samples are independent.
    pilot: Pilot = eqx.field(static=True)

    def noise_like(self, x: Sample) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(x.normals.shape, x.normals.dtype)

    def apply(self, x: Sample, normals: Array) -> Sample:
        floor, threshold, size, pull = (row.at[x.stage].get(mode="clip") for row in self.table)
        proposed = x.normals + (size * normals - pull * x.normals)
        score = self.score(proposed, x.moves > _RESTING)
        accepted = ~(score <= floor)  # A NaN gets into the state, and fails the run.
        score = jnp.where(accepted, score, x.score)
        tested = x.moves == 1
        passed = tested & (score > threshold)
        moves = jnp.where(passed, self.n_moves, jnp.where(tested, _FAILED, x.moves - 1))
        stage = x.stage + passed.astype(jnp.int32)
        return Sample(jnp.where(accepted, proposed, x.normals), score, stage, moves)


class _SparingMove(Move, Resting):
    def at_rest(self, x: Sample) -> Sample:
        return x._replace(moves=jnp.int32(_RESTING))


class _Stage(Stages):
    def __call__(self, x: Sample) -> Array:
        return x.stage


def chain_of(score: Score, pilot: Pilot, n_moves: int) -> dict[str, Any]:
    """The arguments of its `Problem`."""
    thresholds, size = np.array(pilot.thresholds), np.array(pilot.move_sizes)
    size[0] = 1
    pull = size**2 / (1 + np.sqrt(1 - size**2))
    table = np.stack([np.append(-np.inf, thresholds[:-1]), thresholds, size, pull])
    padded = jnp.asarray(np.pad(table, ((0, 0), (0, -len(size) % _ROWS)), "edge"), float)
    return {
        "step": (_SparingMove if score.on_host else Move)(score, padded, jnp.int32(n_moves), pilot),
        "x0": Sample(jnp.zeros(score.inputs.size), jnp.zeros(()), jnp.int32(0), jnp.int32(1)),
        "level": _Stage(1 - SHARE),
        "in_a": _has_failed,
        "in_b": Partial(_has_passed, np.asarray(len(size), np.int32)),
    }


def _has_failed(x: Sample) -> Array:
    return x.moves == _FAILED


def _has_passed(n_stages: Array, x: Sample) -> Array:
    return x.stage == n_stages
