"""Steps made by other libraries' integrators. Each needs its extra."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.interpreters.partial_eval import dce_jaxpr
from jax.tree_util import Partial
from jaxtyping import ArrayLike, PRNGKeyArray

from jams._arguments import as_function, as_scalar
from jams._extras import require
from jams.dynamics.shared import Step
from jams.problem import State

_KEY_FIELDS = ("rng", "key")


def from_diffrax(terms: Any, solver: Any, *, dt: ArrayLike, args: Any = None) -> Step:
    """One step of a Diffrax SDE solver, on the state `y`. Needs the extra `diffrax`.

    Args:
        terms: As for `diffrax.diffeqsolve`. Each Brownian path in them gives its
            shape and its kind of Lévy area; its key and its times are not used.
            They must not depend on t: make the time a part of y.
        solver: Such as `diffrax.Heun()` or `diffrax.ShARK()`.
        dt: The time step.
        args: Passed on to the terms.
    """
    diffrax = require("diffrax", "diffrax")
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(f"solver must be an instance such as diffrax.Heun(); got {solver!r}.")
    paths = list(filter(_is_brownian, jax.tree.leaves(terms, is_leaf=_is_brownian)))
    if not paths:
        raise ValueError(
            "terms has no Brownian path, so copies of a replica would never part. "
            "Pass diffrax.MultiTerm(ODETerm(...), ControlTerm(..., brownian_path))."
        )
    # A path that stands in two terms is one noise.
    sources = tuple([id(other) for other in paths].index(id(path)) for path in paths)
    terms = _with_noise(terms, sources, jax.random.key(0))
    return _DiffraxStep(terms, solver, as_scalar("dt", dt, positive=True), args, sources)


def from_jax_md(apply: Callable[..., Any], state: Any, **arguments: Any) -> tuple[Step, State]:
    """A JAX MD simulator as the pair `(step, x0)`. Needs the extra `jax-md`.

    JAX MD keeps a key in its state, so a copy would repeat its parent's noise.
    Here the state's key is None, and every step gets a new one from jams.

    Args:
        apply: The second function from `simulate.brownian` or `simulate.nvt_langevin`.
        state: A state from the first one.
        **arguments: Passed on to `apply`, such as `kT`.
    """
    require("jax_md", "jax-md")
    if not dataclasses.is_dataclass(state):
        raise TypeError(f"state must come from a JAX MD simulator's init; got {type(state)}.")
    if not _key_fields(state):
        raise ValueError(
            f"state is a {type(state).__name__}, which has no random key, so copies of a replica "
            "would never part. Use simulate.brownian or simulate.nvt_langevin."
        )
    step = Partial(_jax_md_step, as_function("apply", apply, "state -> state"), arguments)
    return step, _with_keys(state, [None] * len(_key_fields(state)))


class _DiffraxStep(eqx.Module):
    terms: Any
    solver: Any
    dt: ArrayLike
    args: Any
    sources: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray, y: State) -> State:
        self._refuse_time(y)
        terms, end = _with_noise(self.terms, self.sources, key), jnp.asarray(self.dt, float)
        start = jnp.zeros_like(end)
        memory = self.solver.init(terms, start, end, y, self.args)
        y, *_, result = self.solver.step(terms, start, end, y, self.args, memory, False)
        solved = result == require("diffrax", "diffrax").RESULTS.successful
        return jax.tree.map(lambda leaf: jnp.where(solved, leaf, jnp.nan), y)

    def _refuse_time(self, y: State) -> None:
        """Every step starts from t = 0, which would be silently wrong for terms that use t."""
        traced = jax.make_jaxpr(lambda t: self.solver.func(self.terms, t, y, self.args))(0.0)
        if dce_jaxpr(traced.jaxpr, [True] * len(traced.jaxpr.outvars))[1][-1]:
            raise ValueError(
                "terms depend on t, which a Markov chain's step does not know. "
                "Add the time to y, with drift 1 and no noise, and read it from there."
            )


def _is_brownian(node: Any) -> bool:
    return isinstance(node, require("diffrax", "diffrax").AbstractBrownianPath)


def _with_noise(terms: Any, sources: tuple[int, ...], key: PRNGKeyArray) -> Any:
    new_path = require("diffrax", "diffrax").UnsafeBrownianPath
    keys = (jax.random.fold_in(key, source) for source in sources)

    def renew(node: Any) -> Any:
        return new_path(node.shape, next(keys), node.levy_area) if _is_brownian(node) else node

    return jax.tree.map(renew, terms, is_leaf=_is_brownian)


def _jax_md_step(
    apply: Callable[..., Any], arguments: dict[str, Any], key: PRNGKeyArray, state: Any
) -> Any:
    n_keys = len(_key_fields(state))
    keys = [key] if n_keys == 1 else list(jax.random.split(key, n_keys))
    return _with_keys(apply(_with_keys(state, keys), **arguments), [None] * n_keys)


def _key_fields(state: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(state) if field.name in _KEY_FIELDS]


def _with_keys(state: Any, keys: list[Any]) -> Any:
    return dataclasses.replace(state, **dict(zip(_key_fields(state), keys, strict=True)))
