"""Handing a kernel to XLA."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from jams.compiler.native import targets
from tests.native.harness import natively


def test_threads_that_need_one_kernel_at_once_load_it_once(monkeypatch):
    loaded, load, second = [], targets.loaded_function, threading.Event()

    def slowly(text, name):
        loaded.append(name)
        if len(loaded) > 1:
            second.set()
        second.wait(1)
        return load(text, name)

    monkeypatch.setattr(targets, "loaded_function", slowly)
    x = np.arange(8, dtype=np.int32)
    with ThreadPoolExecutor(2) as threads:
        found = list(threads.map(lambda _: natively(lambda n: 7919 * n + 104729, x)[0], range(2)))
    assert len(loaded) == 1
    np.testing.assert_array_equal(found, [7919 * x + 104729] * 2)
