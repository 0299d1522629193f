"""A small compiler with one contract: the same function, faster.

Whatever goes in comes out computing the same values, up to rounding, once it has been
`corrected`. A faster form stands in only for the operations that `edits.py` lists, and all others
stay as they are written. The rest of jams may use the names below, `platforms` and `native`.

| module | what it does to a function |
|---|---|
| `traces` | records it as it is now, and treats equal ones as one program |
| `corrections` | corrects what 32 bits would get wrong, with the five below |
| `tails`, `variates`, `spans` | give its draws their true distributions |
| `integers`, `sums` | keep its products from wrapping, and its sums from drifting |
| `normals` | makes it a function of its normal draws, if it has no others |
| `constants` | turns its numbers into arguments, so that its code serves other numbers |
| `layout` | maps it over lanes, with the lanes as the last axis |
| `rewrites`, `keys`, `threefry` | give its draws quicker forms |
| `callbacks` | does so for its calls to the host |
| `fusion` | joins its operations into few kernels |
| `cost` | counts its arithmetic |
| `export` | gives it another form for `jax.export` |
| `native` | compiles it with LLVM, in place of XLA; only the native engine uses it |
"""

from jams.compiler import platforms
from jams.compiler.callbacks import direct, original_errors
from jams.compiler.constants import Count, lifted, remembered, reusable
from jams.compiler.corrections import corrected, with_exact_counts
from jams.compiler.cost import operations, shape_of
from jams.compiler.edits import applied, covered, edited
from jams.compiler.export import unless_exported
from jams.compiler.fusion import fused, is_safe, new_kernel, once, stored, undivided
from jams.compiler.integers import UNWRAPPED
from jams.compiler.keys import as_jax_key, joined
from jams.compiler.layout import is_elementwise, lanes_last, suits
from jams.compiler.normals import draws_only_normals, normals_like, with_normals
from jams.compiler.rewrites import faster, rewritten
from jams.compiler.sums import rounded_at_random
from jams.compiler.threefry import Words, folded, hashed, threefry
from jams.compiler.traces import (
    AS_WRITTEN,
    Traced,
    draws_elsewhere,
    equations,
    stamp,
    trace,
    uncollected,
)
from jams.compiler.variates import log_uniform, offset_of
