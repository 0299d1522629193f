"""A plain chain and its exits from A, as a worker makes them. See `questions/exits.py`."""

import dataclasses
import pickle

from jams.remote.packing import packed
from jams.remote.segments import BETWEEN, IN_A, IN_B, Model
from jams.remote.server import Session
from jams.remote.streams import Mark


@dataclasses.dataclass
class PlainChain:
    """It starts from x0 whenever its place is B."""

    address: int
    n_kept: int
    n_exits: int  # Negative while it forgets its start.
    legs_alone: bool
    legs_left_out: bool
    one_cycle: bool = False
    state: bytes = b""
    place: int = IN_B
    mark: Mark | None = None
    in_leg: bool = False
    age: int = 0
    n_arrivals: int = 0
    n_steps: int = 0
    waited: float = 0.0
    cycle: float = 0.0
    kept: list[tuple[bytes, bool, float]] = dataclasses.field(default_factory=list)


def advance(session: Session, old: PlainChain) -> PlainChain:
    """Advance the chain until it has its exits, or is stuck, or the worker's time is up."""
    model: Model = session.model
    assert model.duration is not None
    chain = dataclasses.replace(old, kept=list(old.kept))
    stream, is_new = session.stream(chain.address, chain.mark), chain.mark is None
    state = pickle.loads(chain.state) if chain.state else None
    if is_new and chain.state:
        chain.place = model.place(state)
        if chain.place == IN_A:
            raise ValueError("starts must be states just after leaving A, but one is in A.")
    while chain.n_exits < chain.n_kept and chain.age <= model.max_path_length:
        restarts, was_in_a = chain.place == IN_B, chain.place == IN_A
        session.before_step(state)
        if restarts:
            state, chain.in_leg = model.start(stream.rng), True
        else:
            spent = 0.0 if chain.legs_left_out and chain.in_leg else float(model.duration(state))
            state, chain.n_steps = model.moved(stream.rng, state), chain.n_steps + 1
            chain.cycle += spent
            chain.waited += spent if was_in_a and chain.n_exits >= 0 else 0.0
        place = model.place(state)
        leaves = was_in_a and place != IN_A
        chain.in_leg &= not leaves
        chain.n_arrivals += place == IN_B and not (chain.legs_left_out and chain.in_leg)
        chain.age = chain.age + (not restarts) if place == chain.place else 0
        if counts := leaves or _counts(chain, place, restarts, is_new):
            if chain.n_exits >= 0:
                data = b"" if chain.legs_alone else packed(state, session.is_plain)
                chain.kept.append((data, was_in_a, chain.cycle))
            chain.n_exits, chain.cycle = chain.n_exits + 1, 0.0
        chain.place = IN_B if counts and chain.legs_alone and place == BETWEEN else place
        is_new = False
        if session.is_up():
            break
    chain.state, chain.mark = packed(state, session.is_plain), stream.mark()
    return chain


def _counts(chain: PlainChain, place: int, restarts: bool, is_new: bool) -> bool:
    """Whether a start, or the end of a first leg, counts as an exit."""
    if chain.legs_alone:
        return place == IN_B
    if chain.legs_left_out:
        return restarts and (chain.one_cycle or (is_new and place != IN_A))
    return restarts and place != IN_A


def place_of_x0(session: Session, _: None) -> int:
    return session.model.place(session.model.x0)
