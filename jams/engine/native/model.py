"""A plan as the kernel sees it: its numbers are read from buffers, and its functions write code."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jams.common.numerics import log_ratio
from jams.compiler import Words, lifted
from jams.compiler.native.arrays import Table, held_as, loaded
from jams.compiler.native.code import Unsupported, current
from jams.compiler.native.draws import is_partitionable
from jams.compiler.native.exponentials import log1p
from jams.compiler.native.flow import for_each, when
from jams.compiler.native.interpreter import Function
from jams.compiler.native.memory import Buffer, Scratch
from jams.compiler.native.values import I32, U32, Value, constant
from jams.engine.request.chain import Point
from jams.engine.request.plan import Plan

# The most instructions that one of the user's functions may take. A longer one compiles more slowly
# than in the XLA engine, and runs no faster.
MAX_INSTRUCTIONS = 6000

Key = tuple[Value, Value]  # Its two words.

_KEPT = 32
_WORD, _COUNT = jax.ShapeDtypeStruct((), U32), jax.ShapeDtypeStruct((), I32)


class Form(NamedTuple):
    """A plan without its numbers. Plans of one form share a kernel."""

    structure: Any
    leaves: tuple[Any, ...]  # None stands for an array.
    arrays: tuple[jax.ShapeDtypeStruct, ...]
    real: np.dtype
    partitionable: bool  # A setting of JAX that changes what is drawn.

    def plan(self, arrays: Any = None) -> Plan:
        given = iter(self.arrays if arrays is None else arrays)
        leaves = [next(given) if x is None else x for x in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)


def form_and_arrays(plan: Plan) -> tuple[Form, list[Any]]:
    leaves, structure = jax.tree.flatten(lifted(plan))
    arrays = [*filter(eqx.is_array, leaves)]
    shapes = tuple(jax.ShapeDtypeStruct(x.shape, jax.typeof(x).dtype) for x in arrays)
    others = tuple(None if eqx.is_array(x) else x for x in leaves)
    return Form(structure, others, shapes, jnp.result_type(float), is_partitionable()), arrays


class Model:
    """`plan` has the shapes and the options. The attributes below hold values in the kernel."""

    def __init__(self, form: Form, buffers: list[Buffer]) -> None:
        self._form, self.plan, self.real = form, form.plan(), form.real
        for like in (*form.arrays, *jax.tree.leaves(self.plan.chain.point_like)):
            if held_as(like.dtype) is not like.dtype:
                raise Unsupported(f"it holds an array of {like.dtype}")
        self._arrays = [
            Table.of(x, like.shape) for x, like in zip(buffers, form.arrays, strict=True)
        ]
        numbers: Any = form.plan(self._arrays)
        self.n_rep, self.max_path_length = _number(numbers.n_rep), _number(numbers.max_path_length)
        self.size = self.n_rep.astype(self.real)
        self.z_max = _number(numbers.z_max).astype(self.real)
        self.k = _number(getattr(numbers.level_rule, "k", 1))
        self.max_iterations = _number(numbers.max_iterations)
        self.stop_after = _number(getattr(numbers.stopping_rule, "n", np.iinfo(I32).max))
        self.record_from = _number(0 if numbers.record_from is None else numbers.record_from)
        self._asked, self._answers = Scratch(I32, _KEPT), Scratch(self.real, 2 * _KEPT)
        with for_each(_KEPT) as i:
            self._asked[i] = -1

    def logarithms(self, n_retired: Value) -> tuple[Value, Value]:
        """What a splitting step adds to the weight's logarithm, and to `Trees.log_factor`.

        Computing them would take a tenth of a light run's time, so the latest values are cached.
        """
        i = n_retired & _KEPT - 1
        with when(self._asked[i] != n_retired):
            self._asked[i] = n_retired
            self._answers[2 * i] = computed(log_ratio, self.n_rep - n_retired, self.n_rep)
            self._answers[2 * i + 1] = -log1p(
                -n_retired.astype(self.real) / (self.size * self.size)
            )
        return self._answers[2 * i], self._answers[2 * i + 1]

    def start(self, key: Key, number: Value) -> tuple[Point, Value, Value, Any]:
        """A first point, with its level, its place, and what `Chain.family` says of it."""
        return self._call(_start, key, number)

    def step(self, point: Point, key: Key, time: Value) -> tuple[Point, Value, Value]:
        """The next point, with its level and its place."""
        return self._call(_step, point, key, time)

    def values(self, point: Point) -> dict[str, Any]:
        return jax.tree.map(loaded, self._call(_values, point))

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        code = current()
        with code.changed(limit=len(code.lines) + MAX_INSTRUCTIONS):
            return _traced(self._form, function)(self._arrays, *arguments)


def computed(function: Callable[..., Any], *arguments: Any) -> Any:
    """Write the code of one of the engine's own JAX functions, for single numbers."""
    leaves, structure = jax.tree.flatten(arguments)
    traced = _traced_for(function, structure, *(x.dtype for x in leaves), jnp.result_type(float))
    return traced(*(Value(x.text, x.dtype, varying=True) for x in leaves))


@functools.cache
def _traced_for(function: Callable[..., Any], structure: Any, *dtypes: np.dtype) -> Function:
    like = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct((), dtype) for dtype in dtypes[:-1]])
    return Function(function, *like)


@functools.lru_cache(64)
def _traced(form: Form, function: Callable[..., Any]) -> Function:
    point, key = form.plan().chain.point_like, Words(_WORD, _WORD)  # type: ignore[arg-type]
    like = {_start: (key, _COUNT), _step: (point, key, _COUNT), _values: (point,)}[function]
    return Function(lambda arrays, *x: function(form.plan(arrays).chain, *x), form.arrays, *like)


def _start(chain: Any, key: Words, number: Any) -> Any:
    point = chain.start(key, number)
    return point, chain.level(point), chain.place(point), chain.family and chain.family(key, number)


def _step(chain: Any, point: Point, key: Words, time: Any) -> Any:
    point = chain.move(point, chain.draw(key, time))
    return point, chain.level(point), chain.place(point)


def _values(chain: Any, point: Point) -> Any:
    return chain.values(point)


def _number(x: Any) -> Value:
    return loaded(x)[()] if isinstance(x, Table) else constant(x, I32)
