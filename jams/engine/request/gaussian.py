"""A user's own step, recognized as one with Gaussian noise."""

from collections.abc import Callable

import jax
from jaxtyping import Array, PRNGKeyArray

from jams import compiler
from jams.engine.request.chain import GaussianStep
from jams.problem import State


def as_gaussian(step: Callable[[PRNGKeyArray, State], State], x: State) -> GaussianStep | None:
    """The step as a `GaussianStep`, or None unless it draws only a fixed number of normals.

    `x` is a state, or its shapes.
    """
    if isinstance(step, GaussianStep):
        return step
    return _OwnNormals(step) if compiler.draws_only_normals(step, x) else None


class _OwnNormals(GaussianStep):
    step: Callable[[PRNGKeyArray, State], State]

    def noise_like(self, x: State) -> list[jax.ShapeDtypeStruct]:
        return compiler.normals_like(self.step, x)

    def apply(self, x: State, normals: list[Array]) -> State:
        return compiler.with_normals(self.step, x, normals)

    def __call__(self, key: PRNGKeyArray, x: State) -> State:
        return self.step(key, x)
