"""Statistics of many runs, in float64 on the host (section 5 of the paper).

Each function takes a `Result`, a `Study` or the path of a stored study. A
stored study is read a part at a time.
"""

from jams.analysis.statistics import (
    Channels,
    Extremes,
    RunningMean,
    channels,
    extremes,
    gain,
    running_mean,
)
from jams.analysis.summary import Estimate, Summary
from jams.analysis.sweeps import Sweep

__all__ = [
    "Channels",
    "Estimate",
    "Extremes",
    "RunningMean",
    "Summary",
    "Sweep",
    "channels",
    "extremes",
    "gain",
    "running_mean",
]
