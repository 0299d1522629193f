"""Pickles the user's functions and states, without ever copying a random generator.

Every copy of a generator gives the same numbers, so workers or replicas that held one would share
their noise. NumPy's and Python's global generators are pickled by name, and any other is refused.
"""

import contextvars
import functools
import io
import marshal
import pickle
import random
import sys
import threading
import types
import uuid
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cloudpickle

from jams.common.types import PlainState
from jams.remote.sources import Variable, differing
from jams.remote.streams import GENERATORS, global_generators

_CACHE = type(functools.cache(abs))

# The classes that the model in use has brought along by value, as from a notebook, by name.
classes: contextvars.ContextVar[dict[str, type]] = contextvars.ContextVar("classes")
_idle: dict[bytes, list[Any]] = {}
_lock, _KEPT = threading.Lock(), 4


class Parcel(NamedTuple):
    """An object for workers to keep. Its `data` may be left out for one that has it."""

    name: bytes
    data: bytes | None
    variables: Sequence[Variable] = ()  # What it needs of the modules that a worker imports.


class Unknown(NamedTuple):
    """A worker's answer if it needs the data."""


class Stale(NamedTuple):
    """A worker's answer if its modules are not the driver's."""

    parcel: bytes
    variables: list[Variable]


class _Pickler(cloudpickle.Pickler):
    def __init__(self, what: str | None, known: dict[str, type]) -> None:
        self.file, self.what, self.known = io.BytesIO(), what, known
        self.seen: dict[str, type] = {}
        self.is_plain = True  # Whether Python's own pickle would do as well.
        super().__init__(self.file)

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, type) and _is_local(obj):
            self.is_plain, name = False, f"{obj.__module__}.{obj.__qualname__}"
            if self.known.get(name) is obj:
                return _known_class, (name,)
            self.seen[name] = obj
        elif isinstance(obj, GENERATORS) and self.what is not None:
            self.is_plain = False
            return self._generator(obj)
        elif isinstance(obj, types.CodeType):  # With its file's name, for tracebacks.
            self.is_plain = False
            return marshal.loads, (marshal.dumps(obj),)
        elif isinstance(obj, _CACHE) and _is_local(obj):
            return _cached, (obj.__wrapped__, obj.cache_parameters())
        elif isinstance(obj, getattr(sys.modules.get("jax.core"), "Tracer", ())):
            raise TypeError(TRACED)
        found = super().reducer_override(obj)
        self.is_plain &= found is NotImplemented
        return found

    def _generator(self, generator: Any) -> Any:
        for i, own in enumerate(global_generators()):
            if generator is own:
                return _global_generator, (i,)
        if isinstance(generator, random.SystemRandom):
            return random.SystemRandom, ()
        raise ValueError(
            f"{self.what} holds a {type(generator).__name__} of its own. Every copy of it would "
            "give the same numbers, so replicas and workers would share their noise. Take it out, "
            "and draw from the rng that step is given."
        )


TRACED = (
    "An external problem cannot be used under jit, vmap or grad: workers run it as plain Python, "
    "which JAX cannot trace. Call it outside of them, or write the step in JAX."
)


def parcel_of(value: Any, what: str | None) -> tuple[Parcel, dict[str, type]]:
    """Also returns its classes. `what` names it in errors; without that, it may hold generators."""
    pickler = _dumped(value, what, {})
    pickler.dump(seen := dict(pickler.seen))
    return Parcel(uuid.uuid4().bytes, pickler.file.getvalue()), seen


def borrowed(parcel: Parcel, *, checked: bool) -> tuple[Any, dict[str, type]] | Unknown | Stale:
    """This worker's copy. Threads that work side by side each get one. Give it back afterwards."""
    with _lock:
        if copies := _idle.get(parcel.name):
            return copies.pop()
    if parcel.data is None:
        return Unknown()
    if checked and (others := differing(parcel.variables)):
        return Stale(parcel.name, others)
    unpickler = pickle.Unpickler(io.BytesIO(parcel.data))
    return unpickler.load(), unpickler.load()


def give_back(parcel: Parcel, copy: Any) -> None:
    with _lock:
        _idle[parcel.name] = [*_idle.pop(parcel.name, []), copy]
        while len(_idle) > _KEPT:
            del _idle[next(iter(_idle))]


def packed(state: PlainState, plain: bool = False) -> bytes:
    """With `plain`, Python's own pickle is tried first, which is ten times as quick."""
    if plain:
        try:
            data = pickle.dumps(state, pickle.HIGHEST_PROTOCOL)
            if b"random" not in data:  # Otherwise it may hold a generator.
                return data
        except (pickle.PicklingError, AttributeError, TypeError):
            pass
    return _dumped(state, "The state", classes.get({})).file.getvalue()


def is_plain(state: PlainState) -> bool:
    return _dumped(state, "The state", classes.get({})).is_plain


def unpacked(data: bytes, known: dict[str, type]) -> Any:
    token = classes.set(known)
    try:
        return pickle.loads(data)
    finally:
        classes.reset(token)


def _dumped(value: Any, what: str | None, known: dict[str, type]) -> _Pickler:
    pickler = _Pickler(what, known)
    try:
        pickler.dump(value)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        if TRACED in str(error):
            raise
        raise TypeError(
            f"{what or 'The problem'} cannot be pickled for the workers: {error}. Keep such an "
            "object out of it, and make it in a function under @functools.cache."
        ) from error
    return pickler


def _is_local(obj: Any) -> bool:
    """Whether a worker could not import it by its name."""
    by_value = ("__main__", *cloudpickle.list_registry_pickle_by_value())
    found: Any = sys.modules.get(module := getattr(obj, "__module__", ""))
    for part in getattr(obj, "__qualname__", "").split("."):
        found = getattr(found, part, None)
    return module != "builtins" and (module in by_value or found is not obj)


def _known_class(name: str) -> type:
    return classes.get()[name]


def _global_generator(i: int) -> Any:
    return global_generators()[i]


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
