"""States on the barrier, for Langevin dynamics with inertia, without knowing where it is.

Plain chains are heated until a few cross. Aimless shooting (Peters and Trout, 2006) then carries
their paths to the true temperature: draw new velocities at a point, follow both directions of time,
and keep the point if they end in different sets. The next point lies a little along that path.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from jams.common.rows import concatenate, n_rows, rows
from jams.common.types import Tell
from jams.compiler import reusable, trace
from jams.dynamics import thermal
from jams.dynamics.shared import Step
from jams.engine import Place
from jams.learning.walking import Stepper, Walkers
from jams.policy import POLICY
from jams.problem import State

_TUNED = POLICY.shooting


class Reversible:
    """`thermal.turned` and `thermal.shaken` for a stepper's walkers."""

    def __init__(self, step: Step, like: State, stepper: Stepper) -> None:
        self.stepper = stepper
        self._turned = trace(Partial(thermal.turned, step), like)
        self._shaken = trace(Partial(thermal.shaken, step), like, like[1])

    def turned(self, states: State) -> State:
        return jax.device_get(_each(self._turned, states))

    def shaken(self, states: State) -> State:
        normals = jax.tree.map(
            lambda x: self.stepper.rng.normal(size=x.shape).astype(x.dtype), states[1]
        )
        return jax.device_get(_each(self._shaken, states, normals))


def watched(stepper: Stepper, walkers: Walkers, stride: int, tell: Tell) -> Walkers:
    """Plain chains at each look, on a first axis. They end early once enough have crossed."""
    looks: list[Walkers] = []
    while len(looks) < _TUNED.n_looks and np.sum(walkers.place == Place.IN_B) < 2 * _TUNED.n_seeds:
        looks.append(walkers := stepper.walked(walkers, stride, True))
        tell(f"{np.sum(walkers.place == Place.IN_B)} have crossed")
    return jax.tree.map(lambda *x: np.stack(x), *(looks or [walkers]))


def transits(
    at: Callable[[float], Stepper], basin: Walkers, stride: int, tell: Tell
) -> list[State]:
    """The states of some transitions, each between its last look in A and its first in B.

    `at` gives the stepper for a factor of the temperature. It is raised no more than it must be,
    since heat opens ways that the cold chain never takes.
    """

    def told(factor: float, text: str) -> None:
        tell(f"at {factor:.2g} times the temperature, {text}")

    found, factor = list[State](), 1.0
    while len(found) < _TUNED.n_seeds and factor < _TUNED.hottest:
        factor *= _TUNED.warmer if len(found) > 2 else _TUNED.hotter
        looks = watched(at(factor), basin, stride, functools.partial(told, factor))
        for i in np.flatnonzero(looks.place[-1] == Place.IN_B):
            place = looks.place[:, i]
            first = np.flatnonzero(place == Place.IN_A).max(initial=-1) + 1
            if first < (end := np.argmax(place == Place.IN_B)):
                found.append(rows(looks.state, (slice(first, end), i)))
    return found


class Crossings(NamedTuple):
    states: State  # Each moves toward A.
    leg: float  # The mean steps from there to A.


def shoot(
    dynamics: Reversible, seeds: list[State], stride: int, n: int, tell: Tell
) -> Crossings | None:
    """`n` crossings, or as many as the budget gives. Each chain has two lanes, one for each way."""
    stepper, rng = dynamics.stepper, dynamics.stepper.rng
    n_chains, lengths = stepper.size // 2, np.array([n_rows(x) for x in seeds])
    pool, firsts = concatenate(seeds), np.cumsum(lengths) - lengths
    typical = max(float(np.median(lengths)), 1.0)
    n_looks = max(1, round(typical / _TUNED.points_per_path))  # From one point to the next.

    def from_seeds() -> State:
        which = rng.integers(len(seeds), size=n_chains)
        return rows(pool, firsts[which] + rng.integers(lengths[which]))

    def shots(points: State) -> State:
        forward = dynamics.shaken(points)
        return concatenate([forward, dynamics.turned(forward)])

    started = shots(from_seeds())
    lanes, nearby, kept = stepper.at(started), started, started
    age, n_kept, duration = np.zeros(n_chains, int), np.zeros(n_chains, int), np.zeros(2 * n_chains)
    found, legs, n_shots = [], list[float](), 0
    while len(legs) < n and n_shots < _TUNED.most_shots * (n + _TUNED.cooling * n_chains):
        duration += lanes.place == Place.BETWEEN
        lanes, age = stepper.walked(lanes, n_looks * stride, False), age + 1
        nearby = _where(np.tile(age == 1, 2), lanes.state, nearby)
        forward, backward = lanes.place.reshape(2, -1)
        ended = (forward != Place.BETWEEN) & (backward != Place.BETWEEN)
        crossed, over = (
            ended & (forward != backward),
            ended | (age * n_looks > _TUNED.longest_shot * typical),
        )
        toward_a = np.flatnonzero(
            np.tile(crossed & (n_kept >= _TUNED.cooling), 2) & (lanes.place == Place.IN_A)
        )
        found.append(rows(started, toward_a))
        legs += [*duration[toward_a]]
        kept, n_kept = _where(np.tile(crossed, 2), nearby, kept), n_kept + crossed
        if over.any():
            side = np.arange(n_chains) + n_chains * rng.integers(2, size=n_chains)
            again = np.tile(over, 2)
            fresh = shots(_where(n_kept > 0, rows(kept, side), from_seeds()))
            started, age, duration = _where(again, fresh, started), age * ~over, duration * ~again
            place = np.where(again, Place.BETWEEN, lanes.place)
            lanes = lanes._replace(state=_where(again, fresh, lanes.state), place=place)
            n_shots += over.sum()
        tell(f"{n_kept.sum():,} of {n_shots:,} shots have crossed")
    if len(legs) < stepper.size:
        return None
    return Crossings(concatenate(found), float(np.mean(legs)) * n_looks * stride)


def _where(which: np.ndarray, these: Any, others: Any) -> Any:
    def pick(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.where(which.reshape(-1, *[1] * (x.ndim - 1)), x, y)

    return jax.tree.map(pick, these, others)


@reusable
def _each(function: Callable[..., Any], *arguments: Any) -> Any:
    return jax.vmap(function)(*arguments)
