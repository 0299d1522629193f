"""What learning asks of a worker: plain steps, short trials, and other velocities.

Work that may take long comes back unfinished when the worker's time is up. It carries its noise
along, so it goes on as if it had not been cut.
"""

import dataclasses
import pickle
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jams.remote.levels import PlainLevel, trial_outcome
from jams.remote.packing import packed
from jams.remote.segments import BETWEEN, IN_A, IN_B, Model, number_of
from jams.remote.server import Session
from jams.remote.streams import Mark

# A walk: the state, or none for x0, and its noise's address; the steps to take, whether it goes on
# through A, the factor of the temperature and whether features are wanted; and, if it was cut, its
# mark, its steps in A and all its steps.
Walk = tuple[bytes, int, int, bool, float, bool, Mark | None, int, int]
# Its outcome: the state, the mark if it was cut, features, level, place and those two counts.
Walked = tuple[bytes, Mark | None, bytes, float, int, int, int]


def walk(session: Session, item: Walk) -> Walked:
    if (heat := item[4]) == 1:
        return _walk(session, item)
    with session.model.step.heated(heat):
        return _walk(session, item)


def _walk(session: Session, item: Walk) -> Walked:
    model: Model = session.model
    data, address, n_steps, through_a, _, with_features, mark, n_in_a, n_taken = item
    stream, first = session.stream(address, mark), n_taken
    state = pickle.loads(data) if data else model.start(stream.rng)
    place = BETWEEN if through_a and n_steps else model.place(state)  # One in B is given no steps.
    while n_taken < n_steps and (place == BETWEEN or (place == IN_A and through_a)):
        if n_taken > first and session.heartbeat > session.deadline:
            return packed(state, session.is_plain), stream.mark(), b"", 0.0, place, n_in_a, n_taken
        session.before_step(state)
        state, n_taken = model.moved(stream.rng, state), n_taken + 1
        place = model.place(state)
        n_in_a += place == IN_A and through_a
    if place == IN_A and not through_a:
        n_in_a = n_steps + 1 - n_taken
    features = _features(model, state).tobytes() if with_features else b""
    level = number_of(model.level(state))
    return packed(state, session.is_plain), None, features, level, place, n_in_a, n_taken


def turn(session: Session, data: bytes) -> bytes:
    return packed(session.model.step.turned(pickle.loads(data)), session.is_plain)


def shake(session: Session, item: tuple[bytes, int]) -> bytes:
    state = session.model.step.shaken(session.stream(item[1]).rng, pickle.loads(item[0]))
    return packed(state, session.is_plain)


@dataclasses.dataclass
class Lanes:
    """Chains of trials; see `learning/short_trials.py`. They share calls of the network."""

    starts: list[bytes]
    address: int
    level: PlainLevel  # Only its arithmetic is used.
    n_steps: int
    reach: float
    leak: float
    near_misses: tuple[float, float] | None  # The threshold and the slope.
    time: int = 0
    mark: Mark | None = None
    states: list[bytes] = dataclasses.field(default_factory=list)
    # The end that each lane has kept so far: the state, and its features, log q and place.
    kept: list[bytes] = dataclasses.field(default_factory=list)
    found: dict[str, NDArray] = dataclasses.field(default_factory=dict)


def try_out(session: Session, old: Lanes) -> Lanes:
    model: Model = session.model
    stream, n = session.stream(old.address, old.mark), len(old.starts)
    states = [*map(pickle.loads, old.states or old.starts)]
    found = dict(old.found or _begun(model, old.level, states))
    lanes = dataclasses.replace(old, kept=list(old.kept or old.starts), found=found)
    while lanes.time < lanes.n_steps and (lanes.time == old.time or not session.is_up()):
        for i, state in enumerate(states):
            session.before_step(state)
            states[i] = model.moved(stream.rng, state)
        lanes.time += 1
        uniform, lot = stream.rng.random((2, n))
        place = np.array([*map(model.place, states)])
        place[(place == IN_A) & (lot >= lanes.leak)] = BETWEEN
        features = np.array([_features(model, state) for state in states])
        log_q = _log_q(model, lanes, states, features, place)
        is_last, ended = lanes.time == lanes.n_steps, place != BETWEEN
        moved = np.abs(log_q - found["start_log_q"]) >= lanes.reach
        over = ended | moved | is_last
        with np.errstate(invalid="ignore"):
            found["log_total"], keep = trial_outcome(np, found["log_total"], over, log_q, uniform)
        found["n_trials"] = found["n_trials"] + over
        found["end"] = np.where(keep[:, None], features, found["end"])
        found["log_q"] = np.where(keep, log_q, found["log_q"])
        found["ended"], found["last"] = np.where(keep, ended, found["ended"]), features
        found["last_ended"] = ended
        for i in np.flatnonzero(keep).tolist():
            lanes.kept[i] = packed(states[i], session.is_plain)
        for i in () if is_last else np.flatnonzero(over).tolist():
            states[i] = pickle.loads(lanes.starts[i])
    lanes.states, lanes.mark = [packed(x, session.is_plain) for x in states], stream.mark()
    return lanes


def _begun(model: Model, level: PlainLevel, states: list[Any]) -> dict[str, NDArray]:
    features, n = np.array([_features(model, state) for state in states]), len(states)
    log_q = level.of_features(features)
    return {
        **dict.fromkeys(("start", "end"), features),
        **dict.fromkeys(("start_log_q", "log_q"), log_q),
        "ended": np.zeros(n, bool),
        "log_total": np.full(n, -np.inf),
        "n_trials": np.zeros(n, int),
    }


def _log_q(
    model: Model, lanes: Lanes, states: list[Any], features: NDArray, place: NDArray
) -> NDArray:
    log_q = np.where(place == IN_B, 0.0, -np.inf)
    log_q[place == BETWEEN] = lanes.level.of_features(features[place == BETWEEN])
    if lanes.near_misses is not None:
        threshold, slope = lanes.near_misses
        for i in np.flatnonzero(place == IN_A):
            log_q[i] = min(slope * (number_of(model.level(states[i])) - threshold), 0)
    return log_q


def _features(model: Model, state: Any) -> NDArray:
    assert model.features is not None
    return model.features(state)
