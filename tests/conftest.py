import gc
import os

# Tests use this machine's CPU and never look for a cluster. Subprocesses inherit this.
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["MPLBACKEND"] = "agg"

import hypothesis
import jax
import pytest

from jams.compiler import platforms
from jams.engine.request import verification
from jams.engine.schedule import compilation
from tests.helpers import PLATFORMS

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
# At LLVM's first level and with XLA's older emitters (gone in JAX 0.12), it takes half to three
# quarters of the time, and the code runs up to 3 times slower. With no optimization it takes a
# third to a half, and runs 15 times slower. Either mark also drops the check against `vmap`, except
# in the compiler's tests: the faster forms then stand or fall by a test's own answer.
OLD_EMITTERS = ("xla_cpu_use_fusion_emitters", False)
XLA_OPTIONS = {
    "quickly_compiled": (
        *compilation._CPU_OPTIONS,
        ("xla_backend_optimization_level", 1),
        OLD_EMITTERS,
    ),
    "unoptimized": (("xla_backend_optimization_level", 0), OLD_EMITTERS),
}

# The longest files start first, so that both workers end together.
LONGEST = (
    "notebooks docs learning estimate_time estimate averages gradients reference_values variants "
    "static commands questions checkpoints external reuse faithful transformations tilting clocks "
    "finite_chains compiled families static_inputs cli layout molecules adapters external_faults"
)


def pytest_addoption(parser):
    parser.addoption(
        "--accelerator-settings",
        action="store_true",
        help="run the engine on the CPU with the sizes that it takes on a GPU or TPU",
    )


def pytest_generate_tests(metafunc):
    """A test of bias, which is one that holds a mean against an exact value, gets both engines."""
    has_mark = metafunc.definition.get_closest_marker
    is_of_bias = {"assert_mean", "assert_exact"} & {*metafunc.function.__code__.co_names}
    if (is_of_bias or has_mark("both_engines")) and not (
        has_mark("xla") or has_mark("accelerator")
    ):
        on_xla = pytest.param("xla", marks=[pytest.mark.xla, pytest.mark.long])
        metafunc.parametrize("engine", ["default", on_xla], indirect=True)


@pytest.fixture(autouse=True)
def engine():
    """Only a name for the cases above. The mark `xla` is what turns the kernel off."""


@pytest.hookimpl(tryfirst=True)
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
                patch.setattr(compilation, "_CPU_OPTIONS", options)
                if item.path.parent.name != "compiler":
                    patch.setattr(verification, "_touched", lambda chain: ())
        if item.get_closest_marker("xla"):
            patch.setattr(platforms, "current", lambda: PLATFORMS["xla"])
        if item.get_closest_marker("accelerator") or item.config.option.accelerator_settings:
            patch.setattr(platforms, "current", lambda: platforms.ACCELERATOR)
        return (yield)
