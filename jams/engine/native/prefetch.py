"""Large runs do not fit in a CPU's cache, so each prefetches the memory that it will read next.

Other runs are handled while that memory arrives. Nothing here changes a run's result.
"""

from jams.compiler.native.flow import otherwise, when
from jams.compiler.native.values import Value
from jams.engine.native import births
from jams.engine.native.rows import Row
from jams.engine.request.plan import Plan

_LEAST_REPLICAS = 2000


def pays(plan: Plan) -> bool:
    return (
        plan.platform.kernel == "lanes"
        and plan.capacity >= _LEAST_REPLICAS
        and not plan.never_splits
    )


def next_to_move(row: Row) -> None:
    with when(row.run.n_waiting > 0):
        row.slots.prefetch(row.waiting.lowest()[0])


def while_moving(row: Row, slot: Value) -> None:
    """Prefetch the next replicas to move, and the parent that this slot gets if its path ends."""
    parent = births.next_guess(row, slot)
    row.slots.prefetch(parent)
    row.live.prefetch(parent)
    next_to_move(row)
    with otherwise(), row.above.each_lowest_block() as block:
        row.above.prefetch(block)
        row.live.prefetch(block * row.blocks.size, row.blocks.size)
