"""The XLA engine, which takes any plan on any device."""

import jax
import numpy as np
from jaxtyping import Array

from jams.common.types import Integer, Suspended
from jams.compiler import Words
from jams.engine.schedule import batches, suspension
from jams.engine.schedule.protocol import Engine, Order, Outlook, Report
from jams.engine.schedule.turns import Counts, Work
from jams.result import Result


class XlaEngine(Engine):
    def run_all(self, base: Words, n_runs: int, first: Integer = 0) -> Result:
        return batches.run_all(self.plan, self.sizes, base, n_runs, first=first)[0]

    def advance(self, work: Work, order: Order, effort: Array, more: Array) -> tuple[Work, Report]:
        work, report = batches.advance(self.plan, self.sizes, work, order, effort, more)
        counts = Counts(*work.counts)
        return work, report._replace(n_steps=counts.n_steps, effort=counts.effort)

    def idle(self, *leading: int) -> Work:
        shapes = batches.no_work(self.plan, self.sizes)
        return batches.vacated(jax.tree.map(lambda x: np.zeros(leading + x.shape, x.dtype), shapes))

    def outlook(self, work: Work) -> Outlook:
        return batches.outlook(work.pool, work.lanes)

    def suspended(self, work: Work) -> dict[int, Suspended]:
        return suspension.suspended(work)

    def resumed(self, work: Work, waiting: list[Suspended], n_open: int) -> Work:
        return work._replace(pool=suspension.resumed(self.plan, work.pool, waiting, n_open))
