"""Reading runs a piece at a time, from a `Result`, a `Study` or a folder."""

import dataclasses
import os
from collections import Counter
from collections.abc import Iterator
from typing import Protocol, runtime_checkable

import jax
import numpy as np

from jams.common.rows import n_rows, rows
from jams.result import Result, Status
from jams.store.folder import PathLike, Store

_PIECE = 2**18


@runtime_checkable
class _InChunks(Protocol):
    def _chunks(self) -> Iterator[Result]: ...


Source = Result | _InChunks | PathLike


def pieces(source: Source) -> Iterator[Result]:
    """The runs in order, as NumPy arrays."""
    if isinstance(source, str | os.PathLike):
        yield from Store(source).complete_range()
    elif isinstance(source, _InChunks):
        yield from source._chunks()
    elif not isinstance(source, Result):
        raise TypeError(
            f"result must be a jams.Result, a jams.Study or a study's folder; got {type(source)}."
        )
    elif isinstance(source.log_p, jax.core.Tracer):
        raise TypeError("result is traced: return it from jit or vmap, and summarize it outside.")
    elif np.ndim(source.log_p) != 1:
        raise ValueError(
            f"result must have one axis of runs; got shape {np.shape(source.log_p)}. "
            "Take one member of a vmap with result[i], and one run with result[i : i + 1]."
        )
    else:
        host = on_host(source)
        for first in range(0, n_rows(host), _PIECE):
            yield rows(host, slice(first, first + _PIECE))


def on_host(result: Result) -> Result:
    """The result as NumPy arrays, without its records."""
    return jax.device_get(dataclasses.replace(result, paths=None, genealogy=None, history=None))


def valid_pieces(source: Source) -> Iterator[Result]:
    """The same as `pieces`, but it raises an error at the end if there was no run or one failed."""
    counts: Counter[Status] = Counter()
    for piece in pieces(source):
        counts += count_statuses(piece)
        if not any(status.failed for status in counts):
            yield piece
    refuse_failures(counts)


def count_statuses(result: Result) -> Counter[Status]:
    return Counter({Status(i): int(n) for i, n in enumerate(np.bincount(result.status)) if n})


def refuse_failures(counts: Counter[Status]) -> None:
    if not counts:
        raise ValueError("result holds no runs. Start or resume the study.")
    failures = [
        f"{n:,} of {counts.total():,} runs ended in {status.name}. {status.message}"
        for status, n in sorted(counts.items())
        if status.failed
    ]
    if failures:
        raise ValueError(
            " ".join([*failures, "Dropping or retrying them would bias the estimate."])
        )
