"""The gradient of p with its error bars."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jams.analysis.summary import Z_95, Estimate, Summary, mean_text, summarize_one
from jams.analysis.tables import Rows, Tabular, numbers
from jams.analysis.tally import Floats
from jams.common.arguments import as_count
from jams.common.types import Tree
from jams.engine import is_traced
from jams.problem import Problem
from jams.result import Result
from jams.sampling import run
from jams.static.derivatives import log_gradients
from jams.static.problem import drafted

_ROWS_SHOWN = 20


@dataclasses.dataclass(frozen=True, repr=False)
class Sensitivity(Tabular):
    """How p depends on each parameter θ, from `jams.sensitivity`.

    Each `Estimate` holds pytrees like the parameters.

    Attributes:
        gradient: dp / dθ. It is unbiased.
        log_gradient: d log p / dθ, which is `gradient` divided by p. As a ratio of two means it has
            a bias of order 1 / n_runs. It is correct even if p underflows.
        elasticity: d log p / d log θ: the percentage by which p changes when θ changes by one
            percent.
        summary: The `Summary` of p. Its warnings apply to the gradient too.
    """

    gradient: Estimate
    log_gradient: Estimate
    elasticity: Estimate
    summary: Summary
    _parameters: PyTree

    def _table(self) -> tuple[Rows, Sequence[str]]:
        names = [
            (jax.tree_util.keystr(path, simple=True, separator=".") or "θ")
            + (str(list(index)) if index else "")
            for path, leaf in jax.tree.leaves_with_path(self._parameters)
            for index in np.ndindex(leaf.shape)
        ]
        estimates = (self.gradient, self.log_gradient, self.elasticity)
        columns = [(_joined(x.mean), _joined(x.std_error)) for x in estimates]
        values, shown = _joined(self._parameters), np.arange(len(names))
        notes = [f"p = {mean_text(self.summary)}. Each ± is one standard error."]
        if len(names) > _ROWS_SHOWN:
            shown = np.sort(np.argsort(-np.abs(columns[2][0]))[:_ROWS_SHOWN])
            notes.append(f"These are the {_ROWS_SHOWN} largest elasticities of {len(names):,}.")
        rows = [("parameter", "value", "dp / dθ", "d log p / dθ", "elasticity")]
        for i in shown:
            a, b, c = (f"{numbers(x[i], 4)} ± {numbers(e[i], 2)}" for x, e in columns)
            rows.append((names[i], numbers(values[i]), a, b, c))
        return rows, [*notes, *(f"Warning: {warning}" for warning in self.summary.warnings)]


def sensitivity(
    key: PRNGKeyArray,
    problem_of: Callable[[Any], Problem],
    parameters: PyTree,
    *,
    n_rep: int,
    n_runs: int,
    **options: Any,
) -> Sensitivity:
    """The derivative of p with respect to each parameter, with its interval and its elasticity.

    Args:
        key: A JAX random key.
        problem_of: `parameters -> Problem`. In a static problem they may enter `marginals` and
            `correlation`, and arrive as NumPy's numbers.
        parameters: A pytree. Its arrays of floats and its Python numbers are differentiated.
        n_rep: The number of replicas in a run.
        n_runs: The number of runs.
        **options: Those of `jams.run`.

    Raises:
        ValueError: If any run failed.
    """
    if isinstance(problem_of, Problem) or not callable(problem_of):
        raise TypeError(
            "problem_of must be a function that makes the problem from the parameters, such as "
            f"lambda beta: jams.models.drift(beta); got {type(problem_of).__name__}."
        )
    varied, rest = eqx.partition(parameters, _is_varied)
    varied, n_runs = jax.tree.map(_as_floats, varied), as_count("n_runs", n_runs)
    if not (n_parameters := sum(x.size for x in jax.tree.leaves(varied))):
        raise ValueError(
            f"parameters must hold a number or an array of floats; got {parameters!r}."
        )
    if is_traced((key, varied)):
        raise TypeError("sensitivity works on the host; under jit or vmap, use jax.grad.")

    options |= {"n_rep": n_rep, "n_runs": n_runs}
    exact = jax.tree.map(np.float64, eqx.filter(parameters, _is_varied))

    def problem_at(varied: PyTree) -> Problem:
        return problem_of(_ordered_like(parameters, eqx.combine(varied, rest)))

    def problem_of_vector(values: Floats) -> Problem:
        return problem_at(_split(values, exact))

    def log_p(varied: PyTree) -> tuple[jax.Array, Result]:
        result = run(key, problem_at(varied), **options)
        return result.log_p, result

    try:
        jacobian = jax.jacfwd if n_parameters <= n_runs else jax.jacrev
        scores, result = jacobian(log_p, has_aux=True)(varied)
        score = np.concatenate([np.reshape(x, (n_runs, -1)) for x in jax.tree.leaves(scores)], 1)
    except (TypeError, ValueError):  # A static problem cannot be made from traced values.
        if not _is_static(lambda: problem_at(exact)):
            raise
        score = None
    if score is None:
        score, result = log_gradients(key, problem_of_vector, _joined(exact), **options)
    summary, varied = summarize_one(result), jax.tree.map(np.float64, varied)

    # Both are statistics that `summarize` makes of an observable. This unit cannot underflow.
    unit = summary.log_mean if summary.nonzero_share else 0.0
    share = np.exp(np.asarray(result.log_p, np.float64) - unit)[:, None]
    both = summarize_one(
        dataclasses.replace(result, observables={"": share * score}, given_b={"": score})
    )

    def like_parameters(found: Estimate, factor: Any) -> Estimate:
        mean, error = found.mean * factor, found.std_error * np.abs(factor)
        parts = (mean, error, mean - Z_95 * error, mean + Z_95 * error)
        mean, error, low, high = (_split(part, varied) for part in parts)
        return Estimate(mean, error, (low, high))

    return Sensitivity(
        gradient=like_parameters(both.observables[""], math.exp(unit)),
        log_gradient=like_parameters(both.given_b[""], 1.0),
        elasticity=like_parameters(both.given_b[""], _joined(varied)),
        summary=summary,
        _parameters=varied,
    )


def _is_static(make: Callable[[], Problem]) -> bool:
    try:
        return drafted(make) is not None
    except Exception:  # The first error says more.
        return False


def _ordered_like(given: Any, tree: Tree) -> Any:
    """JAX sorts dicts. These are in the user's order again."""
    if type(given) is dict:
        return {name: _ordered_like(value, tree[name]) for name, value in given.items()}
    return type(given)(map(_ordered_like, given, tree)) if type(given) in (list, tuple) else tree


def _is_varied(x: Any) -> bool:
    return eqx.is_inexact_array(x) or type(x) in (int, float)


def _as_floats(x: Any) -> jax.Array:
    return jnp.asarray(float(x) if type(x) is int else x)


def _joined(tree: PyTree) -> Floats:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _split(values: Floats, like: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    parts = np.split(values, np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = (part.reshape(leaf.shape)[()] for part, leaf in zip(parts, leaves, strict=True))
    return jax.tree.unflatten(structure, shaped)
