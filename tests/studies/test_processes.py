"""Studies across devices and real processes. Servers listen on loopback only."""

import os
import socket
import subprocess
import sys
import time

import jax
import pytest

import jams
from tests.helpers import KEY, assert_same

pytestmark = pytest.mark.long

RUNS = 60_000

SCRIPT = f"""
import sys
import jax

out, *peer = sys.argv[1:]
if peer:
    address = "127.0.0.1:" + peer[1]
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(peer[0]),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )
import jams

key, problem = jax.random.key(0), jams.models.drift(8)
study = jams.study(key, problem, n_rep=10, n_runs={RUNS}, chunk=2000, out=out)
print(jax.local_device_count(), jax.process_count(), study.n_runs, study.stopped_by)
"""


@pytest.fixture(scope="module")
def undisturbed():
    return jax.device_get(jams.run(KEY, jams.models.drift(8), n_rep=10, n_runs=RUNS))


@pytest.fixture
def start(tmp_path_factory):
    started = []

    def start(*arguments, devices=1):
        # A proxy must not stand between two processes on loopback.
        environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
        environment["JAX_NUM_CPU_DEVICES"] = str(devices)
        environment["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path_factory.getbasetemp() / "compiled")
        command = [sys.executable, "-c", SCRIPT, *map(str, arguments)]
        started.append(
            subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)
        )
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()
        process.stdout.close()


def kill_once_it_has_written(process, part):
    deadline = time.monotonic() + 240
    while not part.exists():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.01)
    process.kill()
    process.wait()


def output(process):
    return process.communicate(timeout=240)[0].split()[-4:]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def test_killed_on_one_device_and_resumed_on_three(start, tmp_path, undisturbed):
    kill_once_it_has_written(start(tmp_path), tmp_path / "part-000000004000.parquet")
    assert len(jams.load(tmp_path).p) < RUNS
    assert output(start(tmp_path, devices=3)) == ["3", "1", str(RUNS), "n_runs"]
    assert_same(jams.load(tmp_path), undisturbed)


def test_two_processes_one_of_which_is_killed(start, tmp_path, undisturbed):
    port = free_port()
    leader, victim = (start(tmp_path, i, port) for i in (0, 1))
    kill_once_it_has_written(victim, tmp_path / "part-000000002000.parquet")
    # The leader carries on with its own share, until the scheduler ends the job.
    kill_once_it_has_written(leader, tmp_path / "part-000000028000.parquet")
    with pytest.warns(UserWarning, match="later parts are left out"):
        assert len(jams.load(tmp_path).p) < RUNS

    port = free_port()
    for process in [start(tmp_path, i, port) for i in (0, 1)]:
        assert output(process) == ["1", "2", str(RUNS), "n_runs"]
    assert_same(jams.load(tmp_path), undisturbed)
