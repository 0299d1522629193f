"""`jams.summarize`, for one result and for a batch of them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jams.analysis.sources import Source, on_host
from jams.analysis.summary import Summary, interval_text, mean_text, skew_note, summarize_one
from jams.analysis.tables import Rows, Tabular, numbers, without_empty_columns
from jams.analysis.tally import Floats
from jams.common.extras import require
from jams.result import Result

_COLUMNS = ("mean", "std_error", "log_mean", "relative_error", "n_runs", "steps_per_run")


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep(Tabular):
    """A `Summary` for each member of a batch. `sweep[i]` is one of them.

    Attributes:
        summaries: An array of them, with the batch's shape.
        over: The parameters' values by name, as given to `summarize`, each with that shape.
    """

    summaries: NDArray[Any]
    over: dict[str, NDArray]

    @property
    def mean(self) -> Floats:
        return self._each("mean")

    @property
    def std_error(self) -> Floats:
        return self._each("std_error")

    @property
    def interval(self) -> tuple[Floats, Floats]:
        return self._each("interval")[..., 0], self._each("interval")[..., 1]

    @property
    def skewed_interval(self) -> tuple[Floats, Floats]:
        return self._each("skewed_interval")[..., 0], self._each("skewed_interval")[..., 1]

    def __len__(self) -> int:
        return len(self.summaries)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(found := self.summaries[index], Summary):
            return found
        return Sweep(found, {name: values[index] for name, values in self.over.items()})

    def to_pandas(self) -> Any:
        """A `DataFrame` with a row for each member, indexed by the parameters."""
        pandas, records = require("pandas", "pandas"), []
        for summary in self.summaries.flat:
            record = {name: getattr(summary, name) for name in _COLUMNS}
            record["low"], record["high"] = summary.interval
            record["skewed_low"], record["skewed_high"] = summary.skewed_interval
            for name, over_all in summary.observables.items():
                for label, x in ((name, over_all), (f"{name} | B", summary.given_b[name])):
                    record |= {f"E[{label}]": x.mean, f"E[{label}] std_error": x.std_error}
            records.append(record | {"warnings": " ".join(summary.warnings)})
        labels = self._labels()
        index = pandas.MultiIndex.from_arrays([*labels.values()], names=[*labels])
        return pandas.DataFrame(records, index if len(labels) > 1 else index.get_level_values(0))

    def _each(self, field: str) -> Floats:
        values = np.array([getattr(summary, field) for summary in self.summaries.flat])
        return values.reshape(self.summaries.shape + values.shape[1:])

    def _labels(self) -> dict[str, NDArray]:
        indices = np.indices(self.summaries.shape)
        names = ["member"] if len(indices) == 1 else [f"axis {i}" for i in range(len(indices))]
        labels = self.over or dict(zip(names, indices, strict=True))
        return {name: values.ravel() for name, values in labels.items()}

    def _table(self) -> tuple[Rows, Sequence[str]]:
        labels, notes = self._labels(), []
        rows = [[*labels, "p", "95% interval", "with skew", "runs"]]
        for i, summary in enumerate(self.summaries.flat):
            cells = [_label(values[i]) for values in labels.values()]
            found = [mean_text(summary), interval_text(summary), skew_note(summary)]
            rows.append([*cells, *found, f"{summary.n_runs:,}"])
            where = ", ".join(map(" ".join, zip(labels, cells, strict=True)))
            notes += [f"Warning, {where}: {warning}" for warning in summary.warnings]
        return without_empty_columns(rows), notes


def summarize(result: Source, *, over: Mapping[str, Any] | None = None) -> Any:
    """The mean of independent runs, with its 95% interval and any reasons for doubt.

    Args:
        result: A `Result`, a `Study`, or the folder of a stored study, which is read a part at a
            time.
        over: For a batch, the parameters' values by name, such as `{"beta": betas}`.

    Returns:
        A `Summary`. For a `Result` with leading axes, as from `jax.vmap`, a `Sweep` with a summary
        for each member.

    Raises:
        ValueError: If any run failed. Dropping or retrying it would bias the mean.
    """
    if (
        isinstance(result, Result)
        and np.ndim(result.log_p) > 1
        and not isinstance(result.log_p, jax.core.Tracer)
    ):
        return _sweep(result, over)
    summary = summarize_one(result)
    if over is not None:
        raise ValueError("over labels a batch of results, and this is one result: leave it out.")
    return summary


def _sweep(result: Result, over: Any) -> Sweep:
    shape, host = np.shape(result.log_p)[:-1], on_host(result)
    if 0 in shape:
        raise ValueError(f"result is an empty batch, of shape {shape}.")
    summaries, over = np.empty(shape, object), _as_labels(over, shape)
    for index in np.ndindex(shape):
        try:
            summaries[index] = summarize_one(host[index])
        except ValueError as error:
            raise ValueError(f"In result{list(index)}, {error}") from None
    return Sweep(summaries, over)


def _as_labels(over: Any, shape: tuple[int, ...]) -> dict[str, NDArray]:
    """Each parameter has the batch's shape, or is a list for one axis, in order."""
    if over is None:
        return {}
    if not isinstance(over, Mapping):
        raise TypeError(f"over must map names to values, such as {{'beta': betas}}; got {over!r}.")
    arrays = {str(name): np.asarray(values) for name, values in over.items()}
    shapes = [values.shape for values in arrays.values()]
    if shapes == [(n,) for n in shape]:
        return dict(zip(arrays, np.meshgrid(*arrays.values(), indexing="ij"), strict=True))
    if any(found != shape for found in shapes):
        raise ValueError(
            f"over must have a value for each member of the batch, {shape}, or a list for each "
            f"of its axes; got shapes {shapes}."
        )
    return arrays


def _label(value: Any) -> str:
    return numbers(value) if isinstance(value, np.floating) else str(value)
