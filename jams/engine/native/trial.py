"""Checks the kernel at its first use on a device that our tests do not cover, such as a GPU."""

import functools
import logging
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jams import observables
from jams.compiler import Words
from jams.compiler.platforms import Platform
from jams.engine.native.choice import kernel_sizes
from jams.engine.native.engine import NativeEngine
from jams.engine.request.plan import draft_plan
from jams.engine.request.verification import run_now
from jams.engine.schedule.engine import XlaEngine
from jams.engine.schedule.sizes import lane_sizes
from jams.problem import Problem

_N_RUNS, _POOL = 200, 96  # More threads than one block has, and each makes several runs.


@functools.cache
@jax.core.eval_context()  # The first use may be within the caller's `jit`.
def failure(platform: Platform) -> str | None:
    """Make a few short runs on both engines. Says what went wrong, or None if they agree."""
    log = logging.getLogger("jams")
    log.info("jams: Checking the native kernel against the XLA engine, once for this process.")
    problem = Problem(_step, (np.int32(2), np.float32(0)), _height, _in_a, _in_b)
    plan = draft_plan(problem, n_rep=12, k=2, observables={"end": observables.final_state()})
    wanted = run_now(_runs, (XlaEngine, plan, lane_sizes(plan, _N_RUNS, None)))
    try:
        found = run_now(_runs, (NativeEngine, plan, kernel_sizes(plan, _N_RUNS, _POOL, _N_RUNS, 1)))
    except Exception as error:  # The driver or XLA may raise any kind of error.
        reason = f"the kernel could not be loaded on this device ({error})"
    else:
        close = functools.partial(np.allclose, rtol=1e-4, atol=1e-4, equal_nan=True)
        if jax.tree.all(jax.tree.map(close, found, wanted)):
            return None
        reason = "the kernel's trial runs on this device differ from the XLA engine's"
    log.warning(
        "jams: The XLA engine makes all runs, because %s. Results are right, and come more slowly.",
        reason,
    )
    return reason


def _runs(given: Any) -> Any:
    engine, plan, sizes = given
    return engine(plan, sizes).run_all(Words(jnp.uint32(1), jnp.uint32(2)), _N_RUNS)


def _step(key: Any, state: Any) -> Any:
    """Only integers decide its path, so rounding cannot make the two engines differ."""
    coin, kick = jax.random.split(key)
    jump = jax.random.randint(coin, (), -2, 2, jnp.int32)
    return state[0] + jump, state[1] + jnp.exp(jax.random.normal(kick, dtype=jnp.float32))


def _height(state: Any) -> Any:
    return state[0]


def _in_a(state: Any) -> Any:
    return state[0] <= 0


def _in_b(state: Any) -> Any:
    return state[0] >= 6
