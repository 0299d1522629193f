"""What a model takes from modules that a worker imports by itself.

A worker's copy of such a module comes from its file. The driver's may differ: a variable has been
set since it was imported, or the file has been edited. So each worker compares what the model uses.
"""

import contextlib
import functools
import importlib
import sys
import threading
import types
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import cloudpickle

from jams.remote.fingerprints import fingerprint, held, is_installed, names_in

_registering = threading.Lock()
_NOT_MODELS = {"jams", "jax", "jaxlib", "numpy", "scipy", *sys.stdlib_module_names}


class Variable(NamedTuple):
    module: str
    name: str
    digest: str
    travels: bool  # Whether sending the user's modules by value takes it along.


def variables_used(model: Any) -> list[Variable]:
    """Those of the user's modules that its code names, and the numbers of installed ones."""
    search = _Search()
    search.follow([model], travels=True)
    imported = [
        name
        for name in search.names & sys.modules.keys()
        if _is_imported(name) and not is_installed(name)
    ]
    search.follow([sys.modules[name] for name in imported], travels=False)  # Within a function.
    return sorted(search.found.values())


class _Search:
    """Any name in the model's code may be that of a variable in any module that it reaches."""

    def __init__(self) -> None:
        self.found: dict[tuple[str, str], Variable] = {}
        self.names: set[str] = set()
        self._modules: set[str] = set()
        self._seen: dict[int, Any] = {}

    def follow(self, waiting: list[Any], *, travels: bool) -> None:
        while waiting:
            while waiting:
                waiting += self._visit(waiting.pop())
            for module in filter(_is_imported, self._modules):
                waiting += self._new_variables(module, travels)

    def _visit(self, value: Any) -> list[Any]:
        if id(value) in self._seen:
            return []
        self._seen[id(value)] = value
        if isinstance(value, types.FunctionType) and _is_a_model(value.__module__):
            self.names.update(names_in(value.__code__))
        if isinstance(value, types.FunctionType | type):
            self.names.add(value.__qualname__.partition(".")[0])
            self._modules.add(value.__module__)
        elif isinstance(value, types.ModuleType):
            self._modules.add(value.__name__)
        return _parts(value)

    def _new_variables(self, module: str, travels: bool) -> Iterator[Any]:
        variables, is_own = vars(sys.modules[module]), not is_installed(module)
        for name in self.names & variables.keys():
            value = variables[name]
            wanted = is_own or (isinstance(value, int | float) and name[0] != "_")
            if wanted and name[:2] != "__" and (module, name) not in self.found:
                self.found[module, name] = Variable(
                    module, name, _digest(value), travels and is_own
                )
                yield value


def differing(variables: Sequence[Variable]) -> list[Variable]:
    """The variables that this process lacks, or has with another value."""

    def is_same(variable: Variable) -> bool:
        try:
            value = getattr(importlib.import_module(variable.module), variable.name)
        except (Exception, SystemExit):  # An edited file may fail in any way.
            return False
        return _digest(value) == variable.digest

    return [variable for variable in variables if not is_same(variable)]


@contextlib.contextmanager
def by_value(variables: list[Variable]) -> Iterator[None]:
    """Within it, cloudpickle takes along what it needs of their modules."""
    with _registering, contextlib.ExitStack() as stack:
        wanted = {x.module for x in variables if x.travels}
        for name in wanted - {*cloudpickle.list_registry_pickle_by_value()}:
            cloudpickle.register_pickle_by_value(module := sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def _parts(value: Any) -> list[Any]:
    if isinstance(value, dict):
        return [*value.values()]
    if isinstance(value, tuple | list | set | frozenset):
        return [*value, type(value)]
    if isinstance(value, types.FunctionType):
        own = [*map(held, value.__closure__ or ()), value.__defaults__, value.__kwdefaults__]
        if not _is_imported(value.__module__) and not is_installed(value.__module__):
            own += [value.__globals__.get(name) for name in names_in(value.__code__)]
        return own
    if isinstance(value, type):
        return [] if is_installed(value.__module__) else [*value.__bases__, *vars(value).values()]
    if isinstance(value, types.ModuleType):
        return []
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property | staticmethod | classmethod):
        return [value.fget if isinstance(value, property) else value.__func__]
    attributes = getattr(value, "__dict__", None)
    return [type(value), *attributes.values()] if type(attributes) is dict else []


def _digest(value: Any) -> str:
    """What a function names has digests of its own."""
    if isinstance(value, types.FunctionType):
        cells = tuple(map(held, value.__closure__ or ()))
        value = (value.__code__, value.__defaults__, value.__kwdefaults__, cells)
    try:
        return fingerprint(value)
    except RecursionError:  # Such as a large graph of objects, which no pickle could carry either.
        return type(value).__name__


def _is_a_model(module: str | None) -> bool:
    return module is not None and module.partition(".")[0] not in _NOT_MODELS


def _is_imported(module: str | None) -> bool:
    """A script's or a notebook's own functions always travel by value."""
    sent = ("__main__", *cloudpickle.list_registry_pickle_by_value())
    has_file = any(hasattr(sys.modules.get(module or ""), x) for x in ("__file__", "__path__"))
    return _is_a_model(module) and has_file and module not in sent
