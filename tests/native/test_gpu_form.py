"""What can be checked of the kernel's form for a GPU without one."""

import ctypes
import functools
import logging
import mmap
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jams
from jams import models
from jams.compiler import Words
from jams.compiler.native import custom_call, targets
from jams.engine import draft_plan, engine_and_reason, noise
from jams.engine.native import choice, trial
from jams.engine.native.engine import NativeEngine
from jams.engine.native.kernel import THREADS, kernel_for
from jams.engine.native.model import form_and_arrays
from tests.helpers import KEY, OBSERVABLES, assert_same, ladder, using

pytestmark = pytest.mark.unoptimized

GUARD = 256 * mmap.PAGESIZE


def guarded(x, at_the_end):
    """A copy with one end against memory that cannot be read or written."""
    room = x.nbytes + -x.nbytes % mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, room + 2 * GUARD), np.uint8)
    for start in (0, GUARD + room):
        where = ctypes.c_void_p(memory.ctypes.data + start)
        assert ctypes.CDLL(None).mprotect(where, ctypes.c_size_t(GUARD), 0) == 0
    start = GUARD + (room - x.nbytes) * at_the_end
    copy = memory[start : start + x.nbytes].view(x.dtype).reshape(x.shape)
    copy[...] = x
    return copy


def wild_step(key, x):
    """Its indices go far out of range, on both sides."""
    i = jax.random.randint(key, (3,), -(2**31), 2**31 - 1)
    read = jnp.arange(300.0)[i[0]] + jax.lax.dynamic_slice(x, (i[1],), (2,)).sum()
    return x.at[i[2]].add(read).at[0].add(jnp.where(i[0] > 2**29, 1, -1))


WILD = jams.Problem(wild_step, jnp.ones(5), lambda x: x[0], lambda x: x[0] < 1, lambda x: x[0] > 5)
RECORDED = {"observables": OBSERVABLES, "record": jams.Record(paths=5, genealogy=50, history=2)}


@pytest.mark.parametrize("form", ["lanes", "threads"])
@pytest.mark.parametrize(("problem", "options"), [(ladder().problem(), RECORDED), (WILD, {})])
def test_the_kernel_stays_within_its_arrays(form, problem, options, monkeypatch):
    """A stray load or store ends the process. What is filled holds rubbish at first."""
    wanted = jams.run(KEY, problem, n_rep=40, k=3, n_runs=50, **options)
    with using(form):
        plan = draft_plan(problem, n_rep=40, k=3, **options)
    sizes = choice.kernel_sizes(plan, 50, 7, 50, 1)
    text = kernel_for(form_and_arrays(plan)[0], sizes.width).cpu_module
    name = f"guarded_{abs(hash(text))}"
    text = text.replace("internal void @body", "void @body").replace("@body", f"@{name}")
    body = targets.loaded_function(text.replace("@HANDLER", f"@{name}_unused"), name)
    for at_the_end in (False, True):

        def call(self, read, changed, filled, n_threads, at_the_end=at_the_end):
            given = [*read, *changed, *(np.full(x.shape, 77, x.dtype) for x in filled)]
            arrays = [guarded(np.asarray(jnp.asarray(x)), at_the_end) for x in given]
            body(*(ctypes.c_void_p(x.ctypes.data) for x in arrays))
            return arrays[len(read) : -len(filled)], arrays[-len(filled) :]

        monkeypatch.setattr(custom_call.Kernel, "__call__", call)
        found = NativeEngine(plan, sizes).run_all(noise.words_of(KEY), 50)
        assert_same(found, jax.device_get(wanted))


@pytest.mark.skipif(not shutil.which("ptxas"), reason="needs CUDA's assembler")
@pytest.mark.parametrize(
    ("problem", "options", "x64"),
    [(models.drift, {}, False), (models.bichannel, {}, True), (ladder().problem, RECORDED, False)],
)
def test_the_ptx_assembles_for_an_h100(problem, options, x64, tmp_path):
    with using("threads"), jax.enable_x64(x64):
        form, _ = form_and_arrays(draft_plan(problem(), n_rep=40, **options))
        (tmp_path / "jams.ptx").write_text(kernel_for(form, THREADS).ptx)
    subprocess.run(["ptxas", "-arch=sm_90", "jams.ptx"], cwd=tmp_path, check=True)


def test_the_whole_call_is_lowered_to_one_launch_for_a_gpu():
    with using("threads"):
        plan = draft_plan(models.drift(), n_rep=100)
    engine = NativeEngine(plan, choice.kernel_sizes(plan, 1000, None, 1000, 1))
    call = jax.jit(lambda word: engine.run_all(Words(word, word), 1000))
    text = call.trace(np.uint32(0)).lower(lowering_platforms=("cuda",)).as_text()
    assert text.count("custom_call") == 1 and "xla.gpu.ptx" in text and "grid_x = 16" in text


def test_a_gpu_leaves_a_job_of_few_runs_to_xla():
    with using("threads"):
        plan = draft_plan(models.drift(), n_rep=100)
        assert "too few" in engine_and_reason(plan, 5)
        assert engine_and_reason(plan, 1000).startswith("the native kernel")


def test_the_first_use_may_be_under_jit(monkeypatch):
    monkeypatch.setattr(trial, "failure", trial.failure.__wrapped__)
    with using("threads"):
        sample = jax.jit(lambda key: jams.run(key, models.drift(), n_rep=20, n_runs=100))
        assert "custom_call @jams_" in sample.lower(KEY).as_text()


def fails_to_load(self, base, n_runs):
    raise RuntimeError("no such target")


def makes_other_runs(self, base, n_runs, run_all=NativeEngine.run_all):
    return run_all(self, base, n_runs, first=1)


@pytest.mark.parametrize(
    ("broken", "reason"), [(fails_to_load, "no such target"), (makes_other_runs, "differ")]
)
def test_a_kernel_that_fails_its_first_use_is_set_aside(broken, reason, monkeypatch, caplog):
    monkeypatch.setattr(trial, "failure", functools.cache(trial.failure.__wrapped__))
    monkeypatch.setattr(trial, "NativeEngine", type("Broken", (NativeEngine,), {"run_all": broken}))
    with using("xla"):
        wanted = jams.run(KEY, models.drift(), n_rep=20, n_runs=100)
    with using("threads"), caplog.at_level(logging.WARNING, "jams"):
        found = [jams.run(KEY, models.drift(), n_rep=20, n_runs=100) for _ in range(2)]
    assert_same(found, [wanted] * 2)
    assert len(caplog.records) == 1 and reason in caplog.text
