"""Whether float32 can tell failure from safety, judged on the pilot's failing samples."""

import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jams.compiler import reusable, trace
from jams.static.marginals import Table
from jams.static.scores import Score

# An error in the score, over its mean excess at failure, is about the relative error in p.
_NOTICED, _REFUSED, _N_SAMPLES, _N_ON_HOST = 0.003, 0.01, 128, 16
REMEDY = (
    "Measure the inputs and the score from nearby origins, or call "
    'jax.config.update("jax_enable_x64", True) first.'
)


_call_once = reusable(operator.call, compiler_options={"xla_backend_optimization_level": 0})


def check_precision(
    score: Score, tables: Sequence[Table], threshold: float, normals: NDArray, scores: NDArray
) -> tuple[tuple[str, ...], int]:
    """Refuse, or give warnings. Also returns how often the score was evaluated."""
    if scores.dtype == np.float64 or (score.on_host and not tables):
        return (), 0
    n = _N_ON_HOST if score.on_host else _N_SAMPLES
    chosen = np.linspace(0, len(scores) - 1, min(n, len(scores))).astype(int)
    inputs, rounded = score.inputs.exact(tables, normals[chosen]), np.float32(threshold)
    if score.on_host:  # Its values are compared in float64.
        both = np.concatenate([inputs, inputs.astype(np.float32)])
        exact, found = np.split(score.function.exact(score.inputs.shaped(both)) - threshold, 2)
    else:
        found = scores[chosen].astype(np.float64) - rounded
        exact = _in_float64(score, inputs, found + rounded) - threshold
    n_evaluations = len(chosen) * (1 + score.on_host)
    with np.errstate(all="ignore"):
        excess = np.median(np.abs(exact)) / np.log(2)
        error = 0 if np.array_equal(found, exact) else 2 * np.median(np.abs(found - exact)) / excess
        spacing = np.spacing(np.abs(inputs).astype(np.float32)).mean(axis=0)
        coarse_input = np.any(spacing > _NOTICED * inputs.std(axis=0))
        coarse_score = not score.on_host and np.spacing(abs(rounded)) > _NOTICED * excess
    if not error > _NOTICED:
        return (), n_evaluations
    found_out = f"float32 is too coarse here: it may change p by {min(error, 1):.1%}. {REMEDY}"
    if error > _REFUSED and (coarse_input or coarse_score):
        raise ValueError(found_out)
    return (f"Unless the score is chaotic, {found_out}",), n_evaluations


def _in_float64(score: Score, inputs: NDArray, otherwise: NDArray) -> NDArray:
    names = score.inputs.names

    def one(x: jax.Array) -> jax.Array:
        named = x.reshape(score.inputs.shape) if names is None else dict(zip(names, x, strict=True))
        return jnp.asarray(score.function(named), float)

    try:
        with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
            return np.asarray(_call_once(trace(jax.vmap(one), inputs), inputs))
    except Exception:  # It is written for float32 alone. Then only its last rounding is known.
        return otherwise + np.spacing(otherwise.astype(np.float32)) / 4
