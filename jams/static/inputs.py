"""From standard normals to the user's variables."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jams.common.arguments import as_count
from jams.static.correlation import as_correlation, root_of
from jams.static.marginals import PER_UNIT, REACH, Table, table_of, upper_tail

_MARGIN = 0.6


class Law(NamedTuple):
    """The inputs as the user gave them, checked."""

    shape: tuple[int, ...]
    names: tuple[Any, ...] | None
    marginals: Sequence[Any] | None  # One for each input.
    correlation: NDArray | None

    def label(self, i: int) -> str:
        return _label(self.names, i)

    def tables(self) -> list[Table]:
        """One for each input. Those of one marginal are one object."""
        made: dict[int, Table] = {}
        for i, marginal in enumerate(self.marginals or ()):
            if id(marginal) not in made:
                made[id(marginal)] = table_of(self.label(i), marginal)
        return [made[id(marginal)] for marginal in self.marginals or ()]


class Inputs(eqx.Module):
    """`normals -> variables`. A field that is None is not needed."""

    root: Any  # Of the correlation matrix.
    tables: Any  # A row for each distinct marginal on the even grid.
    rows: Any  # The row of each variable.
    knotted: tuple[Any, ...]  # For each other marginal: its variables, and its z, x and slope.
    sound: Any  # For each variable, the range of z in which its table can be trusted.
    shape: tuple[int, ...] = eqx.field(static=True)
    names: tuple[Any, ...] | None = eqx.field(static=True)

    def __call__(self, normals: Float[Array, " size"]) -> Any:
        z = normals
        if self.root is not None:
            z = jnp.dot(jnp.asarray(self.root, z.dtype), z, precision="highest")
        x = z
        if self.tables is not None:
            scaled = jnp.clip(z * PER_UNIT, -REACH * PER_UNIT, REACH * PER_UNIT - 1)
            index = jnp.floor(scaled).astype(jnp.int32) + REACH * PER_UNIT
            low, high = (
                jnp.asarray(self.tables, z.dtype)[self.rows, i] for i in (index, index + 1)
            )
            x = low + (scaled - jnp.floor(scaled)) * (high - low)
        for which, *table in self.knotted:
            x = x.at[which].set(_between_knots(z[which], *table))
        return (
            x.reshape(self.shape) if self.names is None else dict(zip(self.names, x, strict=True))
        )

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def check_range(self, normals: NDArray) -> None:
        """Refuse a problem whose samples come near the end of a table."""
        if self.sound is None:
            return
        z = self.correlated(normals)
        beyond = (z < self.sound[:, 0] + _MARGIN) | (z > self.sound[:, 1] - _MARGIN)
        for row, i in np.argwhere(beyond)[:1].tolist():
            raise ValueError(
                f"The way to the threshold takes {_label(self.names, i)} into a tail of about "
                f"{upper_tail(abs(z[row, i])):.0e}, where its quantile loses its precision. Check "
                "that the threshold can be reached, and pass a distribution with an exact `isf`."
            )

    def correlated(self, normals: NDArray) -> NDArray:
        return np.asarray(normals if self.root is None else normals @ self.root.T, np.float64)

    def exact(self, tables: Sequence[Table], normals: NDArray) -> NDArray:
        """On the host and in float64: a row of variables for each row of normals."""
        z = self.correlated(normals)
        return np.stack([t.at(z[:, i]) for i, t in enumerate(tables)], axis=1) if tables else z

    def shaped(self, rows: NDArray) -> Any:
        """Such rows, in the form that the score takes."""
        if self.names is None:
            return rows.reshape(-1, *self.shape)
        return dict(zip(self.names, rows.T, strict=True))


def in_order(inputs: Any, names: tuple[Any, ...] | None) -> Any:
    """JAX sorts a dict that passes through it. This is in the user's order again."""
    return inputs if names is None else {name: inputs[name] for name in names}


def as_law(shape: Any, marginals: Any, correlation: Any) -> Law:
    if hasattr(marginals, "to_dict") and hasattr(marginals, "index"):  # A pandas Series.
        marginals = marginals.to_dict()
    names = tuple(marginals) if isinstance(marginals, Mapping) else None
    listed = list(marginals.values()) if names is not None else marginals
    if shape is not None:
        shape = tuple(
            as_count("shape", n) for n in (shape if isinstance(shape, Sequence) else [shape])
        )
    if isinstance(listed, Sequence):
        if not listed or shape not in (None, (len(listed),)):
            raise ValueError(
                f"marginals lists {len(listed)} inputs, and shape is {shape}. "
                "List every input, and leave shape out."
            )
        shape = (len(listed),)
    elif shape is None:
        raise TypeError(
            "Say what the inputs are: pass shape, such as (10,), or a list of marginals."
        )
    elif marginals is not None:
        listed = [marginals] * math.prod(shape)
    matrix = None if correlation is None else as_correlation(correlation, math.prod(shape), names)
    return Law(shape, names, listed, matrix)


def make_inputs(law: Law, tables: Sequence[Table]) -> Inputs:
    root = None if law.correlation is None else root_of(law.correlation)
    distinct = list({id(table): table for table in tables}.values())
    row_of = {id(table): i for i, table in enumerate(t for t in distinct if t.is_even)}
    even = [table.x for table in distinct if table.is_even]
    knotted = tuple(
        (np.flatnonzero([t is table for t in tables]).astype(np.int32), *_as_floats(table[:3]))
        for table in distinct
        if not table.is_even
    )
    return Inputs(
        root,
        jnp.asarray(np.array(even), float) if even else None,
        np.array([row_of.get(id(table), 0) for table in tables], np.int32) if even else None,
        knotted,
        np.array([table.sound for table in tables]) if tables else None,
        law.shape,
        law.names,
    )


def _as_floats(arrays: Sequence[NDArray]) -> list[Array]:
    largest = float(jnp.finfo(jnp.result_type(float)).max)
    return [jnp.asarray(np.clip(array, -largest, largest), float) for array in arrays]


def _between_knots(z: Array, knots: Array, x: Array, slope: Array) -> Array:
    z = jnp.clip(z, knots[0], knots[-1])
    i = jnp.searchsorted(knots, z, side="right") - 1
    following = x[jnp.minimum(i + 1, len(x) - 1)]
    return jnp.minimum(x[i] + slope[i] * (z - knots[i]), following)


def _label(names: tuple[Any, ...] | None, i: int) -> str:
    return f"marginals[{i if names is None else repr(names[i])}]"
