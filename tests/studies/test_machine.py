"""Cores, Ctrl-C and a container's limits."""

import signal
import threading
import time

import jax
import pytest

import jams
from jams.backends import threads, worker
from jams.backends.threads import ThreadCoordinator
from jams.engine import choose_sizes, make_plan
from jams.engine.kernels import machine
from tests.helpers import KEY, assert_same, walk

DRIFT = {"n_rep": 100, "n_runs": 1000}  # The sizes of other tests, whose code this shares.


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/", {"memory.max": "4096"}),
        ("0::/pod/job", {"pod/memory.max": "4096", "pod/job/memory.max": "max"}),
        ("3:memory:/x", {"memory/memory.limit_in_bytes": "4096"}),
    ],
)
def test_a_containers_limit_bounds_the_memory(tmp_path, monkeypatch, own, files):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
    assert machine.device_memory.__wrapped__() == 4096


def test_the_cores_are_those_that_loky_allows(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert machine.n_cores() == 1


def after_each_call(monkeypatch, act):
    work = worker.Worker.work
    monkeypatch.setattr(worker.Worker, "work", lambda *a, **k: (work(*a, **k), act())[0])


@pytest.mark.long
def test_any_number_of_cores_makes_the_runs_of_jit(monkeypatch):
    seen = set()
    after_each_call(monkeypatch, lambda: seen.add(threading.get_ident()))
    expected = jax.jit(lambda key: jams.run(key, jams.models.drift(), **DRIFT))(KEY)
    for n_cores, n_threads in ((1, 1), (3, 4)):
        monkeypatch.setattr(threads, "n_cores", lambda n=n_cores: n)
        assert_same(jams.run(KEY, jams.models.drift(), **DRIFT), expected)
        assert len(seen) == n_threads


def test_workers_wait_for_a_slow_reader_of_their_results():
    plan = make_plan(walk(), n_rep=2)
    sizes = choose_sizes(plan, 10**9, None, n_results=0)
    workers = [worker.Worker(KEY, worker.Layout(plan, sizes, 1, sizes.n_open))]
    driver = ThreadCoordinator(workers, iter([range(10**9)]))
    driver.start()
    time.sleep(0.5)
    driver.halt()
    assert 1 <= len([*driver.reports()]) <= 3


@pytest.mark.parametrize("n_cores", [1, 2])
def test_ctrl_c_stops_a_run_that_would_take_hours(monkeypatch, n_cores):
    calls, n_threads = [], threading.active_count()

    def interrupt():
        calls.append(1)
        if len(calls) == 4:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    monkeypatch.setattr(threads, "n_cores", lambda: n_cores)
    after_each_call(monkeypatch, interrupt)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            jams.run(KEY, jams.models.drift(), n_rep=100, n_runs=2 * 10**7)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(calls) <= 4 + 2 * n_cores and threading.active_count() <= n_threads


def test_runs_that_find_no_b_say_so_once_and_go_on(monkeypatch, caplog):
    monkeypatch.setattr(threads, "_PATIENCE", 0)
    monkeypatch.setattr(threads, "_TINY", 1e-5)
    jams.run(KEY, jams.models.drift(), **DRIFT)
    assert not caplog.records
    # One run, in calls of a fixed effort, is looked at often on a machine of any speed.
    work = worker.Worker.work

    def briefly(self, *arguments, **options):
        self._effort = 2000.0
        return work(self, *arguments, **options)

    monkeypatch.setattr(worker.Worker, "work", briefly)
    endless = jams.models.drift(b=float("inf"))
    result = jams.run(KEY, endless, n_rep=100, n_runs=1, max_iterations=700)
    (record,) = caplog.records
    assert "No replica has reached B" in record.getMessage()
    assert result.n_iterations.max() == 700


def test_it_runs_where_the_caller_has_disabled_jit():
    expected = jams.run(KEY, jams.models.drift(), **DRIFT)
    with jax.disable_jit():
        assert_same(jams.run(KEY, jams.models.drift(), **DRIFT), expected)


def test_a_call_with_large_records_is_given_time_to_copy_them():
    """Calls that are cut to a quarter of a second would soon do nothing but copy."""

    def seconds(**options):
        plan = make_plan(walk(), n_rep=100, **options)
        sizes = choose_sizes(plan, 64, 64)
        return worker.Worker(KEY, worker.Layout(plan, sizes, 1, sizes.pool))._seconds

    assert seconds() == 0.25 and seconds(record=jams.Record(paths=2000)) > 1
