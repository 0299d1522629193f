"""One Parquet part: a range of runs, one to a row."""

import hashlib
import math
from pathlib import Path
from typing import Any

import numpy as np

from jams.result import Families, Result

_FIELDS = ("log_p", "p", "status", "n_iterations", "n_steps")
_GROUPS = ("observables", "given_b")
_OF_FAMILIES = ("variance", "least_variance", "effective")

Shapes = dict[str, list[int]]


def encode(result: Result, first: int, study: str) -> bytes:
    # Imported on use, because it is slow to load and most programs never store a study.
    import pyarrow as pa
    import pyarrow.parquet as pq

    def as_column(x: np.ndarray) -> Any:
        if x.ndim == 1:
            return pa.array(x)
        if size := math.prod(x.shape[1:]):
            return pa.FixedSizeListArray.from_arrays(pa.array(x.ravel()), size)
        # Arrow has no list of the fixed size 0.
        return pa.array([[]] * len(x), pa.list_(pa.from_numpy_dtype(x.dtype)))

    columns, more = _columns(result, first), _family_columns(result.families)
    arrays = {name: as_column(x) for name, x in (columns | more).items()}
    metadata = {"jams.study": study, "jams.sha256": _digest(columns)}
    metadata |= {"jams.families.sha256": _digest(more)} if more else {}
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table(arrays, metadata=metadata), sink, use_dictionary=["status"])
    return sink.getvalue().to_pybytes()


def read(path: Path, first: int, study: str, shapes: Shapes) -> Result:
    """The runs in a part, after checking that it is whole and belongs here."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    data = path.read_bytes()
    remedy = "Move it out of the folder and repeat the study, which computes those runs again."
    try:
        table = pq.ParquetFile(pa.BufferReader(data)).read(use_threads=False)
        metadata = table.schema.metadata or {}
        if metadata.get(b"jams.study") != study.encode():
            raise LookupError("it belongs to another study")

        def column(name: str, shape: Any = ()) -> np.ndarray:
            values = table[name].combine_chunks()
            flat = values.flatten() if shape else values
            return flat.to_numpy(zero_copy_only=False).reshape(len(table), *shape)

        fields: dict[str, Any] = {name: column(name) for name in _FIELDS}
        for group in _GROUPS:
            fields[group] = {name: column(f"{group}.{name}", shapes[name]) for name in shapes}
        if digest := metadata.get(b"jams.families.sha256"):
            found: dict[str, Any] = {name: column(f"families.{name}") for name in _OF_FAMILIES}
            for group in _GROUPS:
                labels = {name: f"families.{group}.{name}" for name in shapes}
                held = (name for name in shapes if labels[name] in table.column_names)
                found[group] = {name: column(labels[name], shapes[name]) for name in held}
            fields["families"] = Families(**found)
            if digest != _digest(_family_columns(fields["families"])).encode():
                raise LookupError("its checksum is wrong")
        result = Result(**fields)
        columns = _columns(result, first)
        if not np.array_equal(column("run"), columns["run"]):
            raise LookupError("it holds other runs than its name says")
        if metadata.get(b"jams.sha256") != _digest(columns).encode():
            raise LookupError("its checksum is wrong")
    except (pa.ArrowException, OSError, LookupError, ValueError, AttributeError) as error:
        reason = str(error).strip().splitlines()[0].rstrip(".")
        raise ValueError(f"The part {path} is damaged ({reason}). {remedy}") from error
    return result


def _columns(result: Result, first: int) -> dict[str, np.ndarray]:
    columns = {"run": np.arange(first, first + len(result.log_p), dtype=np.int64)}
    columns |= {name: np.asarray(getattr(result, name)) for name in _FIELDS}
    for group in _GROUPS:
        values = getattr(result, group)
        columns |= {f"{group}.{name}": np.asarray(values[name]) for name in sorted(values)}
    return columns


def _family_columns(found: Families | None) -> dict[str, np.ndarray]:
    """They have a checksum of their own, so that an earlier jams still reads the others."""
    if found is None:
        return {}
    columns = {name: getattr(found, name) for name in _OF_FAMILIES}
    for group in _GROUPS:
        columns |= {f"{group}.{name}": x for name, x in sorted(getattr(found, group).items())}
    return {f"families.{name}": np.asarray(x) for name, x in columns.items()}


def _digest(columns: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for values in columns.values():
        digest.update(values.astype(values.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()
