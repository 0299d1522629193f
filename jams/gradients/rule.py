"""The runs as a function that JAX can differentiate once."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array, PRNGKeyArray

from jams.backends.cores import make_runs
from jams.compiler import equations
from jams.engine import Plan, Sizes, make_plan, profile_of, sizes_like
from jams.gradients.coverage import Density, Request, covered, has_given_density, traced_density
from jams.gradients.densities import has_witness
from jams.gradients.dependence import NONE
from jams.gradients.forward import Scores, take_apart, with_score
from jams.gradients.reverse import replayed
from jams.gradients.substeps import with_witness
from jams.problem import Problem
from jams.result import Result

_MOST_CARRIED = 32
# Forward mode is faster than reverse mode up to about this multiple of a step's operations, plus
# this many.
_CARRYING_PAYS, _BOOKKEEPING = 3.5, 1500
_NOT_FINITE = (
    "jams.run cannot be differentiated here. The score of a path is not finite. A differentiated "
    "parameter may move a component that has no noise or a rate that is 0, which no path can "
    "show; a diffusion matrix may be nearly singular; or log_density or its derivative may be "
    "NaN. Give that component noise, or pass the parameter through jax.lax.stop_gradient there. "
    "Or a run did not repeat itself when it was made again for its long paths, as with "
    "x.at[i].add on a GPU; XLA_FLAGS=--xla_gpu_deterministic_ops=true makes it repeat."
)


def differentiable_runs(
    problem: Problem,
    plan: Plan,
    sizes: Sizes,
    key: PRNGKeyArray,
    n_runs: int,
    options: dict[str, Any],
) -> Result:
    """`make_runs`. Under `jit` a derivative may come later, so the density is traced now.

    The `options` are those that the plan was made with.
    """
    if not (any(map(_may_vary, jax.tree.leaves(plan))) or has_given_density(problem)):
        return make_runs(plan, sizes, key, n_runs)
    scored = plan
    if has_witness(problem.step):
        problem, options = with_witness(problem, plan.chain.point_like.state, options)
        scored = make_plan(problem, **options)
    try:
        density, no_density = traced_density(problem, scored.chain), ""
    except (TypeError, ValueError) as error:  # It matters only to a derivative.
        density, no_density = None, str(error)
    request = Request(scored, density, None if callable(problem.x0) else problem.x0)
    leaves, structure = jax.tree.flatten((request, (plan, key)))
    tracers = {i: x for i, x in enumerate(leaves) if isinstance(x, jax.core.Tracer)}
    names = {i: frozenset([id(x)]) for i, x in tracers.items()}
    others = [None if i in tracers else x for i, x in enumerate(leaves)]

    def whole(given: dict[int, Any], rest: list[Any]) -> tuple[Request, Any]:
        given = jax.tree.map(_as_array, given)
        return jax.tree.unflatten(structure, [given.get(i, x) for i, x in enumerate(rest)])

    @jax.custom_jvp
    def runs(values: dict[int, Any]) -> Result:
        plan, key = whole(values, others)[1]
        return make_runs(plan, sizes, key, n_runs)

    @functools.partial(runs.defjvp, symbolic_zeros=True)
    def rule(primals: tuple[dict[int, Any]], tangents: tuple[dict[int, Any]]) -> tuple[Result, Any]:
        request, (_, key) = whole(primals[0], others)
        moved = {i: x for i, x in tangents[0].items() if not isinstance(x, SymbolicZero)}
        blank = [NONE] * len(others)
        marks = whole({i: names[i] for i in moved}, blank)[0]
        if (density := covered(request, marks, no_density)) is None:
            result = runs(*primals)
            return result, _zeros(result)
        fitting = sizes if scored is plan else sizes_like(sizes, request.plan, n_runs)
        result, scores = _scored(request, fitting, density, key, n_runs)
        change = density.parameters(whole(moved, blank)[0])
        return result, _tangent(result, scores, change)

    return runs(tracers) if tracers else make_runs(plan, sizes, key, n_runs)


def _as_array(x: Any) -> Any:
    """JAX passes Python numbers to a rule unchanged, and each new value would compile again."""
    return np.asarray(x, jnp.result_type(x)) if np.isscalar(x) else x


def _may_vary(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer) and eqx.is_inexact_array(x)


def _scored(
    request: Request, sizes: Sizes, density: Density, key: PRNGKeyArray, n_runs: int
) -> tuple[Result, Scores]:
    plan, n = request.plan, sum(x.size for x in density.parameters(request))
    observed = bool(plan.chain.observables)
    if observed and n > _MOST_CARRIED:
        raise TypeError(
            f"jams.run cannot be differentiated with observables and {n:,} parameters: the most is "
            f"{_MOST_CARRIED}. Estimate the observables in a call of their own, with the same key "
            "and with the parameters passed through jax.lax.stop_gradient."
        )
    operations = equations(density.traced.program.jaxpr)
    forward = not any(e.primitive.name == "custom_vjp_call" for e in operations)
    if observed or (forward and n <= _MOST_CARRIED):
        carrying = with_score(plan, density)
        most = _CARRYING_PAYS * profile_of(plan).operations + _BOOKKEEPING
        if observed or profile_of(carrying).operations < most:
            larger = sizes_like(sizes, carrying, n_runs)
            return take_apart(make_runs(carrying, larger, key, n_runs))
    result, score = replayed(plan, sizes, density, key, n_runs)
    return result, Scores(score, {}, {})


def _tangent(result: Result, scores: Scores, change: list[Array]) -> Result:
    broken = ~jnp.isnan(result.log_p) & ~jnp.isfinite(scores.log_p).all(axis=1)
    for name, score in scores.observables.items():
        lost = jnp.isfinite(result.observables[name]) & ~jnp.isfinite(score).all(axis=-1)
        broken |= lost.reshape(len(lost), -1).any(axis=1)
    if isinstance(broken, jax.core.Tracer):
        scores = eqx.error_if(scores, broken, _NOT_FINITE, on_error="raise")
    elif broken.any():
        raise TypeError(_NOT_FINITE)
    direction = jnp.concatenate([x.astype(float).ravel() for x in change])
    found = jax.tree.map(lambda x: jnp.dot(x, direction, precision="highest"), scores)
    return dataclasses.replace(_zeros(result), p=result.p * found.log_p, **found._asdict())


def _zeros(result: Result) -> Result:
    return zero_from_primal(result, symbolic_zeros=True)
