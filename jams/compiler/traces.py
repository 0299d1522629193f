"""A snapshot of a user's function: what it computes, separated from the arrays that it holds.

JAX identifies a function by its object. It would therefore run old code after a change to something
that the function closes over, and would compile again for an equal function. A `Traced` has neither
problem.
"""

import collections
import contextlib
import dataclasses
import functools
import gc
import hashlib
import types
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

from jams.common.types import Shapes

Value = TypeVar("Value")

AS_WRITTEN = "as_written"  # The name of a call that no faster form may enter.

# Rules of differentiation. A shared program is never differentiated.
_DERIVATIVES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
_DRAWS, _DEEPEST = {"random_bits", "random_gamma", "jams_variates"}, 8
# Hashable objects that these modules define never change, and their functions never assign to a
# closure's variable.
_STEADY = {"builtins", "enum", "equinox", "jams", "jax", "jaxlib", "ml_dtypes", "numpy"}

# A constant up to this size is part of a program, where the checks of a model can read it.
_SMALL_BYTES = 2**18
_KEPT = 1024

_programs: weakref.WeakValueDictionary[Hashable, "Program"] = weakref.WeakValueDictionary()
_inner_keys: weakref.WeakKeyDictionary[core.Jaxpr, Hashable] = weakref.WeakKeyDictionary()


class Program:
    """A jaxpr, its small constants and the form of its value. Equal ones are one object."""

    def __init__(
        self, jaxpr: core.Jaxpr, constants: list[Any], shapes: Shapes, may_lift: bool
    ) -> None:
        self.jaxpr, self.constants, self.shapes = jaxpr, constants, shapes
        self.may_lift = (
            may_lift  # See `compiler/constants.py`, which drops rules of differentiation.
        )


class Traced(eqx.Module):
    """It can be called like the function, with arguments of the shapes that it was traced for."""

    arrays: list[Any]
    program: Program = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        arrays = map(jnp.asarray, self.arrays)
        constants = [next(arrays) if x is None else x for x in self.program.constants]
        values = jax.core.eval_jaxpr(
            self.program.jaxpr, constants, *arrays, *jax.tree.leaves(arguments)
        )
        return jax.tree.unflatten(jax.tree.structure(self.shapes), values)

    @property
    def shapes(self) -> Any:
        return self.program.shapes

    @property
    def arguments(self) -> list[Any]:
        """The shapes of its arguments' leaves."""
        n_own = len(self.arrays) - sum(x is None for x in self.program.constants)
        return [variable.aval for variable in self.program.jaxpr.invars[n_own:]]

    def reads(self) -> list[bool]:
        """Which leaves of its arguments affect its value."""
        jaxpr = self.program.jaxpr
        return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][-len(self.arguments) :]

    def with_jaxpr(self, jaxpr: core.Jaxpr) -> "Traced":
        """The new jaxpr takes and gives the same shapes."""
        old = self.program
        return Traced(
            self.arrays, interned(Program(jaxpr, old.constants, old.shapes, old.may_lift))
        )


def trace(function: Callable[..., Any], *arguments: Any, shared: bool = True) -> Traced:
    """The arguments may be shapes. Every leaf of the value becomes an array.

    A function that will be differentiated must not be `shared` with equal ones, whose own rules
    of differentiation may differ.
    """
    leaves, structure = jax.tree.flatten(function)
    own = {i: leaf for i, leaf in enumerate(leaves) if eqx.is_array(leaf)}

    def call(own: dict[int, Any], *arguments: Any) -> Any:
        whole = jax.tree.unflatten(structure, [own.get(i, leaf) for i, leaf in enumerate(leaves)])
        return jax.tree.map(jnp.asarray, whole(*arguments))

    traced, shapes = jax.make_jaxpr(call, return_shape=True)(own, *arguments)
    held = [*map(frozen, traced.consts)]
    constants = [x if _is_small_constant(x) else None for x in held]
    arrays = [x for x, constant in zip(held, constants, strict=True) if constant is None]
    program = Program(traced.jaxpr, constants, shapes, may_lift=shared)
    return Traced([*arrays, *map(frozen, own.values())], interned(program) if shared else program)


@contextlib.contextmanager
def uncollected() -> Iterator[None]:
    """Pause the garbage collector, which would otherwise take a tenth of the tracing time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def interned(program: Program) -> Program:
    """JAX's caches keep a program alive for as long as they hold code for it."""
    contents = (None if x is None else _content(x) for x in program.constants)
    key = (
        _jaxpr_key(program.jaxpr),
        jax.tree.structure(program.shapes),
        program.may_lift,
        *contents,
    )
    return _programs.setdefault(key, program)


def for_each_program(function: Callable[[Program], Value]) -> Callable[[Program], Value]:
    """A cache whose entries last as long as their programs. A value must not hold its program.

    The latest programs are kept alive for it, unless they hold large arrays.
    """
    found: weakref.WeakKeyDictionary[Program, Value] = weakref.WeakKeyDictionary()
    latest: collections.deque[Program] = collections.deque(maxlen=_KEPT)

    @functools.wraps(function)
    def call(program: Program) -> Value:
        if program not in found:
            found[program] = function(program)
            inner = (x for e in equations(program.jaxpr) for x in e.params.values())
            arrays = (
                x for closed in (program.jaxpr, *inner) for x in getattr(closed, "consts", ())
            )
            if sum(getattr(x, "nbytes", 0) for x in arrays) <= _SMALL_BYTES:
                latest.append(program)
        return found[program]

    return call


def draws_elsewhere(traced: Traced, again: Callable[[], Traced]) -> bool:
    """Whether a function uses no random key, and yet its numbers change from trace to trace."""

    def numbers(program: Program) -> list[Hashable]:
        atoms = [v for e in equations(program.jaxpr) for v in e.invars] + program.jaxpr.outvars
        literals = [v.val for v in atoms if isinstance(v, core.Literal)]
        return [_content(x) for x in (*literals, *program.constants) if x is not None]

    draws = any(e.primitive.name in _DRAWS for e in equations(traced.program.jaxpr))
    return not draws and numbers(traced.program) != numbers(again().program)


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def stamp(function: Callable[..., Any], *arguments: Any) -> Hashable:
    """A value that changes with what a function computes from its own arrays and `arguments`."""
    traced = trace(function, *arguments)
    n_large = sum(x is None for x in traced.program.constants)
    return traced.program, *map(_content, traced.arrays[:n_large])


def _jaxpr_key(jaxpr: core.Jaxpr) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(variable: Any) -> Hashable:
        if isinstance(variable, core.Literal):
            return _content(variable.val), variable.aval
        return numbers.setdefault(variable, len(numbers)), variable.aval

    lines: list[Hashable] = [len(jaxpr.constvars), *map(name, [*jaxpr.constvars, *jaxpr.invars])]
    for e in jaxpr.eqns:
        parameters = tuple((k, _key(v)) for k, v in e.params.items() if k not in _DERIVATIVES)
        lines.append((e.primitive, parameters, *map(name, [*e.invars, *e.outvars])))
    return (*lines, *map(name, jaxpr.outvars))


def _key(value: Any, depth: int = 0) -> Any:
    """A cache key that is equal only for values that always behave alike.

    Mutable ones go by identity.
    """
    inner = functools.partial(_key, depth=depth + 1)
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        jaxpr = value if isinstance(value, core.Jaxpr) else value.jaxpr
        if jaxpr not in _inner_keys:
            _inner_keys[jaxpr] = _jaxpr_key(jaxpr)
        return _inner_keys[jaxpr], *map(_content, getattr(value, "consts", ()))
    if isinstance(value, float | complex | np.generic):
        return _content(value)
    if depth == _DEEPEST:
        return _Same(value)
    if isinstance(value, tuple):
        return type(value), *map(inner, value)
    if isinstance(value, types.FunctionType):  # Such as a callback, made anew in each trace.
        # A host callback reads its closure when it runs, and by then a variable may have changed.
        steady = _is_steady(value.__globals__.get("__name__", ""))
        cells = [inner(_held(cell)) if steady else _Same(cell) for cell in value.__closure__ or ()]
        defaults = (value.__defaults__, tuple((value.__kwdefaults__ or {}).items()))
        return value.__code__, _Same(value.__globals__), inner(defaults), *cells
    if isinstance(value, functools.partial):
        return type(value), inner((value.func, value.args, tuple(value.keywords.items())))
    if dataclasses.is_dataclass(value) and type(value).__name__ == "_FlatCallback":
        return inner(tuple(getattr(value, field.name) for field in dataclasses.fields(value)))
    if type(value).__name__ == "ClosedRule" and _is_steady(type(value).__module__):
        return inner(value.rule)  # That of a `custom_vmap`.
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    steady = isinstance(value, eqx.Module) or _is_steady(type(value).__module__)
    return (type(value), value) if steady else _Same(value)


def _is_steady(module: str) -> bool:
    return module.partition(".")[0] in _STEADY


def _held(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The cell is empty.
        return object()


def _content(array: Any) -> Hashable:
    if jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
        return str(array.dtype), _content(jax.random.key_data(array))
    if isinstance(array, jax.core.Tracer):
        return _Same(array)
    array = np.asarray(array)
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()


def frozen(array: Any) -> Any:
    """A copy, because a NumPy array could be changed in place while a study is running."""
    return (
        array
        if isinstance(array, jax.Array) or not hasattr(array, "__array__")
        else np.array(array)
    )


def _is_small_constant(x: Any) -> bool:
    return eqx.is_array(x) and not isinstance(x, jax.core.Tracer) and x.nbytes <= _SMALL_BYTES


class _Same:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)
