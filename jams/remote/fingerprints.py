"""A hash that identifies a plain Python function, in any process.

It covers the code, and everything that the code closes over or refers to. Comments, line numbers
and the function's own name do not count. Installed libraries count only by their names.
"""

import copyreg
import functools
import hashlib
import os
import pickle
import sys
import sysconfig
import types
from typing import Any

import numpy as np

from jams.remote.streams import GENERATORS, global_generators

_INSTALLED = tuple(
    {os.path.dirname(os.path.dirname(__file__)) + os.sep}
    | {sysconfig.get_path(kind) + os.sep for kind in ("stdlib", "purelib", "platlib")}
)
_OF_ANY_CLASS = {"__dict__", "__doc__", "__firstlineno__", "__module__", "__weakref__"}
_OF_ANY_CLASS |= {"__annotations__", "__annotate_func__", "__slotnames__", "_abc_impl"}
_OF_ANY_CLASS |= {"__annotations_cache__", "__dataclass_fields__", "__dataclass_params__"}


def fingerprint(value: Any, revision: int = sys.maxsize) -> str:
    """An object of `jams.external` may say what it `stands_for` in a study of that revision."""
    return hashlib.sha256(repr(_form(value, {}, revision)).encode()).hexdigest()[:32]


def _form(value: Any, seen: dict[int, Any], revision: int) -> Any:
    inner = functools.partial(_form, seen=seen, revision=revision)
    if type(value) in (type(None), bool, int, float, complex, str):
        return value
    if isinstance(value, bytes | bytearray | pickle.PickleBuffer):
        return hashlib.sha256(value).hexdigest()
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return str(value.dtype), value.shape, inner(value.tobytes())
    if type(value) is tuple:
        return [*map(inner, value)]
    if isinstance(value, set | frozenset):
        return sorted(repr(_form(item, dict(seen), revision)) for item in value)
    if isinstance(value, types.CodeType):
        return value.co_code.hex(), value.co_names, inner(value.co_consts)
    if id(value) in seen or any(value is own for own in global_generators()):
        return "again"
    if isinstance(value, GENERATORS) and revision >= 3:
        return "a generator"  # Its seed does not affect any distribution.
    seen[id(value)] = value
    if type(value) in (list, dict):
        return inner(tuple(value.items() if type(value) is dict else value))
    if isinstance(value, types.ModuleType):
        return value.__name__
    if isinstance(value, type | types.FunctionType | types.BuiltinFunctionType):
        return _form_of_code(value, inner)
    for wrapped in ("__wrapped__", "fget"):
        if wrapped in dir(type(value)) or wrapped in getattr(value, "__dict__", ()):
            return inner(getattr(value, wrapped))
    if type(value).__module__.startswith("jams.external") and hasattr(value, "stands_for"):
        return inner(value.stands_for(revision))
    try:
        reduce = copyreg.dispatch_table.get(type(value))
        parts: Any = reduce(value) if reduce else value.__reduce_ex__(4)
    except Exception:  # Such as a lock among a module's names.
        return type(value).__name__
    if isinstance(parts, str):
        return parts
    return inner((*parts[:3], *(part and tuple(part) for part in parts[3:5])))


def _form_of_code(value: Any, inner: Any) -> Any:
    cells = (
        tuple(map(held, value.__closure__ or ())) if isinstance(value, types.FunctionType) else ()
    )
    if is_installed(value.__module__) or isinstance(value, types.BuiltinFunctionType):
        return value.__qualname__, inner(cells)
    if isinstance(value, type):
        own = sorted(
            (x for x in vars(value).items() if x[0] not in _OF_ANY_CLASS), key=lambda x: x[0]
        )
        return inner((value.__bases__, *own))
    names = names_in(value.__code__)
    named = [(name, value.__globals__[name]) for name in names if name in value.__globals__]
    modules = [x for x in (*cells, *(x for _, x in named)) if isinstance(x, types.ModuleType)]
    for module in (x for x in modules if not is_installed(x.__name__)):
        named += [(name, vars(module)[name]) for name in names if name in vars(module)]
    return inner((value.__code__, value.__defaults__, value.__kwdefaults__, cells, *named))


def names_in(code: types.CodeType) -> list[str]:
    nested = (x for x in code.co_consts if isinstance(x, types.CodeType))
    return sorted({*code.co_names, *(name for x in nested for name in names_in(x))})


def held(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The cell is empty.
        return None


def is_installed(module: str | None) -> bool:
    if module is None or module.partition(".")[0] in sys.stdlib_module_names:
        return True
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return module != "__main__" and (file.startswith(_INSTALLED) or "site-packages" in file)
