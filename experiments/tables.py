"""Markdown tables, whole or printed a row at a time while a measurement goes on."""

from collections.abc import Iterable, Mapping, Sequence


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def against_first_row(title: str, columns: Mapping[str, Mapping[str, float]]) -> None:
    """Each cell has a time and, in brackets, its ratio to the first in its column."""

    def cell(times: Mapping[str, float], name: str) -> str:
        ratio = times[name] / next(iter(times.values()))
        return f"{times[name]:,.{int(times[name] < 20)}f} ({ratio:,.{2 * (ratio < 10)}f}×)"

    header(title, *columns)
    for name in next(iter(columns.values())):
        row(name, *(cell(times, name) for times in columns.values()))


def markdown(names: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [names, ["---"] * len(names), *rows]
    return "".join(f"| {' | '.join(map(str, cells))} |\n" for cells in lines)
