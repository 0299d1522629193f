"""The problems of the paper, built from the public pieces of jams.

Their parameters are arrays, so another value does not compile again and
`jax.vmap` can sweep them.
"""

from jams.models.line import bridge, drift
from jams.models.plane import allen_cahn, bichannel, lower_channel, upper_channel

__all__ = ["allen_cahn", "bichannel", "bridge", "drift", "lower_channel", "upper_channel"]
