"""What all plots share."""

import itertools
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

from jams.analysis.tables import printable
from jams.common.extras import require
from jams.studies.comparison import Comparison

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes: TypeAlias = Any

# Okabe and Ito's colours, which colour-blind readers can tell apart. Dashes help in grey print.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY = COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
)
GREY = "#999999"
_DASHES = ("-", "--", "-.", ":")


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        return require("matplotlib.pyplot", "plots").subplots(layout="constrained")[1]
    if not isinstance(ax, require("matplotlib.axes", "plots").Axes):
        raise TypeError(f"ax must be one Matplotlib Axes, or None; got {type(ax).__name__}.")
    return ax


def series(name: str, given: Any) -> Iterator[tuple[Any, dict[str, Any]]]:
    """One thing or a mapping of them, each with the style and label of its line."""
    if isinstance(given, Comparison):
        given = given.studies
    named = given if isinstance(given, Mapping) else {None: given}
    if not named:
        raise ValueError(f"{name} is empty: pass one, or a mapping from labels to several.")
    styles = zip(itertools.cycle(COLOURS), itertools.cycle(_DASHES))
    for (label, thing), (colour, dashes) in zip(named.items(), styles, strict=False):
        text = None if label is None else printable(str(label))
        yield thing, {"color": colour, "linestyle": dashes, "label": text and f"\u200b{text}"}


def finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    handles, labels = ax.get_legend_handles_labels()
    if handles:
        # Labels are plain text. `series` hid any leading underscore, which would drop the entry.
        labels = [label.removeprefix("\u200b") for label in labels]
        legend = ax.legend(handles, [" "] * len(labels), fontsize="small")
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set(text=label, parse_math=False, usetex=False)
    return ax
