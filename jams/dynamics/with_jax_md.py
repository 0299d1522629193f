"""Steps made by JAX MD's simulators. They need the extra `jax-md`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray

from jams.common.arguments import as_function, describe
from jams.common.extras import require
from jams.common.types import Tree
from jams.dynamics.shared import Step
from jams.engine import Fault
from jams.problem import State
from jams.result import Status

_KEY_FIELDS = ("rng", "key")


def from_jax_md(apply: Callable[..., Any], state: State, **arguments: Any) -> tuple[Step, State]:
    """A JAX MD simulator as the pair `(step, x0)`. Needs the extra `jax-md`.

    JAX MD keeps a key in its state, so a copy would repeat its parent's noise. Here the state holds
    no key, and every step gets a new one from jams.

    Args:
        apply: The second of the two functions returned by `simulate.brownian` or
            `simulate.nvt_langevin`.
        state: A state made by the first of those functions.
        **arguments: Passed on to `apply`, such as `kT`. A neighbour list among them is brought up
            to date before each step. If it overflows, the run fails as `NEIGHBOR_OVERFLOW`.
    """
    require("jax_md", "jax-md")
    if not dataclasses.is_dataclass(state):
        raise TypeError(f"state must come from a JAX MD simulator's init; got {type(state)}.")
    if not _key_fields(state):
        raise ValueError(
            f"state is a {type(state).__name__}, which has no random key, so copies of a replica "
            "would never diverge. Use simulate.brownian or simulate.nvt_langevin."
        )
    for name, value in arguments.items():
        for neighbours in _lists(value):
            _check_list(name, neighbours, getattr(state, "position", None))
    step = Partial(_step, as_function("apply", apply, "state -> state"), arguments)
    return step, _without_keys(state, bool(_lists(arguments)))


def _step(
    apply: Callable[..., Any], arguments: dict[str, Any], key: PRNGKeyArray, state: State
) -> Any:
    """A neighbour list is a function of the positions, so it is rebuilt and not kept in the state.

    That costs nothing extra, because among many lanes, some list has to be rebuilt at every step.
    """
    n_keys, box = len(_key_fields(state)), {"box": arguments["box"]} if "box" in arguments else {}
    keys = [key] if n_keys == 1 else list(jax.random.split(key, n_keys))
    arguments = jax.tree.map(
        lambda x: x.update(state.position, **box) if _is_list(x) else x, arguments, is_leaf=_is_list
    )
    new = apply(_with_keys(state, keys), **arguments)
    if not (lists := _lists(arguments)):
        return _without_keys(new, False)
    overflowed = jnp.array([_overflowed(neighbours) for neighbours in lists]).any()
    new = dataclasses.replace(new, position=jnp.where(overflowed, -jnp.inf, new.position))
    return _without_keys(new, True)


def _check_list(name: str, neighbours: Any, position: Any) -> None:
    if getattr(position, "shape", None) != neighbours.reference_position.shape:
        raise ValueError(
            f"The neighbour list {name} is for {describe(neighbours.reference_position)}, "
            f"and the state has {describe(position)}. Allocate it from state.position."
        )
    if not isinstance(full := _overflowed(neighbours), jax.core.Tracer) and full:
        raise ValueError(
            f"The neighbour list {name} has overflowed already. "
            "Allocate it again, with a larger extra_capacity."
        )


def _overflowed(neighbours: Any) -> Array:
    return (neighbours.did_buffer_overflow | neighbours.cell_size_too_small) != 0


def _is_list(node: Any) -> bool:
    return hasattr(node, "did_buffer_overflow") and hasattr(node, "update")


def _lists(tree: Tree) -> list[Any]:
    return list(filter(_is_list, jax.tree.leaves(tree, is_leaf=_is_list)))


def _key_fields(state: State) -> list[str]:
    return [field.name for field in dataclasses.fields(state) if field.name in _KEY_FIELDS]


def _with_keys(state: State, keys: list[Any]) -> Any:
    return dataclasses.replace(state, **dict(zip(_key_fields(state), keys, strict=True)))


def _without_keys(state: State, has_lists: bool) -> Any:
    """The key's field is free, so it tells the engine what positions of -inf mean."""
    fault = Fault(Status.NEIGHBOR_OVERFLOW) if has_lists else None
    return _with_keys(state, [fault] + [None] * (len(_key_fields(state)) - 1))
