"""A level from paths that are turned round, for large states with inertia.

A way down from the barrier, with its velocities reversed, is a way up. A classifier learns to tell
the basin's states from those at each time before a crossing. By Bayes's rule, its odds for a time
are proportional to the chance of crossing after that time, and their sum to that of crossing soon.
No value is learned from another, so errors do not pile up as they do in `refining.py`.
"""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jams.common.rows import n_rows, rows
from jams.compiler import stamp
from jams.dynamics import thermal
from jams.engine import Place, make_plan
from jams.learning import shooting
from jams.learning.fitting import descend, parameters
from jams.learning.learned import LearnedLevel
from jams.learning.narrowing import narrowed, outside_b
from jams.learning.network import LogCommittor, Perceptron, drawn, untrained
from jams.learning.refining import log_q_of
from jams.learning.surveying import spread_out
from jams.learning.teaching import Teacher, Tell
from jams.learning.walking import Stepper, Walkers
from jams.remote import levels

_CROSSINGS, _TIMES, _WIDTH = 10_000, 36, 128
_DESCENT = 6  # In the friction's times. After that, a path has the basin's energy again.
_UPDATES, _BATCH, _PIECES, _BASIN = 8000, 512, 16, 0.25
_CHECKING_LOOKS = 400


class Reverser(Teacher):
    """Its exploration is the shooting, and its ensemble serves only to check the runs."""

    _crossings: shooting.Crossings | None = None

    @property
    def imbalance(self) -> float:
        return math.nan if self._crossings is None else math.inf

    def explore(self, tell: Tell) -> None:
        step, stepper, hot = self.problem.step, self.stepper, list[Stepper]()
        stride, walkers, basin = max(1, round(thermal.memory_of(step) / 32)), self.starts, []
        for _ in range(2):
            looks = shooting.watched(stepper, walkers, stride, lambda _: tell("the basin"))
            walkers = outside_b(rows(looks, -1), self.starts)
            basin.append(looks._replace(state=None))
        features, place = (np.concatenate([x[i] for x in basin]) for i in (1, 4))
        late = (np.arange(len(place))[:, None] >= len(place) // 4) & (place != Place.IN_B)
        self._basin, self._places, self.ensemble.starts = features[late], place[late], walkers

        def at(factor: float) -> Stepper:
            problem = dataclasses.replace(self.problem, step=thermal.heated(step, factor))
            hot.append(Stepper(stepper.rng, make_plan(problem, n_rep=100), self._encode))
            return hot[-1]

        seeds = shooting.transits(at, walkers, stride, tell)
        stepper.n_steps += sum(x.n_steps for x in hot)
        self._dynamics = shooting.Reversible(step, self.plan.chain.point_like.state, stepper)
        if seeds and late.any():
            self._crossings = shooting.shoot(self._dynamics, seeds, stride, _CROSSINGS, tell)

    def teach(self, tell: Tell, hurry: Callable[[], bool]) -> LearnedLevel:
        features, times, top = self._ways_up(tell)
        level, loss = self._classifier(features, times, tell)
        # It is a log committor only up to a constant. This one makes it about right on the barrier.
        offset = math.log(0.5) - float(np.median(log_q_of(level, top)))
        level = eqx.tree_at(lambda x: x.network.biases[-1], level, replace_fn=lambda b: b + offset)
        self.ensemble.guide = functools.partial(log_q_of, level)
        spread_out(self.ensemble, lambda text: tell(f"checking, {text}"), _CHECKING_LOOKS)
        problem = dataclasses.replace(self.problem, level=level, z_max=math.inf)
        in_basin = log_q_of(level, self._basin[:: len(self._basin) // 20_000 + 1])
        places = self._places[:: len(self._basin) // 20_000 + 1]
        row = {"log_p": self.ensemble.log_p, "predicted_log_p": np.median(in_basin), "loss": loss}
        return LearnedLevel(
            problem=narrowed(problem, in_basin, places),
            history={
                k: np.array([x], float)
                for k, x in (row | {"n_steps": self.stepper.n_steps}).items()
            },
            n_steps=int(self.stepper.n_steps),
            seconds=time.monotonic() - self._began,
            warnings=(),
            _examples=rows(self.ensemble.starts.state, slice(16)),
            _given=self.problem,
        )

    def _ways_up(self, tell: Tell) -> tuple[NDArray, NDArray, NDArray]:
        """Features along them, each one's span of time counted from 1, and features at the top."""
        assert self._crossings is not None
        (states, leg), stepper, turned = self._crossings, self.stepper, self._dynamics.turned
        span = math.ceil((_DESCENT * thermal.memory_of(self.problem.step) + 2 * leg) / _TIMES)
        order, features, times, top = (
            stepper.rng.permutation(n_rows(states)),
            [],
            [],
            [],
        )
        batches = order[: len(order) - len(order) % stepper.size].reshape(-1, stepper.size)

        def followed(walkers: Walkers, n_spans: int, through_a: bool) -> list[Walkers]:
            looks = [stepper.walked(walkers, int(stepper.rng.integers(span)), through_a)]
            while len(looks) < n_spans:
                looks.append(stepper.walked(looks[-1], span, through_a))
            return looks

        for i, batch in enumerate(batches):
            tell(f"{i * stepper.size:,} of {batches.size:,} ways up")
            down = followed(stepper.at(rows(states, batch)), _TIMES, True)
            start = stepper.at(turned(rows(states, batch)))
            on = followed(start, math.ceil(leg / span), False)
            up = [stepper.at(turned(x.state)) for x in reversed(down)]
            valid = [down[-1].place != Place.IN_B] * len(up) + [on[-1].place != Place.IN_A] * len(
                on
            )
            for label, (walkers, kept) in enumerate(zip([*up, *on], valid, strict=True), 1):
                features.append(walkers.features[kept])
                times.append(np.full(kept.sum(), label, np.int32))
            top.append(start.features)
        return np.concatenate(features), np.concatenate(times), np.concatenate(top)

    def _classifier(
        self, features: NDArray, times: NDArray, tell: Tell
    ) -> tuple[LogCommittor, float]:
        rng, n_up, like = self.stepper.rng, len(times), self.plan.chain.point_like.state
        network = drawn(rng, features.shape[1], _WIDTH, _WIDTH, int(times.max()))
        spread = np.hypot(features.std(axis=0), self._basin.std(axis=0)) / math.sqrt(2)
        level = dataclasses.replace(
            untrained(None, like, self._features, network),
            centre=jnp.asarray(self._basin.mean(axis=0, dtype=float), float),
            spread=jnp.asarray(np.where(spread > 1e-5 * np.abs(features).max(axis=0), spread, 1)),
        )
        labels = np.concatenate([times, np.zeros(len(self._basin), np.int32)])
        examples = jax.device_put((np.concatenate([features, self._basin]), labels))
        state, shape, form = (
            _optimizer().init(parameters(level)),
            (_UPDATES // _PIECES, _BATCH),
            stamp(level, like),
        )
        for i in range(_PIECES):
            tell(f"fitting, {i / _PIECES:.0%}")
            of_basin = n_up + rng.integers(len(self._basin), size=shape)
            batches = np.where(rng.random(shape) < _BASIN, of_basin, rng.integers(n_up, size=shape))
            level, state, loss = descend(
                _cross_entropy, _optimizer(), level, state, examples, batches.astype(np.int32), form
            )
            loss.block_until_ready()
        return level, float(loss)


def _cross_entropy(level: LogCommittor, before: Any, example: Any) -> tuple[Array, Array]:
    """Class 0 is the basin, and the network gives the others' log odds against it."""
    network, (features, label) = level.network, example
    assert isinstance(network, Perceptron)
    standard = (features - level.centre) / level.spread
    odds = jnp.pad(levels.outputs(jnp, network.weights, network.biases, standard), (1, 0))
    loss = jax.nn.logsumexp(odds) - jnp.where(jnp.arange(len(odds)) == label, odds, 0).sum()
    return loss, loss


@functools.cache
def _optimizer() -> Any:
    import optax  # Here, since few programs need it and it slows `import jams`.

    return optax.adamw(optax.cosine_decay_schedule(3e-3, _UPDATES, alpha=0.01), weight_decay=0.1)
