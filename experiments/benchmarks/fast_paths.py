"""What each of the XLA engine's fast paths gains on one core, for a job that stays there.

A stopping rule of the user's own keeps these jobs out of the native kernel.
"""

import contextlib
import functools
import inspect
from typing import Any
from unittest import mock

import jax
import numpy as np

import jams
from experiments import tables
from experiments.benchmarks import user_models
from experiments.benchmarks.user_models import Case
from jams.cli.stopwatch import Contestant, race, timed, use_one_core
from jams.compiler import fusion, layout, rewrites
from jams.engine.request import chain, plan
from jams.engine.schedule import compilation, level_index, sizes


def drift(**options: int) -> Case:
    return jams.models.drift(), {"n_rep": 100, "n_runs": 500} | options


# What is replaced to turn a path off, and a problem of the kind that it is for.
PATHS: dict[str, tuple[Any, str, Any, str, Any]] = {
    "fusing": (fusion, "_as_kernel", fusion.evaluate, "drift", lambda: drift(n_runs=200)),
    "lanes as the last axis": (chain, "suits", lambda _: False, "the polymer", user_models.polymer),
    "small products and updates as arithmetic": (
        layout, "plainer", lambda _: None, "the landscape", user_models.gaussian_hills,
    ),
    "draws in loops of their own": (
        rewrites, "faster", lambda _: None, "the perceptron", user_models.learned_force,
    ),
    "an index of the lowest levels": (
        plan, "_climbs", lambda *_: False, "drift, k = 10", lambda: drift(k=10),
    ),
    "the layers of that index": (
        level_index, "_MANY_REPLICAS", 10**9, "drift, n_rep = 5,000",
        lambda: drift(n_rep=5000, n_runs=16),
    ),
}  # fmt: skip


def never_stop(key: jax.Array, replicas: jams.rules.Replicas) -> bool:
    return False


def contestant(case: Case, *patches: Any) -> Contestant:
    """Compiled while the patches hold, with the options of a call outside `jit`."""
    wanted = (*compilation._CPU_OPTIONS, ("xla_disable_hlo_passes", compilation._THREADS))
    options = compilation._known(wanted)
    run = functools.partial(jams.run, problem=case[0], stopping_rule=never_stop, **case[1])
    sample = jax.jit(run, compiler_options=options)
    jax.clear_caches()
    with contextlib.ExitStack() as stack:
        for patch in (
            *patches,
            mock.patch.object(sizes, "profile_of", inspect.unwrap(sizes.profile_of)),
        ):
            stack.enter_context(patch)
        program = sample.lower(jax.random.key(0)).compile()

    def lap(seed: int) -> float:
        seconds, result = timed(lambda: program(jax.random.key(seed)))
        return seconds / np.asarray(result.n_steps, float).sum()

    return lap


def main() -> None:
    use_one_core()
    tables.header("fast path", "measured on", "time without it ÷ with it")
    for name, (module, attribute, replacement, label, make) in PATHS.items():
        case, patch = make(), mock.patch.object(module, attribute, replacement)
        times = race({"with": contestant(case), "without": contestant(case, patch)}, 3)
        tables.row(name, label, f"{times['without'] / times['with']:.1f}")


if __name__ == "__main__":
    main()
