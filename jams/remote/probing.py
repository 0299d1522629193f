"""Before any work: whether two copies of a state part ways, and where their noise comes from."""

import hashlib
import os
import pickle
import platform
import time
from typing import Any, NamedTuple

import numpy as np

from jams.remote.packing import is_plain, packed
from jams.remote.serving import Session
from jams.remote.stretches import BETWEEN, Model, number_of

_STEPS, _SECONDS, _FIRST = 2000, 5.0, 2**64  # No run has an address from there on.


class Findings(NamedTuple):
    parts: bool
    must_part: bool  # As where a program is given a seed, which it may ignore.
    n_steps: int
    draws: bool  # Whether a step takes numbers from its `rng`, or from the global generators.
    uses_globals: bool
    repeats: bool  # Whether the same seed gives the same states.
    trace: bytes  # A digest of those states.
    is_plain: bool
    shapes: list[tuple[int, ...]]  # Of the observables' values.
    process: Any


def probe(session: Session, start: bytes) -> Findings:
    model: Model = session.model
    stream = session.stream(_FIRST)
    state = pickle.loads(start) if start else model.start(stream.rng)
    uses_globals, first = stream.mark()[3] is not None, packed(state)
    number_of(model.level(state))
    folds = [fold.init(state) for fold in model.folds]
    plain, began = is_plain((state, folds)), time.monotonic()

    def stepped(data: bytes, address: int) -> tuple[bytes, bool, bool]:
        stream, state = session.stream(address), pickle.loads(data)
        fresh = stream.mark()
        session.before_step(state)
        state = model.moved(stream.rng, state)
        mark = stream.mark()
        return packed(state), mark[:3] != fresh[:3], mark[3] is not None

    here, parts, draws, repeats, trace, n = first, False, False, True, hashlib.blake2b(), 0
    while n < _STEPS and not (n and time.monotonic() > began + _SECONDS):
        n += 1
        (one, own, shared), other = stepped(here, _FIRST + 2 * n), stepped(here, _FIRST + 2 * n + 1)
        draws, uses_globals = draws or own or shared, uses_globals or shared
        if parts := one != other[0]:
            repeats = stepped(here, _FIRST + 2 * n)[0] == one
            trace.update(one + other[0])
            break
        ended = model.place(pickle.loads(one)) != BETWEEN
        here = first if ended and model.place(pickle.loads(first)) == BETWEEN else one
    state = pickle.loads(one)
    plain &= is_plain(state)
    shapes = [
        np.shape(f.value(f.update(s, state), state))
        for f, s in zip(model.folds, folds, strict=True)
    ]
    must_part = getattr(state, "always_differs", False) is True
    process = platform.node(), os.getpid()
    return Findings(
        parts, must_part, n, draws, uses_globals, repeats, trace.digest(), plain, shapes, process
    )
