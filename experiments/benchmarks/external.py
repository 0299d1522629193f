"""What the workers of an external problem cost, against a plain Python loop in the same run."""

import argparse
import contextlib
import heapq
import itertools
import pickle
import resource
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any
from unittest import mock

import jax
import numpy as np

import jams
from experiments import tables
from jams.remote import dispatcher, server
from jams.remote.server import Answer

KEY = jax.random.key(0)
_STEPS_SIMULATED = 160  # By each of many workers.


def drift(wait: Callable[[], Any] = int, ballast: int = 0) -> jams.Problem:
    def step(rng: np.random.Generator, state: Any) -> Any:
        wait()
        return state[0] - 0.1 + 0.158114 * rng.standard_normal(), state[1]

    sets = (lambda s: s[0] < 0.1, lambda s: s[0] > 1.9)
    return jams.external_problem(step, (1.0, bytes(ballast)), lambda s: s[0], *sets)


def spinning(seconds: float) -> Callable[[], None]:
    def spin() -> None:
        end = time.thread_time() + seconds
        while time.thread_time() < end:
            pass

    return spin


def plain_loop(problem: Any, n_steps: int) -> float:
    """Seconds for a step, with its level and sets."""
    rng, x, began = np.random.default_rng(0), problem.x0, time.perf_counter()
    for _ in range(n_steps):
        x = problem.step(rng, x)
        problem.level(x)
        x = problem.x0 if problem.in_a(x) or problem.in_b(x) else x
    return (time.perf_counter() - began) / n_steps


def per_step(problem: jams.Problem, **options: Any) -> float:
    """With the workers' start, and without compiling."""
    jams.run(KEY, problem, max_path_length=1, **options)
    began = time.perf_counter()
    n_steps = float(np.sum(jams.run(KEY, problem, **options).n_steps))
    return (time.perf_counter() - began) / n_steps


def speed() -> None:
    tables.header("step", "runs", "k", "workers", "µs a useful step", "÷ the plain loop")
    for seconds, n_runs, k, counts in (
        (0, 32, 1, (1, 2)),
        (1e-4, 32, 1, (1, 2)),
        (0.01, 1, 10, (2,)),
    ):
        problem = drift(spinning(seconds) if seconds else int)
        plain = plain_loop(problem, int(1 / (seconds + 1e-5)))
        for n in counts:
            ours = per_step(
                problem, n_rep=50 if n_runs > 1 else 30, k=k, n_runs=n_runs, n_workers=n
            )
            tables.row(
                f"{1e6 * plain:,.0f} µs", n_runs, k, n, f"{1e6 * ours:,.1f}", f"{ours / plain:.2f}"
            )


def memory() -> None:
    """The peak never falls, so each row shows the growth since the start."""
    tables.header("a state", "n_rep", "the open run's states, MiB", "the driver's growth, MiB")
    for n_rep in (100, 1000):
        jams.run(KEY, drift(), n_rep=n_rep, k=n_rep // 10, max_path_length=1)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    for n_rep in (100, 1000):
        jams.run(KEY, drift(ballast=2**20), n_rep=n_rep, k=n_rep // 10, max_iterations=10)
        growth = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 2**10
        tables.row("1 MiB", n_rep, n_rep, f"{growth:,.0f}")


class Cluster:
    """Many workers on a clock of their own, on which the driver's real time counts in full.

    A task is made at once, off that clock, and comes back when its steps would have been taken.
    """

    def __init__(self, n_workers: int, step: float, latency: float) -> None:
        self._max_workers, self._step, self._latency = n_workers, step, latency
        self._free, self._order = [0.0] * n_workers, itertools.count()
        self._due: list[tuple[float, int, Future[Any], bytes]] = []
        self._offset, self.spans = -time.perf_counter(), [(0.0, 0.0)]

    def now(self) -> float:
        return time.perf_counter() + self._offset

    def submit(self, function: Callable[[bytes], bytes], task: bytes) -> Future[Any]:
        now, future = self.now(), Future[Any]()
        if now > _STEPS_SIMULATED * self._step:
            raise TimeoutError  # That is enough to tell.
        answer = pickle.loads(function(task))
        if isinstance(answer, Answer):
            n_steps = sum(x[1][2] for x in answer.outcomes if type(x) is tuple)
            answer = answer._replace(seconds=n_steps * self._step)
        began = max(now + self._latency / 2, heapq.heappop(self._free))
        heapq.heappush(self._free, end := began + getattr(answer, "seconds", 0))
        heapq.heappush(
            self._due, (end + self._latency / 2, next(self._order), future, pickle.dumps(answer))
        )
        self.spans.append((began, end))
        self._offset = now - time.perf_counter()
        return future

    def receive(self, real: Any, own: Any, patience: float) -> Any:
        self._offset += max(0.0, self._due[0][0] - self.now())
        now = self.now()
        while self._due and self._due[0][0] <= now:
            *_, future, answer = heapq.heappop(self._due)
            future.set_result(answer)
        return real(own, 0)

    def busy(self) -> float:
        """Over the second half of the time so far."""
        now = self.now()
        return float(
            np.diff(np.clip(self.spans, now / 2, now)).sum() / (self._max_workers * now / 2)
        )


def simulated(step: float, **options: Any) -> float:
    cluster, real = Cluster(1000, step, latency=0.005), dispatcher.Dispatcher.receive
    with (
        mock.patch.object(dispatcher.Dispatcher, "receive", lambda *a: cluster.receive(real, *a)),
        mock.patch.object(server, "_taking_over", contextlib.nullcontext),
        contextlib.suppress(TimeoutError),
    ):
        jams.run(KEY, drift(), n_rep=100, k=20, executor=cluster, pool_size=256, **options)
    return cluster.busy()


def many_workers() -> None:
    tables.header("simulated workers", "step", "busy")
    simulated(1e3, max_path_length=1)  # It compiles.
    for step in (0.02, 0.04, 0.08, 0.16):
        busy = simulated(step, n_runs=10**5)
        tables.row("1,000", f"{1e3 * step:.0f} ms", f"{busy:.0%}")
        if busy >= 0.8:
            return


def main() -> None:
    parts = {"memory": memory, "speed": speed, "many": many_workers}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
