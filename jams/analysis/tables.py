"""Numbers and tables for a terminal and for a notebook."""

import html
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

Rows = Sequence[Sequence[str]]


def from_log(log_value: float, factor: float = 1.0) -> str:
    """`factor * exp(log_value)`, even where a float would underflow."""
    if math.isnan(factor) or math.isnan(log_value):
        return "nan"
    if factor == 0 or log_value == -math.inf:
        return "0"
    exponent = (log_value + math.log(abs(factor))) / math.log(10)
    digits, carry = f"{math.copysign(10 ** (exponent % 1), factor):.4e}".split("e")
    return f"{digits}e{math.floor(exponent) + int(carry):+03d}"


def with_error(text: str, relative_error: float) -> str:
    """Append the relative error. Wherever jams prints a ±, one standard error follows it."""
    if not relative_error < math.inf:
        return text
    return f"{text} ± {np.format_float_positional(100 * relative_error, 2, False, False, '-')}%"


def numbers(values: Any, digits: int = 5) -> str:
    formatter: Any = {"all": lambda x: f"{x:.{digits}g}"}
    text = np.array2string(np.asarray(values), formatter=formatter, threshold=6, edgeitems=2)
    return " ".join(text.split())


def without_empty_columns(rows: Rows) -> Rows:
    """The first row is the heading."""
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    return list(zip(*columns, strict=True))


def as_text(rows: Rows, notes: Sequence[str] = ()) -> str:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    return "\n".join([*lines, *map(printable, notes)])


def as_html(rows: Rows, notes: Sequence[str] = ()) -> str:
    def cell(text: str) -> str:
        return f'<td style="text-align: left">{html.escape(text)}</td>'

    table = "".join(f"<tr>{''.join(map(cell, row))}</tr>" for row in rows)
    return f"<table>{table}</table>" + "".join(f"<p>{html.escape(note)}</p>" for note in notes)


def printable(text: str) -> str:
    """Escape control characters, since names come from users and from files."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


class Tabular:
    """Prints as a table, followed by notes."""

    def _table(self) -> tuple[Rows, Sequence[str]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(*self._table())

    def _repr_html_(self) -> str:
        return as_html(*self._table())
