import gc
import os

# Tests use this machine's CPU and never look for a cluster. Subprocesses inherit this.
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["MPLBACKEND"] = "agg"

import hypothesis
import jax
import pytest

from jams.engine.kernels import platforms
from jams.engine.schedule import compiling

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_include_full_tracebacks_in_locations", False)  # They slow compiling.

# Tracing makes many small objects, and the collector would scan JAX's caches again and again.
gc.set_threshold(100_000, 20, 20)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=30
)
hypothesis.settings.load_profile("seeded")


# Compiling is most of the tests' time. The engine's tests of bias carry neither mark: they use the
# code that users get.
# XLA's older emitters compile in two thirds of the time, and run up to 3 times slower.
# Without LLVM's optimizations too, it takes a third, and runs 15 times slower.
OLD_EMITTERS = ("xla_cpu_use_fusion_emitters", False)
XLA_OPTIONS = {
    "quickly_compiled": (*compiling._CPU_OPTIONS, OLD_EMITTERS),
    "unoptimized": (("xla_backend_optimization_level", 0), OLD_EMITTERS),
}

# The longest files start first, so that both workers end together.
LONGEST = (
    "tilting gradients reference_values learning notebooks variants static finite_chains docs "
    "compiled adapters processes questions"
)


def pytest_addoption(parser):
    parser.addoption(
        "--accelerator-settings",
        action="store_true",
        help="run the engine on the CPU with the sizes that it takes on a GPU or TPU",
    )


def pytest_collection_modifyitems(items):
    rank = {f"test_{name}": i for i, name in enumerate(LONGEST.split())}
    items.sort(key=lambda item: rank.get(item.path.stem, len(rank)))


@pytest.fixture(scope="session", autouse=True)
def no_cache_in_the_users_home(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        for name in ("XDG_CACHE_HOME", "HOME"):
            patch.setenv(name, str(tmp_path_factory.getbasetemp() / "home"))
        yield


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """As a hook, this covers the fixtures that a test is the first to use."""
    with pytest.MonkeyPatch.context() as patch:
        for mark, options in XLA_OPTIONS.items():
            if item.get_closest_marker(mark):
                patch.setattr(compiling, "_CPU_OPTIONS", options)
        if item.get_closest_marker("accelerator") or item.config.option.accelerator_settings:
            patch.setattr(platforms, "current", lambda: platforms.ACCELERATOR)
        return (yield)
