"""Names for the kinds of pytree that jams passes around. A type checker cannot look inside them.

`State`, the user's own, is in `jams.problem`.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

Tree: TypeAlias = Any  # Any pytree of arrays.
Shapes: TypeAlias = Any  # One whose leaves have only a shape and a dtype.
Carry: TypeAlias = Any  # What a loop passes from one iteration to the next.
Noise: TypeAlias = Any  # A step's source of noise: a key, or its normals.
Fold: TypeAlias = Any  # What an observable keeps of a path so far.
Witness: TypeAlias = Any  # What a step's density needs to know besides its two states.
Recorded: TypeAlias = Any  # States by run, slot and time, or None if paths are not recorded.
PlainState: TypeAlias = Any  # An external problem's state: anything that can be pickled.
IfNeeded: TypeAlias = Any  # Arrays that only some options need. Otherwise it is None, at no cost.
Where: TypeAlias = Any  # A mask over rows that are treated at once, or None for a single row.
Integer: TypeAlias = Any  # A Python int on the host, and an array in compiled code.
Suspended: TypeAlias = Any  # A run in progress, as a row of a pool in NumPy's arrays.
Tell = Callable[[str], None]  # It shows how far a long call has come.
