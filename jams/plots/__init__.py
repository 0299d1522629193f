"""Pictures of runs, with Matplotlib (the extra `plots`).

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from jams.plots.records import genealogy, levels, paths
from jams.plots.statistics import estimates, running_mean, sweep, tail_curve

__all__ = ["estimates", "genealogy", "levels", "paths", "running_mean", "sweep", "tail_curve"]
