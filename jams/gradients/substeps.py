"""A step of several steps has a density only together with the states on its way.

For a derivative, the state becomes the pair of the user's own and of that *witness*. The noise is
the same, and so are the runs.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray, PyTree

from jams import rules
from jams.common.arguments import as_function
from jams.engine import GaussianStep, zeros
from jams.gradients.densities import HasDensity, Transition, Witnessing
from jams.observables import Observable
from jams.problem import Problem, State


def with_witness(
    problem: Problem, like: State, options: dict[str, Any]
) -> tuple[Problem, dict[str, Any]]:
    """The problem on pairs, and the options of `run` for it. `like` is a state's shapes."""
    step: Any = problem.step
    gaussian = isinstance(step, GaussianStep)
    noise = step.noise_like(like) if gaussian else jax.eval_shape(lambda: jax.random.key(0))
    blank = zeros(jax.eval_shape(lambda *both: step.witnessed(*both)[1], noise, like))
    x0 = Partial(_start, problem.x0, blank) if callable(problem.x0) else (problem.x0, blank)
    level, in_a, in_b = (_own(f) for f in (problem.level, problem.in_a, problem.in_b))
    paired = Problem(
        (_Gaussian if gaussian else _Keyed)(step), x0, level, in_a, in_b, problem.z_max
    )
    names = ("level_rule", "branching_rule", "stopping_rule")
    changed = {name: _rule(options[name]) for name in names}
    changed["observables"] = {
        name: Observable(_own(o.init), _own(o.update), _own(o.value))
        for name, o in (options["observables"] or {}).items()
    }
    return paired, options | changed


class _Paired(HasDensity):
    step: Witnessing

    def transition(self, x: State, x_next: State, read: PyTree[bool]) -> Transition:
        found = self.step.given(x[0], x_next[0], read[0], x_next[1])
        return found._replace(following=(found.following, x_next[1]))


class _Keyed(_Paired):
    def __call__(self, key: PRNGKeyArray, x: State) -> State:
        return self.step.witnessed(key, x[0])


class _Gaussian(_Paired, GaussianStep):
    step: Any

    def noise_like(self, x: State) -> PyTree[jax.ShapeDtypeStruct]:
        return self.step.noise_like(x[0])

    def apply(self, x: State, normals: PyTree[Array]) -> State:
        return self.step.witnessed(normals, x[0])


def _start(x0: Callable[..., State], blank: Any, key: PRNGKeyArray) -> State:
    return x0(key), jax.tree.map(jnp.asarray, blank)


def _own(function: Callable[..., Any]) -> Callable[..., Any]:
    return Partial(_of_own_state, function)


def _of_own_state(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments[:-1], arguments[-1][0])


def _rule(rule: Any) -> Any:
    if type(rule) is rules.Preferential:
        return rules.Preferential(_own(rule.preference))
    if rule is None or type(rule).__module__ == rules.__name__:
        return rule
    return Partial(_ask, as_function("rule", rule, "(key, replicas)"))


def _ask(rule: Callable[..., Any], key: PRNGKeyArray, replicas: rules.Replicas) -> Any:
    return rule(key, dataclasses.replace(replicas, state=replicas.state[0]))
