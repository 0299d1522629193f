"""The first stage of a transition time, for an external problem. Its exits are packed states."""

import dataclasses
import pickle
from typing import Any, ClassVar

import numpy as np

from jams.backends.simulator import Simulator
from jams.common.progress import Pace, Progress
from jams.engine import Place, noise
from jams.questions.departures import FirstStage
from jams.questions.exits import Counting, ExitRequest, Exits, Stopped, refuse_failures
from jams.remote import packing
from jams.remote.chains import PlainChain, advance, place_of_x0
from jams.store.checkpoints import PREFIX, load_checkpoint, path_of, save_checkpoint
from jams.studies.stop_conditions import Timer


@dataclasses.dataclass(frozen=True)
class ExternalStage(FirstStage):
    """`starts` is a list of states."""

    simulator: Simulator
    file: ClassVar[str] = f"{PREFIX}departures.zip"  # Only a checkpoint may hold a pickle.

    @property
    def _state_like(self) -> Any:
        return np.empty((), object)

    def _starts_in_a(self) -> bool:
        self.simulator.dispatcher.begin(place_of_x0, lambda _: self.problem.x0)
        return self.simulator.dispatcher.each([None])[0] == Place.IN_A

    def _sampled(self, asked: ExitRequest, numbers: range, n_exits: int) -> Exits:
        n_skipped = 0 if asked.counting == Counting.ALONE else -(-n_exits // 2)
        return self._simulated(
            asked, numbers, [_new(asked, i, n_exits, n_skipped) for i in numbers]
        )

    def _followed(self, asked: ExitRequest) -> Exits:
        states = [packing.packed(state) for state in self.starts or ()]
        chains = [
            dataclasses.replace(_new(asked, i, 1, 0), state=state, one_cycle=True)
            for i, state in enumerate(states)
        ]
        found = self._simulated(asked, range(len(chains)), chains)
        return found._replace(states=np.array(states, object)[:, None])

    def _simulated(self, asked: ExitRequest, numbers: range, chains: list[PlainChain]) -> Exits:
        dispatcher, store, timer, pace = self.simulator.dispatcher, asked.store, Timer(), Pace()
        first, wanted = chains[0].n_exits, len(chains) * (chains[0].n_kept - chains[0].n_exits)
        name = f"exits-{asked.counting.name.lower()}-{numbers[0]}-{numbers[-1]}"
        if store and (found := load_checkpoint(store, path_of(store, name), np.empty(0, object))):
            chains = [*map(_restored, found[1])]
        dispatcher.begin(advance, lambda x: x.state and self.simulator.unpacked(x.state))
        arrived: Any = list(enumerate(chains))
        with Progress("first legs" if asked.counting == Counting.ALONE else "exits") as line:
            while True:
                for i, chain in arrived:
                    refuse_failures(asked.plan, np.array([chain.place]), np.array([chain.age]))
                    chains[i] = chain
                    if chain.n_exits < chain.n_kept:
                        dispatcher.add(i, chain)
                made = sum(chain.n_exits - first for chain in chains)
                text = pace.text(sum(chain.n_steps for chain in chains), made / wanted)
                line.say(f"{made:,}/{wanted:,}{text}", made / wanted)
                reason = (
                    any(chain.n_steps for chain in chains) and asked.stop and asked.stop.reason()
                )
                if store and (reason or not dispatcher.n_jobs or timer.is_due()):
                    stored = np.array([*map(_stored, chains)], object)
                    save_checkpoint(store, path_of(store, name), stored)
                if reason:
                    raise Stopped(reason)
                if not dispatcher.n_jobs:
                    return _as_exits(chains)
                dispatcher.send()
                arrived = dispatcher.receive(0.2)


def _new(asked: ExitRequest, number: int, n_kept: int, n_skipped: int) -> PlainChain:
    """Its address lies above those of runs and of the checks."""
    first, second = map(int, noise.words_of(asked.key))
    address = (2 + number) << 96 | first << 32 | second
    modes = (asked.counting == kind for kind in (Counting.ALONE, Counting.LEFT_OUT))
    return PlainChain(address, n_kept, -n_skipped, *modes)  # type: ignore[arg-type]


def _stored(chain: PlainChain) -> bytes:
    return pickle.dumps(vars(chain))


def _restored(data: bytes) -> PlainChain:
    return PlainChain(**pickle.loads(data))


def _as_exits(chains: list[PlainChain]) -> Exits:
    states, from_a, cycles = (
        np.array([[exit[i] for exit in chain.kept] for chain in chains], dtype)
        for i, dtype in enumerate((object, bool, float))
    )
    wait = np.array([chain.waited / chain.n_kept for chain in chains])
    n_arrivals, n_steps = np.array([(chain.n_arrivals, chain.n_steps) for chain in chains]).T
    return Exits(states, from_a, cycles, wait, n_arrivals, n_steps.astype(float))
