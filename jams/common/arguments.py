"""Checks of single arguments. Each error names the argument and says what to pass."""

import contextlib
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray

INT32_MAX = 2**31 - 1


class Doubt(UserWarning):
    """A warning that gives a reason to doubt an estimate."""


def as_count(name: str, value: Any, *, least: int = 1, most: int = INT32_MAX) -> int:
    """A whole number in a range. Floats such as `1e6` are accepted."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} must be a Python integer, not a traced value: "
            "close over it, or list it in jit's static_argnames."
        )
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    if isinstance(value, bool) or not _has_index(value):
        raise TypeError(f"{name} must be a whole number; got {value!r}.")
    count = operator.index(value)
    if count < least:
        raise ValueError(f"{name} must be at least {least}; got {count}.")
    if count > most:
        raise ValueError(f"{name} must be at most {most:,}; got {count:,}.")
    return count


def _has_index(value: Any) -> bool:
    try:
        operator.index(value)
    except TypeError:
        return False
    return True


def as_scalar(name: str, value: Any, *, positive: bool = False, finite: bool = True) -> Any:
    """A real number as an array, so that changing its value does not trigger recompilation.

    A concrete value stays on the host in float64, and takes JAX's precision only when it is used. A
    traced value cannot be checked, and is returned as it is.
    """
    traced = isinstance(value, jax.core.Tracer)
    array = value if traced else np.asarray(value)
    real = jnp.issubdtype(array.dtype, jnp.floating) or jnp.issubdtype(array.dtype, jnp.integer)
    if array.shape != () or not real:
        raise TypeError(f"{name} must be one real number; got {value!r}.")
    if traced:
        return value
    number = float(array)
    if math.isnan(number) or (finite and math.isinf(number)):
        raise ValueError(f"{name} must be a {'finite ' if finite else ''}number; got {number}.")
    if positive and number <= 0:
        raise ValueError(f"{name} must be positive; got {number}.")
    return np.asarray(number)


def as_function(name: str, value: Any, signature: str) -> Callable[..., Any]:
    """A callable that is also a pytree, so that its holder can be an argument of `jit`."""
    if not callable(value):
        raise TypeError(f"{name} must be a function {signature}; got {value!r}.")
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(value))
    return Partial(value) if is_leaf and jax.tree.leaves(value) else value


def as_key(value: Any) -> PRNGKeyArray:
    """One typed key, from a typed or an old-style key."""
    dtype = getattr(value, "dtype", None)
    if dtype == np.uint32 and np.ndim(value) >= 1 and value.shape[-1] in (2, 4):
        value = jax.random.wrap_key_data(
            value, impl="threefry2x32" if value.shape[-1] == 2 else "rbg"
        )
    elif dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(
            f"key must be a JAX random key such as jax.random.key(0); got {type(value).__name__}."
        )
    if value.shape != ():
        raise ValueError(
            f"key must be one key; got an array of shape {value.shape}. "
            "Use n_runs for more runs, or jax.vmap over the keys."
        )
    return value


@contextlib.contextmanager
def blaming(name: str, arguments: str | Callable[[], str]) -> Iterator[None]:
    """While a user's function is traced, add its name to errors about its form."""
    try:
        yield
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"{name} cannot be traced by JAX: use jax.numpy in place of numpy and math, "
            "jnp.where in place of `if`, and & | ~ in place of `and`, `or`, `not`. "
            "For a simulator that is plain Python, use jams.external_problem."
        ) from error
    except (TypeError, ValueError, IndexError, KeyError) as error:
        kind = ValueError if isinstance(error, ValueError) else TypeError
        given = arguments if isinstance(arguments, str) else arguments()
        raise kind(f"{name} failed on {given}: {error}") from error


def describe(value: Any) -> str:
    """The dtypes and shapes of a pytree, for error messages."""

    def leaf(x: Array) -> str:
        return f"{x.dtype}{list(x.shape)}"

    return str(jax.tree.map(leaf, value)).replace("'", "")
