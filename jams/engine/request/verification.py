"""Checks the faster forms of a chain's functions against plain `vmap`.

It takes a few steps in a few lanes, once for each program. If a function gives a different result,
or does not compile in its faster form, it runs as it was written.
"""

import functools
import logging
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.tree_util import Partial

from jams import compiler
from jams.common.types import Shapes, Tree
from jams.compiler import AS_WRITTEN, Traced, equations, lifted, remembered, shape_of, trace
from jams.engine.kernels import noise
from jams.engine.kernels.arrays import choose, zeros
from jams.engine.request.chain import Chain, Place, Point
from jams.problem import State

_LANES, _STEPS, _TRIPS, _TOLERANCE = 7, 3, 2, 1e-3
_QUICKLY: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):  # Its older emitters take half the time.
    _QUICKLY["xla_cpu_use_fusion_emitters"] = False

# The traced functions that each comparison stands for.
_PARTS: dict[str, Callable[[Chain], Any]] = {
    "x0": lambda chain: chain.x0,
    "step": lambda chain: (chain.step, chain.steer, chain.jump, chain.at_rest),
    "level": lambda chain: chain._level,
    "in_a or in_b": lambda chain: chain.sets,
    "an observable": lambda chain: chain.observables,
}


def verified(chain: Chain) -> Chain:
    if not _touched(chain):
        return chain
    checked, names, found = _finding(chain)
    if not found:
        found.append(_mismatches(checked, names))
    if not found[0]:
        return chain
    wrong = [f for name in found[0] for f in _functions(_PARTS[name](chain))]
    return chain.map(lambda f: _as_written(f) if any(f is one for one in wrong) else f)


def is_new(chain: Chain) -> bool:
    """Whether `verified` would have to compile."""
    return bool(_touched(chain)) and not _finding(chain)[2]


def _finding(chain: Chain) -> tuple[Chain, tuple[str, ...], list[tuple[str, ...]]]:
    names = _touched(chain)
    # The level is the function that changes most often, and a plain one needs no new check.
    checked = chain if "level" in names else eqx.tree_at(_PARTS["level"], chain, _no_level)
    return checked, names, _place_for(checked, names)


@remembered
def _place_for(chain: Chain, names: tuple[str, ...]) -> list[tuple[str, ...]]:
    return []


@remembered
def _touched(chain: Chain) -> tuple[str, ...]:
    is_touched = functools.partial(_is_touched, chain.is_small)
    return tuple(x for x, part in _PARTS.items() if any(map(is_touched, _functions(part(chain)))))


def _no_level(state: State) -> float:
    return 0.0


def _mismatches(chain: Chain, names: tuple[str, ...]) -> tuple[str, ...]:
    tame = jax.tree.map(_stand_in, tamed(lifted(chain)))
    try:
        found = _some_steps(tame, names)
    # The function as written will either work, or raise an error that says what is wrong.
    except Exception as error:
        logging.getLogger("jams").debug("jams: A faster form did not compile.", exc_info=error)
        found = dict.fromkeys(names, (0, 1))
    wrong = tuple(name for name in names if not jax.tree.all(jax.tree.map(_agree, *found[name])))
    if wrong:
        logging.getLogger("jams").warning(
            "jams: The faster form of %s does not agree with plain vmap, so it runs as written. "
            "Results are right, and may come more slowly.",
            " and of ".join(wrong),
        )
    return wrong


def tamed(chain: Chain) -> Chain:
    return chain.map(lambda function: compiler.applied(function, _tamed))


def run_now(function: Callable[[Any], Any], argument: Any) -> Any:
    """It is compiled ahead of time, so that it runs even while the caller's `jit` traces."""
    argument = lifted(argument)
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        return jax.device_get(_compiled(function, argument)(eqx.filter(argument, eqx.is_array)))


@remembered
def _compiled(function: Callable[[Any], Any], argument: Any) -> Any:
    arrays, rest = eqx.partition(argument, eqx.is_array)
    call = jax.jit(lambda arrays: function(eqx.combine(arrays, rest)))
    with compiler.uncollected():
        lowered = call.lower(arrays)
    return lowered.compile(_QUICKLY)


def _some_steps(chain: Chain, names: tuple[str, ...]) -> dict[str, tuple[Any, Any]]:
    """The noise comes from the host, since hashing it would take most of the compiling."""
    rng, word = np.random.default_rng(0), jax.ShapeDtypeStruct((), jnp.uint32)
    noise_like = jax.eval_shape(lambda w: ((k := noise.Words(w, w)), chain.draw(k, w)), word)

    def random(like: Shapes) -> np.ndarray:
        shape = (_LANES, *like.shape)
        if like.dtype == np.uint32:
            return rng.integers(2**32, size=shape, dtype=np.uint32)
        real, imaginary = rng.normal(size=(2, *shape))
        return (real + 1j * imaginary if like.dtype.kind == "c" else real).astype(like.dtype)

    point = jax.tree.map(lambda x: np.zeros((_LANES, *x.shape), x.dtype), chain.point_like)
    found = []
    for i in range(_STEPS):
        given = (point, *jax.tree.map(random, noise_like), np.asarray(i == 0))
        point, both = run_now(_both_forms, (chain, names, given))
        found.append(both)
    return jax.tree.map(lambda *x: np.stack(x), *found)


def _both_forms(
    asked: tuple[Chain, tuple[str, ...], Any],
) -> tuple[Point, dict[str, tuple[Any, Any]]]:
    (chain, names, (point, keys, drawn, is_first)), found = asked, {}

    def observe(point: Point, state: State) -> Any:
        first = {name: init(state) for name, (init, _, _) in chain.observables.items()}
        return first, chain.next_folds(point.folds, state), chain.values(point)

    def both(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        plain = jax.vmap(function)(*arguments)
        if name in names:
            found[name] = (plain, _faster(chain, function, *arguments))
        return plain

    point = choose(is_first, both("x0", chain.start, keys), point)
    moved = both("step", chain.advance, point, drawn)
    if "level" in names:
        both("level", chain.level, point)
    place = both("in_a or in_b", chain.place, point)
    moved = moved._replace(folds=both("an observable", observe, point, moved.state)[1])
    return choose(place == Place.BETWEEN, moved, point), found


def _faster(chain: Chain, function: Callable[..., Any], *arguments: Any) -> Any:
    """As the lanes compute it."""

    def mapped() -> Any:
        if not chain.is_small:
            return jax.vmap(function)(*arguments)
        last = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), arguments)
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), compiler.lanes_last(function, *last))

    return compiler.undivided(mapped, compiler.rewritten, may_fuse=False)


def _agree(plain: Any, faster: Any) -> bool:
    if not jnp.issubdtype(np.result_type(plain), jnp.inexact):
        return np.array_equal(plain, faster)
    tolerance = max(_TOLERANCE, 8 * float(jnp.finfo(plain.dtype).eps))
    plain, faster = (np.asarray(x, np.complex128) for x in (plain, faster))
    sizes = np.abs(plain[np.isfinite(plain)])
    scale = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
    return np.allclose(faster, plain, tolerance, tolerance * scale, equal_nan=True)


def _functions(tree: Tree) -> list[Traced]:
    return jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))


def _is_touched(lanes_last: bool, function: Traced) -> bool:
    """Plain arithmetic on single numbers has no faster form."""

    def is_laid_out(e: core.JaxprEqn) -> bool:
        return bool(compiler.covered(e) or (compiler.is_elementwise(e) and shape_of(e.outvars[0])))

    found = equations(function.program.jaxpr)
    return any(compiler.faster(e) or (lanes_last and is_laid_out(e)) for e in found)


def _tamed(equation: core.JaxprEqn) -> Callable[..., Any] | None:
    """In both forms, skip host callbacks, and cut short any loop that could take long."""
    name, parameters = equation.primitive.name, equation.params
    outputs: list[Any] = [variable.aval for variable in equation.outvars]
    if "callback" in name or name == "debug_print":
        return lambda *operands: zeros(outputs)
    if name == "while":
        body = compiler.edited(parameters["body_jaxpr"], _tamed)
        return lambda *operands: core.jaxpr_as_fun(body)(*operands[parameters["cond_nconsts"] :])
    if name == "scan" and parameters["length"] > _TRIPS:
        body = compiler.edited(parameters["jaxpr"], _tamed)
        outside = map(shape_of, [*equation.invars, *equation.outvars])
        if [*outside] == [aval.shape for aval in (*body.in_avals, *body.out_avals)]:
            shorter = parameters | {"jaxpr": body, "length": _TRIPS, "unroll": 1}
            return lambda *operands: equation.primitive.bind(*operands, **shorter)
    return None


def _stand_in(x: Any) -> Any:
    """The entries of a traced array are not known yet, so any values serve for the check."""
    if not isinstance(x, jax.core.Tracer):
        return x
    if jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            return jnp.zeros(x.shape, x.dtype)
    entries = np.random.default_rng(0).uniform(0.5, 1.5, x.shape)
    return np.asarray(entries).astype(x.dtype)


def _as_written(function: Traced) -> Traced:
    return trace(Partial(_sealed, function), *function.arguments)


def _sealed(function: Traced, *arguments: Any) -> Any:
    call = functools.partial(Traced.__call__, function)
    call.__name__ = AS_WRITTEN  # type: ignore[attr-defined]
    return jax.jit(call)(*arguments)
