"""States on the barrier, for Langevin dynamics with inertia, without knowing where it is.

Plain chains are heated until a few cross. Aimless shooting (Peters and Trout, 2006) then carries
their paths to the true temperature: draw new velocities at a point, follow both directions of time,
and keep the point if they end in different sets. The next point lies a little along that path.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jams.common.rows import concatenate, n_rows, rows
from jams.common.types import Tell
from jams.engine import Place
from jams.learning.stepper import Stepper, Walkers
from jams.policy.learning import Shooting
from jams.problem import State
from jams.remote.dispatcher import StepError


def watched(
    stepper: Stepper, walkers: Walkers, stride: int, tuned: Shooting, tell: Tell, heat: float = 1.0
) -> Walkers:
    """Plain chains at each look, on a first axis. They end early once enough have crossed."""
    looks, n_crossed, is_cold = list[Walkers](), 0, heat == 1
    n_looks = tuned.basin_looks if is_cold else tuned.heated_looks
    while len(looks) < n_looks and n_crossed < tuned.most_seeds:
        walkers = stepper.walked(walkers, stride, True, heat=heat, with_features=is_cold)
        looks.append(walkers)
        n_crossed = np.sum(walkers.place == Place.IN_B)
        heated = f"at {heat:.2g} times the temperature, {n_crossed} have crossed"
        tell("the basin" if is_cold else heated)
    return jax.tree.map(lambda *x: np.stack(x), *looks)


def transits(
    stepper: Stepper, basin: Walkers, stride: int, tuned: Shooting, tell: Tell
) -> list[State]:
    """The states of some transitions, each from its last observation in A to its first in B.

    The temperature is raised no more than necessary, since heat opens ways that the cold chain
    never takes.
    """
    found, factor = list[State](), 1.0
    while len(found) < tuned.n_seeds and factor < tuned.hottest:
        factor *= tuned.warmer if len(found) > 2 else tuned.hotter
        try:
            looks = watched(stepper, basin, stride, tuned, tell, factor)
        except (ValueError, StepError):  # The time step is too long for this temperature.
            break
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
    stepper: Stepper, seeds: list[State], stride: int, tuned: Shooting, tell: Tell
) -> Crossings | None:
    """Find crossings, perhaps fewer than are wanted.

    Each chain has two lanes, one for each direction of time.
    """
    rng, n = stepper.rng, tuned.n_crossings
    n_chains, lengths = stepper.size // 2, np.array([n_rows(x) for x in seeds])
    pool, firsts = concatenate(seeds), np.cumsum(lengths) - lengths
    typical = max(float(np.median(lengths)), 1.0)
    n_looks = max(1, round(typical / tuned.points_per_path))  # From one point to the next.

    def from_seeds() -> State:
        which = rng.integers(len(seeds), size=n_chains)
        return rows(pool, firsts[which] + rng.integers(lengths[which]))

    def shots(points: State, wanted: np.ndarray | None = None) -> State:
        forward = stepper.shaken(points, wanted)
        return concatenate([forward, stepper.turned(forward, wanted)])

    started = shots(from_seeds())
    lanes, nearby, kept = stepper.at(started), started, started
    age, n_kept, duration = np.zeros(n_chains, int), np.zeros(n_chains, int), np.zeros(2 * n_chains)
    found, legs, n_shots = [], list[float](), 0
    while len(legs) < n and n_shots < tuned.most_shots * (n + tuned.cooling * n_chains):
        duration += lanes.place == Place.BETWEEN
        lanes, age = stepper.walked(lanes, n_looks * stride, False, with_features=False), age + 1
        nearby = _where(np.tile(age == 1, 2), lanes.state, nearby)
        forward, backward = lanes.place.reshape(2, -1)
        ended = (forward != Place.BETWEEN) & (backward != Place.BETWEEN)
        crossed, over = (
            ended & (forward != backward),
            ended | (age * n_looks > tuned.longest_shot * typical),
        )
        toward_a = np.flatnonzero(
            np.tile(crossed & (n_kept >= tuned.cooling), 2) & (lanes.place == Place.IN_A)
        )
        found.append(rows(started, toward_a))
        legs += [*duration[toward_a]]
        kept, n_kept = _where(np.tile(crossed, 2), nearby, kept), n_kept + crossed
        if over.any():
            side = np.arange(n_chains) + n_chains * rng.integers(2, size=n_chains)
            again = np.tile(over, 2)
            fresh = shots(_where(n_kept > 0, rows(kept, side), from_seeds()), over)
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
