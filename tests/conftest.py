import gc
import os

# Tests use this machine's CPU and never look for a cluster. Subprocesses inherit this.
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["MPLBACKEND"] = "agg"

import hypothesis
import jax
import pytest

from jams.engine import compiling

jax.config.update("jax_numpy_rank_promotion", "raise")

# Tracing makes many small objects, and the collector would scan JAX's caches again and again.
gc.set_threshold(100_000, 20, 20)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=30
)
hypothesis.settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Without LLVM's optimizations the engine compiles in a third of the time, and runs 15 times
    slower. That suits tests with few steps. Tests of bias use the code that users get."""
    with pytest.MonkeyPatch.context() as patch:
        if item.get_closest_marker("unoptimized"):
            quick = (("xla_backend_optimization_level", 0), ("xla_cpu_use_fusion_emitters", False))
            patch.setattr(compiling, "_CPU_OPTIONS", quick)
        return (yield)
