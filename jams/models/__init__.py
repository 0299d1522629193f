"""The problems of the paper, built from the public parts of jams.

Numbers such as (5.1) are its sections.

Their parameters are arrays, so changing one does not trigger recompilation, and `jax.vmap` can
sweep them.
"""

from jams.models.line import bridge, drift
from jams.models.plane import allen_cahn, bichannel, lower_channel, upper_channel

__all__ = ["allen_cahn", "bichannel", "bridge", "drift", "lower_channel", "upper_channel"]
