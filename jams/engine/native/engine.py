"""Calling the kernel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jams.common.types import Integer, Suspended
from jams.compiler import Words
from jams.compiler.native.memory import CELL
from jams.engine.algorithm.estimates import result_like
from jams.engine.native import suspension
from jams.engine.native.kernel import THREADS, Changed, Given, kernel_for
from jams.engine.native.model import form_and_arrays
from jams.engine.native.rows import VACANT, layout_of
from jams.engine.request.plan import Plan
from jams.engine.schedule.protocol import Engine, Order, Outlook, Report
from jams.engine.schedule.sizes import Sizes
from jams.result import Result


class Work(NamedTuple):
    """The rows of the runs in progress, as arrays of words."""

    headers: Any
    bodies: Any


class NativeEngine(Engine):
    def __init__(self, plan: Plan, sizes: Sizes) -> None:
        super().__init__(plan, sizes)
        self._layout = layout_of(plan, jnp.result_type(float), threads=sizes.width == THREADS)

    def idle(self, *leading: int) -> Work:
        # For a GPU, they are allocated on the device.
        zeros: Any = np.zeros if self.sizes.width != THREADS else jnp.zeros
        return Work(
            *(zeros((*leading, *shape), np.uint32) for shape in self._shapes(self.sizes.pool))
        )

    def advance(self, work: Work, order: Order, effort: Array, more: Array) -> tuple[Work, Report]:
        size = len(order.numbers) + self.sizes.pool
        return self._call(work, order, size, np.False_, more, effort)

    def run_all(self, base: Words, n_runs: int, first: Integer = 0) -> Result:
        numbers = first + jnp.arange(n_runs, dtype=jnp.int32)
        order = Order(base, numbers, np.int32(n_runs), self.sizes.n_open)
        work = Work(*(jnp.zeros(x, np.uint32) for x in self._shapes(min(self.sizes.pool, n_runs))))
        _, report = self._call(work, order, n_runs, np.True_, np.False_, jnp.asarray(np.inf, float))
        return report.results

    def outlook(self, work: Work) -> Outlook:
        runs = np.asarray(work.headers).view(self._layout.header).ravel()
        runs = runs[runs["phase"] != VACANT]
        n_steps = np.array([runs["n_steps"].sum(dtype=float)])
        return Outlook(
            runs["level"], runs["log_weight"]["value"], runs["n_in_b"] / self.plan.n_rep, n_steps
        )

    def suspended(self, work: Work) -> dict[int, Suspended]:
        headers, bodies = self._rows(work)
        busy = np.flatnonzero(headers["phase"] != VACANT)
        return {
            int(headers[i]["number"]): suspension.suspended(self.plan, headers[i], bodies[i])
            for i in busy
        }

    def resumed(self, work: Work, waiting: list[Suspended], n_open: int) -> Work:
        headers, bodies = self._rows(work)
        for i in np.flatnonzero(headers["phase"][:n_open] == VACANT)[: len(waiting)]:
            suspension.resume(self.plan, waiting.pop(0), headers[i], bodies[i])
        header_words, body_words = (
            x.view(np.uint32).reshape(len(x), -1) for x in (headers, bodies)
        )
        if self.sizes.width != THREADS:
            return Work(header_words, body_words)
        return Work(header_words, body_words.reshape(len(bodies), -1, CELL // 4).swapaxes(0, 1))

    def _call(self, work: Work, order: Order, size: int, *options: Any) -> tuple[Work, Report]:
        form, arrays = form_and_arrays(self.plan)
        n_rows, zero = len(work.headers), np.int32(0)
        given = Given(
            np.int32(n_rows), order.n_open, *order.base, order.numbers, order.n_runs, *options
        )
        like, structure = jax.tree.flatten((zero, result_like(self.plan)))
        changed, filled = kernel_for(form, self.sizes.width)(
            [*given, *arrays],
            [*work, zero, zero, zero, zero],
            [jax.ShapeDtypeStruct((size, *x.shape), x.dtype) for x in like],
            n_rows,
        )
        end = Changed(*changed)
        n_steps = end.n_rounds.astype(float) * self.sizes.lanes
        numbers, results = jax.tree.unflatten(structure, filled)
        report = Report(
            numbers, results, end.n_started, end.n_finished, end.n_open, n_steps, n_steps
        )
        return Work(end.headers, end.bodies), report

    def _shapes(self, n_rows: int) -> tuple[tuple[int, ...], ...]:
        header, body = (dtype.itemsize for dtype in self._layout[:2])
        if self.sizes.width == THREADS:  # The bodies are interleaved.
            return (n_rows, header // 4), (body // CELL, n_rows, CELL // 4)
        return (n_rows, header // 4), (n_rows, body // 4)

    def _rows(self, work: Work) -> tuple[np.ndarray, np.ndarray]:
        """Copies of the rows, as structured arrays with named fields."""
        headers, bodies = map(np.asarray, work)
        bodies = bodies.swapaxes(0, 1) if self.sizes.width == THREADS else bodies
        both = zip((headers, bodies), self._layout[:2], strict=True)
        headers, bodies = (np.array(x, order="C").ravel().view(dtype) for x, dtype in both)
        return headers, bodies
