"""Steps made by Diffrax's solvers. They need the extra `diffrax`."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jams.common.arguments import as_scalar, describe
from jams.common.extras import require
from jams.compiler import equations
from jams.dynamics.shared import Step
from jams.problem import State, StepObject

_WITH_T0 = "Pass t0= to from_diffrax, and the state is the pair (y, t)."

# A time's rounding may be at most this share of dt, or steps could not be counted from it.
_COARSEST = 1 / 8


def from_diffrax(
    terms: Any, solver: Any, *, dt: ArrayLike, args: Any = None, t0: ArrayLike | None = None
) -> Step:
    """One step of a Diffrax SDE solver, on the state `y`. Needs the extra `diffrax`.

    It gives the same warnings and errors as `diffrax.diffeqsolve` does for a fixed step size.

    Args:
        terms: As for `diffrax.diffeqsolve`. Each Brownian path in them gives its shape and its kind
            of Lévy area; its key and its times are not used.
        solver: Such as `diffrax.Heun()` or `diffrax.ShARK()`. One that carries a second state from
            step to step is refused.
        dt: The time step.
        args: Passed on to the terms.
        t0: The time of the start. With it the state is `(y, t)`, x0 is `(y0, t0)`, and the terms
            may depend on time. Every step ends at `t0 + n * dt`, for an integer n.
    """
    diffrax = _diffrax()
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(f"solver must be an instance such as diffrax.Heun(); got {solver!r}.")
    paths = list(filter(_is_brownian, jax.tree.leaves(terms, is_leaf=_is_brownian)))
    if not paths:
        raise ValueError(
            "terms has no Brownian path, so copies of a replica would never diverge. "
            "Pass diffrax.MultiTerm(ODETerm(...), ControlTerm(..., brownian_path))."
        )
    # A Brownian path that appears in two terms gives both the same noise.
    sources = tuple([id(other) for other in paths].index(id(path)) for path in paths)
    terms = _with_noise(terms, sources, jax.random.key(0))
    dt, t0 = as_scalar("dt", dt, positive=True), None if t0 is None else as_scalar("t0", t0)
    known, real = isinstance(t0, np.ndarray) and isinstance(dt, np.ndarray), jnp.result_type(float)
    if known and np.abs(np.asarray(t0)) * jnp.finfo(real).eps > _COARSEST * dt:
        raise ValueError(
            f"t0={t0} is too large for steps of dt={dt} in {real}. "
            "Count time from 0, or use JAX's float64 mode."
        )
    return _DiffraxStep(terms, solver, dt, args, t0, sources)


class _DiffraxStep(StepObject):
    terms: Any
    solver: Any
    dt: ArrayLike
    args: Any
    t0: ArrayLike | None
    sources: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray, state: State) -> State:
        if self.t0 is None:
            self._check(state)
            terms, end = _with_noise(self.terms, self.sources, key), jnp.asarray(self.dt, float)
            return self._solve(terms, jnp.zeros_like(end), end, state)
        if not (isinstance(state, tuple) and len(state) == 2 and np.shape(state[1]) == ()):
            given = describe(jax.tree.map(jnp.asarray, state))
            raise ValueError(f"With t0, the state must be a tuple (y, t); got {given}.")
        self._check(state[0])
        start = jnp.asarray(state[1]).astype(float)
        end = _next_time(start, jnp.asarray(self.t0, float), jnp.asarray(self.dt, float))
        return self._solve(_with_noise(self.terms, self.sources, key), start, end, state[0]), end

    def _solve(self, terms: Any, start: Array, end: Array, y: State) -> State:
        memory = self.solver.init(terms, start, end, y, self.args)
        y, *_, result = self.solver.step(terms, start, end, y, self.args, memory, False)
        solved = result == _diffrax().RESULTS.successful
        return jax.tree.map(lambda leaf: jnp.where(solved, leaf, jnp.nan), y)

    def _check(self, y: State) -> None:
        """Only shapes are computed here."""
        diffrax = _diffrax()
        y = jax.eval_shape(lambda y: jax.tree.map(lambda x: x + 0.0, y), y)

        def own_loop(y: State) -> Any:
            solve = functools.partial(
                diffrax.diffeqsolve, adjoint=diffrax.ForwardMode(), max_steps=1
            )
            return solve(self.terms, self.solver, 0.0, 1.0, 1.0, y, self.args).ys

        jax.eval_shape(own_loop, y)
        self._refuse_memory(y)
        controls = _controls(self.terms)
        if any(e.primitive.name.startswith("random") for e in equations(controls)):
            raise ValueError(
                "A control in terms draws noise that jams cannot renew. "
                "Pass the Brownian path itself as the control of a ControlTerm."
            )
        if self.t0 is None:
            fields = jax.make_jaxpr(lambda t, y: self.solver.func(self.terms, t, y, self.args))
            if _used_inputs(fields(0.0, y).jaxpr)[0]:
                raise ValueError(
                    f"terms depend on t, which a chain's step does not know. {_WITH_T0}"
                )
            if not _only_subtracts(controls):
                raise ValueError(f"A control in terms depends on the time. {_WITH_T0}")

    def _refuse_memory(self, y: State) -> None:
        """Every step reinitializes the solver, so its state must be a function of y."""
        diffrax, solver = _diffrax(), self.solver
        while isinstance(solver, diffrax.AbstractWrappedSolver):
            solver = solver.solver
        if isinstance(solver, diffrax.AbstractRungeKutta | diffrax.AbstractFosterLangevinSRK):
            return  # These solvers keep only the force at y.

        def step(memory: Any, y: State) -> Any:
            y, _, _, memory, _ = solver.step(
                self.terms, 0.0, 1.0, y, self.args, eqx.combine(memory, rest), False
            )
            return eqx.filter(memory, eqx.is_array), y

        first = eqx.filter_eval_shape(lambda y: solver.init(self.terms, 0.0, 1.0, y, self.args), y)
        memory, rest = eqx.partition(first, lambda x: isinstance(x, jax.ShapeDtypeStruct))
        if not (n := len(jax.tree.leaves(memory))):
            return
        jaxpr = jax.make_jaxpr(step)(memory, y).jaxpr
        used = _used_inputs(
            jaxpr.replace(
                outvars=jaxpr.outvars[n:], debug_info=jaxpr.debug_info.with_unknown_names()
            )
        )
        if any(used[i] and jaxpr.outvars[i] is not jaxpr.invars[i] for i in range(n)):
            raise ValueError(
                f"The solver {type(solver).__name__} carries a second state from step to step, "
                "so y alone is not a Markov chain. Use a one-step solver, such as diffrax.Heun()."
            )


def _next_time(t: Array, t0: Array, dt: Array) -> Array:
    """Count steps from t0, since a sum of many dt would drift.

    It is NaN once floats are too coarse for that.
    """
    too_coarse = jnp.finfo(t.dtype).eps * jnp.maximum(abs(t), abs(t0)) > _COARSEST * dt
    return jnp.where(too_coarse, jnp.nan, t0 + (jnp.round((t - t0) / dt) + 1) * dt)


def _controls(terms: Any) -> core.Jaxpr:
    """The increments of all controls from t0 to t1, with zero for the Brownian paths."""
    diffrax = _diffrax()

    class Still(diffrax.UnsafeBrownianPath):  # type: ignore[name-defined]
        def evaluate(self, t0: Any, t1: Any = None, *args: Any, **kwargs: Any) -> Any:
            path = diffrax.UnsafeBrownianPath(self.shape, self.key, self.levy_area)
            shapes = eqx.filter_eval_shape(path.evaluate, 0.0, 1.0, *args, **kwargs)
            return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    def still(node: Any) -> Any:
        return Still(node.shape, node.key, node.levy_area) if _is_brownian(node) else node

    def increments(t0: Array, t1: Array) -> Any:
        quiet = jax.tree.map(still, terms, is_leaf=_is_brownian)
        return jax.tree.map(lambda term: term.contr(t0, t1), quiet, is_leaf=is_term)

    def is_term(node: Any) -> bool:
        return isinstance(node, diffrax.AbstractTerm)

    time = jax.ShapeDtypeStruct((), jnp.result_type(float))
    jaxpr = jax.make_jaxpr(increments)(time, time).jaxpr
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]


def _only_subtracts(jaxpr: core.Jaxpr) -> bool:
    """Whether a function of (t0, t1) uses nothing but their difference."""
    times = dict(zip(jaxpr.invars, "01", strict=True))
    for equation in jaxpr.eqns:
        used = [times[v] for v in equation.invars if isinstance(v, core.Var) and v in times]
        if used and equation.primitive.name == "convert_element_type":
            times[equation.outvars[0]] = used[0]
        elif used and (equation.primitive.name != "sub" or sorted(used) != ["0", "1"]):
            return False
    return not any(isinstance(v, core.Var) and v in times for v in jaxpr.outvars)


def _used_inputs(jaxpr: core.Jaxpr) -> list[bool]:
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]


def _diffrax() -> Any:
    return require("diffrax", "diffrax")


def _is_brownian(node: Any) -> bool:
    return isinstance(node, _diffrax().AbstractBrownianPath)


def _with_noise(terms: Any, sources: tuple[int, ...], key: PRNGKeyArray) -> Any:
    keys = (jax.random.fold_in(key, source) for source in sources)

    def renew(node: Any) -> Any:
        if not _is_brownian(node):
            return node
        return _diffrax().UnsafeBrownianPath(node.shape, next(keys), node.levy_area)

    return jax.tree.map(renew, terms, is_leaf=_is_brownian)
