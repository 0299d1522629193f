"""Seeds the `rng`, and NumPy's and Python's global generators, from a replica's address.

A replica may be sent to a worker several times at one address. It then carries the generators'
states along, so its path does not depend on where it was paused.
"""

import hashlib
import random
import secrets
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

from jams.common.types import PlainState

GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_UNUSED = 624  # The position of a Mersenne twister that has just been seeded.


# Where a stream stands: its address, the rng's state, the generators that it has spawned, and the
# global generators' states if they were used.
Mark = tuple[int, Any, int, Any]


def global_generators() -> tuple[np.random.RandomState, random.Random]:
    return np.random.random.__self__, random.random.__self__  # type: ignore[attr-defined]


class _Seed(ISpawnableSeedSequence):
    """It does what `SeedSequence` does in a fifth of the time."""

    def __init__(self, address: int, n_spawned: int = 0) -> None:
        self.address, self.n_spawned = address, n_spawned
        self.bits = hashlib.blake2b(address.to_bytes(16)).digest()

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        return np.frombuffer(self.bits, dtype, n_words).copy()

    def spawn(self, n_children: int) -> Any:
        first, self.n_spawned = self.n_spawned, self.n_spawned + n_children
        keys = range(first, self.n_spawned)
        return [np.random.SeedSequence(self.address, spawn_key=(i,)) for i in keys]


class Tripwire:
    """Detects in two microseconds whether the global generators were used.

    Seeding them takes sixty.
    """

    def __init__(self) -> None:
        seed = secrets.randbits(128)
        words = np.frombuffer(seed.to_bytes(16), np.uint32)
        np.random.seed(words)
        random.seed(seed)
        self._twins = np.random.RandomState(words), random.Random(seed)

    def is_tripped(self) -> bool:
        ours, theirs = self._twins
        return np.random.random() != ours.random() or random.random() != theirs.random()


class Stream:
    """With `shared`, it takes over the global generators too."""

    def __init__(self, address: int, mark: Mark | None, shared: bool) -> None:
        self._carried: Any
        own, n_spawned, self._carried = mark[1:] if mark and mark[0] == address else (None, 0, None)
        self._seed, self._shared = _Seed(address, n_spawned), shared
        self._bits = np.random.PCG64(self._seed)  # type: ignore[arg-type]
        self.rng = np.random.Generator(self._bits)
        if own is not None:
            self._bits.state = own
        if shared:
            self._take_over(self._carried)

    def mark(self) -> Mark:
        return self._seed.address, self._bits.state, self._seed.n_spawned, self._global_states()

    def _take_over(self, states: PlainState) -> None:
        if states is not None:
            np.random.set_state(states[0])
            random.setstate(states[1])
        else:
            np.random.seed(np.frombuffer(self._seed.bits, np.uint32, 4, 32))
            random.seed(int.from_bytes(self._seed.bits[48:]))

    def _global_states(self) -> Any:
        if not self._shared:
            return self._carried
        ours, theirs = np.random.get_state(legacy=False), random.getstate()
        return None if _is_fresh(ours, theirs) else (ours, theirs)


def _is_fresh(ours: Any, theirs: Any) -> bool:
    """Seeding from several words sets the first of a twister's own to 2**31."""
    state = ours["state"]
    first, place = state["key"][0] if "key" in state else 0, state.get("pos")
    return (first, place, theirs[1][0], theirs[1][-1]) == (2**31, _UNUSED) * 2
