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

# `make test` leaves these out to stay within ten minutes, and `make test-long` runs them. Each is
# a part of the ids of some tests. No Python example of the manual belongs here.
LONG = """
    test_learning.py test_processes.py test_variants.py test_reference_values.py test_compiled.py
    test_literal.py test_experiments.py test_notice_and_a_kill test_jumps_with_and_without
    test_rates_in_time_and_their_derivatives[<lambda> test_a_tail_curve_and_what
    test_the_time_to_cross test_trials_take_a_good_tilt test_a_level_of_version_1_is_tilted
    test_inertia_in_both_modes test_a_network_with_a_conserved_total
    test_a_finite_chain_with_observables[unequal test_the_derivative_with_inertia
    test_the_settings_for_accelerators test_the_interval_holds_the_error
    test_the_interval_of_one_transition_time test_both_stages_of_a_transition_time end_the_same[
    test_a_transition_time_of_few_runs_is_extended test_one_run_gives_a_band
    test_rates_in_time_and_their_derivatives[ramp test_a_neighbour_list test_cli.py::test_compare
    test_external_adapters.py test_drift_is_unbiased test_the_tandem_queue_is_unbiased
    test_a_script_needs_no_guard where_segments_are_cut[ test_a_killed_driver test_dask_
    ties_is_unbiased[preferential] ties_is_unbiased[redrawn] ties_is_unbiased[own_rule]
    segments[True] test_a_transition_time_is_stored_and_extended test_records_hold_whole_paths
    compiles_nothing[learn test_a_tail_curve_and_a_comparison compiles_nothing[sens
    test_workers_get_the_drivers test_so_do_workers test_a_worker_shares test_workers_may_have
    three_layers test_an_older_study_whose
    test_environments.py test_only_every_nth_state test_a_component_without_noise_may_not_move
    test_a_way_that_the_level_hides test_progress_shows_on_a_terminal test_spare_slots_change_no_run
    test_the_wheel_runs_elsewhere test_a_deadline_and_the_time_of_arrival
    test_a_callback_on_one_core test_a_transition_time_and_its_picture test_under_jit_vmap_and_scan
    test_any_number_of_cores test_the_temperature_and_the_constraints compiles_nothing[transition
    test_a_well_on_the_way test_observables_that_read_the_start test_a_callback_gets_batches
    test_a_deadline_in_time_censors test_max_time_returns_soon test_a_state_of_floats_integers
    test_a_jump_that_is_urged test_rates_in_time_and_their_derivatives[wave
    test_the_parts_of_a_transition_time test_the_commands_of_a_page_run
"""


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
    for item in items:
        if any(part in item.nodeid for part in LONG.split()):
            item.add_marker("long")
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
