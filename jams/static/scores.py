"""The user's score as a function of the normals: traced by JAX, or called on the host."""

import threading
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.typing import NDArray

from jams.backends.simulator import as_plain, workers_for
from jams.common.arguments import as_function, blaming, describe
from jams.compiler import reusable, trace
from jams.engine import is_traced
from jams.remote.shared_batches import Scattered
from jams.static.inputs import Inputs, in_order

# Takes rows of normals, and gives their scores as the chain will see them.
Batched = Callable[[NDArray], NDArray]

TRACED = (
    "static_problem runs a pilot from the host; call it outside jit, vmap and grad. For the "
    "derivative by parameters of marginals or correlation, use jams.sensitivity."
)


class Score(eqx.Module):
    """It is finite or NaN. Where `wanted` is false, its value means nothing."""

    function: Any
    inputs: Inputs

    def __call__(self, normals: Float[Array, " size"], wanted: ArrayLike) -> Float[Array, ""]:
        x, real = self.inputs(normals), jnp.result_type(float)
        if self.on_host:
            like = jax.ShapeDtypeStruct((), real)
            return jax.pure_callback(self.function, like, x, wanted, vmap_method="broadcast_all")
        value = jnp.asarray(self.function(x))
        if value.shape != () or jnp.iscomplexobj(value):
            raise ValueError(
                f"it must return one real number; got {describe(value)}. For a system that fails "
                "if any part does, return the largest of their scores."
            )
        return jnp.clip(value.astype(real), jnp.finfo(real).min, jnp.finfo(real).max)

    @property
    def on_host(self) -> bool:
        return isinstance(self.function, _OnHost)

    def batched(self, n: int) -> Batched:
        normals = jax.ShapeDtypeStruct((n, self.inputs.size), jnp.result_type(float))
        if self.on_host:  # Called directly, so that an error in it arrives as it is.
            variables = trace(jax.tree_util.Partial(_each_input, self.inputs), normals)
            return lambda u: self.function(_call(variables, u), np.ones(n, bool))
        try:
            with blaming("score", lambda: describe(jax.eval_shape(self.inputs, _row(normals)))):
                scores = trace(jax.tree_util.Partial(_each_score, self), normals)
        except TypeError as error:
            remedy = "If it needs NumPy or SciPy, pass callback=True and let it take a batch."
            raise TypeError(f"{error} {remedy}") from error
        if is_traced(scores):
            raise TypeError(TRACED)
        return lambda u: np.asarray(_call(scores, u))


def make_score(
    function: Any, inputs: Inputs, threshold: float, callback: bool, executor: Any = None
) -> Score:
    if not isinstance(callback, bool):
        raise TypeError(f"callback must be True or False; got {callback!r}.")
    if executor is not None and not callback:
        raise TypeError("executor is for a score on the host: pass callback=True as well.")
    function = as_function("score", function, "inputs -> number")
    if executor is not None:
        function = Scattered(as_plain(function), workers_for(executor, None))
    return Score(_OnHost(function, threshold, inputs.names) if callback else function, inputs)


class _OnHost:
    """Passes the wanted rows on, in float64. The user's function need not be safe for threads."""

    def __init__(self, function: Callable[[Any], Any], threshold: float, names: Any = None) -> None:
        self._function, self._threshold, self._names = function, threshold, names
        self._real, self._lock = jnp.result_type(float), threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        """A lock cannot be copied."""
        return _OnHost, (self._function, self._threshold, self._names)

    def __call__(self, inputs: Any, wanted: Any) -> NDArray:
        wanted = np.asarray(wanted)
        scores = np.zeros(wanted.shape, self._real)
        if wanted.any():
            batch = jax.tree.map(lambda x: np.asarray(x)[wanted].astype(np.float64), inputs)
            scores[wanted] = self._rounded(self.exact(batch))
        return scores

    def exact(self, batch: Any) -> NDArray:
        n = len(jax.tree.leaves(batch)[0])
        with self._lock:
            values = np.asarray(self._function(in_order(batch, self._names)))
        if values.shape != (n,) or values.dtype.kind not in "fiub":
            raise ValueError(
                f"With callback=True, score gets a batch of {n} inputs on a first axis, and "
                f"must return {n} real numbers; got {describe(values)}."
            )
        return values.astype(np.float64)

    def _rounded(self, values: NDArray) -> NDArray:
        """Rounding must not take a value across the threshold."""
        limits, rounded = np.finfo(self._real), self._real.type(self._threshold)
        near = np.clip(values, limits.min, limits.max).astype(self._real)
        above = np.nextafter(rounded, limits.max) if rounded else limits.tiny
        return np.where(
            values > self._threshold, np.maximum(near, above), np.minimum(near, rounded)
        )


def _row(batch: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(batch.shape[1:], batch.dtype)


def _each_input(inputs: Inputs, normals: Array) -> Any:
    return jax.vmap(inputs)(normals)


def _each_score(score: Score, normals: Array) -> Array:
    return jax.vmap(score, (0, None))(normals, True)


@reusable
def _call(function: Callable[..., Any], normals: NDArray) -> Any:
    return function(normals)
