"""A level from a classifier, which distinguishes the basin from the paths to the barrier.

There is a class for each time before a crossing. By Bayes's rule, its odds are proportional to the
probability of crossing after that time, and their sum is proportional to that of crossing soon. No
value is learned from another learned value, so errors do not accumulate as they do in `refiner.py`.

Plain chains can reveal odds only up to the number of their states. Beyond that, any state that
slightly resembles a path to the barrier is taken for one. So the basin's rare states come from a
weighted ensemble. They are oversampled by a known factor, for which the odds are then corrected.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jams.common.rows import concatenate
from jams.learning.losses import descend, parameters
from jams.learning.network import LogCommittor, Perceptron, drawn
from jams.learning.refiner import log_q_of
from jams.learning.stepper import Stepper
from jams.policy import POLICY
from jams.remote import levels

_TUNED = POLICY.classifying
_PIECES = 16  # The pieces of a fit, between which progress is shown.


class WaysUp(NamedTuple):
    features: NDArray
    times: NDArray  # Spans of time, counted from 1.
    top: NDArray  # Features on the barrier.


class Sample(NamedTuple):
    """A sample of the basin at equilibrium. Its weights add up to 1."""

    features: NDArray
    weight: NDArray


class Classifier:
    def __init__(self, stepper: Stepper, ways: WaysUp, basin: NDArray, n_updates: int) -> None:
        self._stepper, self._rng, self._ways = stepper, stepper.rng, ways
        self._n_updates = n_updates
        self.samples, self.loss = [Sample(basin, np.full(len(basin), 1 / len(basin)))], math.nan
        network = drawn(
            self._rng, basin.shape[1], _TUNED.width, _TUNED.width, int(ways.times.max())
        )
        spread = np.hypot(ways.features.std(axis=0), basin.std(axis=0)) / math.sqrt(2)
        # A feature that is 0 except for rounding must not be magnified, since rounding differs
        # between machines.
        sizes = np.abs(ways.features).max(axis=0)
        varies = spread > np.maximum(1e-5 * sizes, 1e-7 * sizes.max())
        self._odds = self.level = dataclasses.replace(
            stepper.blank(None),
            network=network,
            centre=jnp.asarray(basin.mean(axis=0, dtype=float), float),
            spread=jnp.asarray(np.where(varies, spread, 1), float),
        )

    def fit(self, tell: Callable[[str], None]) -> None:
        """Fit the network to all `samples`, starting from where the last fit ended."""
        ways, basin, rng = self._ways, concatenate(self.samples), self._rng
        features, n_up = np.concatenate([ways.features, basin.features]), len(ways.times)
        chances, log_excess = basin.weight, np.zeros(len(features))
        if len(self.samples) > 1:
            chances, log_excess = _evened(self.samples, log_q_of(self.level, features), n_up)
        labels = np.concatenate([ways.times, np.zeros(len(chances), np.int32)])
        examples = jax.device_put((features, labels, log_excess.astype(features.dtype)))
        odds, shape = self._odds, (self._n_updates // _PIECES, _TUNED.batch)
        optimizer, form = _optimizer(self._n_updates), self._stepper.stamp(odds)
        state = optimizer.init(parameters(odds))
        for i in range(_PIECES):
            tell(f"fitting, {i / _PIECES:.0%}")
            batches = rng.integers(n_up, size=shape, dtype=np.int32)
            of_basin = rng.random(shape) < _TUNED.basin_share
            batches[of_basin] = n_up + rng.choice(len(chances), of_basin.sum(), p=chances)
            odds, state, loss = descend(
                _cross_entropy, optimizer, odds, state, examples, batches, form
            )
            self.loss = float(loss)
        # The odds give a log committor up to a constant. This one is about right on the barrier.
        offset = math.log(0.5) - float(np.median(log_q_of(odds, ways.top)))
        self._odds = odds
        self.level = eqx.tree_at(
            lambda x: x.network.biases[-1], odds, replace_fn=lambda b: b + offset
        )


def _evened(samples: list[Sample], level: NDArray, n_up: int) -> tuple[NDArray, NDArray]:
    """Sampling probabilities for the basin's states that give each band of the level a fair share.

    Also returns, for all states, the logarithm of the factor by which their band is then
    oversampled.
    """
    own = level[n_up:]
    edges = np.linspace(np.median(own[: len(samples[0].weight)]), own.max(), _TUNED.n_bands)[:-1]
    edges = edges[np.histogram(own, [*edges, np.inf])[0] >= _TUNED.least_states]
    band, n = np.searchsorted(edges, level), len(edges) + 1
    parts = np.split(band[n_up:], np.cumsum([len(x.weight) for x in samples])[:-1])
    # In each band, a sample counts by the effective number of its states there.
    counts = np.array(
        [
            np.bincount(b, x.weight, n) ** 2 / np.maximum(np.bincount(b, x.weight**2, n), 1e-300)
            for b, x in zip(parts, samples, strict=True)
        ]
    )
    trust = counts / counts.sum(axis=0).clip(1e-9)
    weight = np.concatenate(
        [x.weight * t[b] for b, x, t in zip(parts, samples, trust, strict=True)]
    )
    mass = np.bincount(band[n_up:], weight, n).clip(1e-300)
    excess = _TUNED.common_share + (1 - _TUNED.common_share) / (n * mass)
    chances = weight * excess[band[n_up:]]
    return chances / chances.sum(), np.log(excess / chances.sum())[band]


def _cross_entropy(level: LogCommittor, before: Any, example: Any) -> tuple[Array, Array]:
    """Class 0 is the basin, and the network gives the others' log odds against it."""
    network, (features, label, log_excess) = level.network, example
    assert isinstance(network, Perceptron)
    standard = (features - level.centre) / level.spread
    odds = jnp.pad(levels.outputs(jnp, network.weights, network.biases, standard), (1, 0))
    odds += jnp.where(jnp.arange(len(odds)) == 0, log_excess, 0)
    loss = jax.nn.logsumexp(odds) - jnp.where(jnp.arange(len(odds)) == label, odds, 0).sum()
    return loss, loss


@functools.cache
def _optimizer(n_updates: int) -> Any:
    import optax  # Imported here, since few programs need it and it would slow `import jams`.

    rate = optax.cosine_decay_schedule(_TUNED.learning_rate, n_updates, alpha=0.01)
    return optax.adamw(rate, weight_decay=_TUNED.weight_decay)
