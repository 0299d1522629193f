"""Cutting and joining results on the host."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jams.result import Result


def n_rows(result: Result) -> int:
    return len(result.log_p)


def rows(result: Result, which: Any) -> Result:
    return jax.tree.map(lambda x: x[which], result)


def concatenate(results: Sequence[Result]) -> Result:
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *results)
