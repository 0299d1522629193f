"""The memory of a run in progress: a short header, and a body whose size depends on its replicas.

Both are described by NumPy dtypes, so the kernel and the host read the same bytes. A row of zeros
holds no run.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jams.common.numerics import Sum
from jams.common.types import Shapes, Tree
from jams.compiler.native.arrays import Values, built, loaded
from jams.compiler.native.code import Unsupported
from jams.compiler.native.memory import CELL, Record
from jams.compiler.native.values import BOOL, F64, I32, I64, U32, Value
from jams.engine.kernels import noise
from jams.engine.native.indexes import Blocks, LevelIndex, SlotSet, power_of_two
from jams.engine.native.model import Key, Model, computed
from jams.engine.request.plan import Plan

# A row's phases. In `FILLED` it has its replicas, and has yet to build its indexes of them.
VACANT, FILLED, RUNNING, OVER = range(4)


class Layout(NamedTuple):
    header: np.dtype
    body: np.dtype
    blocks: Blocks


def layout_of(plan: Plan, real: np.dtype, *, threads: bool) -> Layout:
    chain, n, record = plan.chain, plan.capacity, plan.record
    size = max(power_of_two(n), 32) if n <= 128 else 32
    blocks = Blocks(n, 32, CELL // real.itemsize) if threads else Blocks(n, size, 32)
    a_sum = _struct(value=real, lost=real)
    tracked = tracked_like(plan)
    header = _struct(
        CELL,
        phase=I32,
        number=I32,
        key=(U32, 2),
        outcome=I32,
        iteration=I32,
        level=real,
        threshold=real,
        n_low=I32,  # The replicas at or below the threshold: waiting, in a lane, or retired.
        n_waiting=I32,
        n_in_flight=I32,
        splitting=BOOL,  # Whether the retired slots are due to get children.
        last_counted=I32,  # The retired slots up to this one have been added to the observables.
        failure=I32,  # These two are as in `schedule/pool.py`.
        stall=I32,
        n_steps=I64,
        n_in_b=I32,  # As of the end of the last call.
        n_labels=I32,
        log_weight=a_sum,
        retiring_weight=real,
        retired=fields_of(retired_like(plan)),
        log_founders=real,
        log_factor=a_sum,
        pairs=fields_of(jax.tree.map(lambda x: (x, x, x), tracked)),  # See `estimates.Pairs`.
    )
    slot = _struct(
        CELL,
        point=fields_of(chain.point_like),
        time=I32,
        max_level=real,
        **({"family": I32} if has_families(plan) else {}),
        **({"label": I32} if record.genealogy else {}),
    )
    n_values = sum(x.size for x in chain.values_like.values())
    body = _struct(
        CELL,
        above=_struct(
            CELL, levels=(real, 0 if plan.never_splits else LevelIndex.n_entries(blocks))
        ),
        live=_struct(CELL, flags=(BOOL, blocks.size * blocks.counts[0])),
        low=(_struct(words=(blocks.word, sum(blocks.counts))), 2),  # Retired, and waiting.
        lottery=(_struct(before=I32, first=I32, survivors=U32), power_of_two(-(-n // 32))),
        slots=(slot, n),
        family_sums=(F64, n * (1 + n_values) * has_families(plan)),
        by_family=(fields_of(tracked), n),
        paths=(fields_of(chain.point_like.state), n * (record.paths + 2) if record.paths else 0),
        births=(_struct(parent=I32, time=I32, level=real), _with_spare(record.genealogy)),
        history=(_struct(level=real, n_retired=I32), _with_spare(record.history)),
    )
    return Layout(header, body, blocks)


def has_families(plan: Plan) -> bool:
    """As in `families.start`."""
    return bool(not plan.never_splits or plan.chain.by_family or plan.chain.family is not None)


def retired_like(plan: Plan) -> Shapes:
    """The observables' sums over the retired replicas."""
    return jax.tree.map(lambda x: Sum(x, x), plan.chain.values_like)


def tracked_like(plan: Plan) -> dict[str, Any]:
    """The observables whose variance is estimated from the family trees."""
    chain = plan.chain
    return {name: chain.values_like[name] for name, wanted in sorted(chain.by_family) if wanted}


class Row:
    """One run, in the kernel. `run` is its header."""

    def __init__(self, model: Model, header: Record, body: Record, blocks: Blocks) -> None:
        self.model, self.plan, self.run, self.body = model, model.plan, header, body
        self.slots, self.live, self.blocks = body.slots, body.live.flags, blocks
        self.above = LevelIndex(body.above.levels, blocks, model.real)
        self.retired, self.waiting = self.low(0), self.low(1)

    def low(self, live: Value | int) -> SlotSet:
        return SlotSet(self.body.low[live].words, self.blocks)

    def address(self, purpose: noise.Purpose, slot: Value, later: int = 0) -> Key:
        """As `noise.address`."""
        run, slot = self.run, slot.view(U32) | int(purpose) << noise.SLOT_BITS
        return run.key[0] ^ (run.iteration + later).view(U32), run.key[1] ^ slot

    def point(self, slot: Value) -> Any:
        return read(self.slots[slot].point, self.plan.chain.point_like)


def fields_of(tree: Shapes) -> np.dtype:
    """A flat field for each leaf."""
    return _struct(**{f"leaf{i}": (x.dtype, x.size) for i, x in enumerate(jax.tree.leaves(tree))})


def read(fields: Record, like: Shapes) -> Tree:
    return read_leaves(_leaves(fields, like), like)


def write(fields: Record, tree: Tree) -> None:
    write_leaves(_leaves(fields, tree), tree)


def read_leaves(flat: list[Any], like: Shapes) -> Tree:
    """From a flat array in memory for each leaf."""

    def leaf(source: Any, x: Any) -> Values:
        return built((x.size,), lambda at: source[at[0]]).reshape(x.shape)

    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, map(leaf, flat, leaves))


def write_leaves(flat: list[Any], tree: Tree) -> None:
    for target, leaf in zip(flat, jax.tree.leaves(tree), strict=True):
        for i, value in enumerate(loaded(leaf).flat):
            target[i] = value


def add_to(total: Record, term: Value) -> None:
    """Add to a compensated sum."""
    total.value, total.lost = computed(Sum.add, Sum(total.value, total.lost), term)


def _leaves(fields: Record, tree: Tree) -> list[Record]:
    return [fields[f"leaf{i}"] for i in range(len(jax.tree.leaves(tree)))]


def _struct(multiple: int = 1, /, **fields: Any) -> np.dtype:
    """A structured dtype.

    A pair stands for an array, and an array of whole cells is aligned to a cell.
    """
    pairs = (x if isinstance(x, tuple) else (x, 1) for x in fields.values())
    if sum(dtype.itemsize * n + CELL for dtype, n in pairs) >= 2**31:  # NumPy's limit.
        raise Unsupported("a single run takes more than 2 GiB")
    formats = [np.dtype((x[0], (x[1],)) if isinstance(x, tuple) else x) for x in fields.values()]
    offsets, end, widest = [], 0, 1
    for dtype in formats:
        alignment = math.gcd(dtype.base.itemsize, CELL) if dtype.itemsize else 1
        offsets.append(end + -end % alignment)
        end, widest = offsets[-1] + dtype.itemsize, max(widest, alignment)
    size = end + -end % max(widest, multiple)
    return np.dtype({"names": [*fields], "formats": formats, "offsets": offsets, "itemsize": size})


def _with_spare(n: int | None) -> int:
    return 0 if n is None else n + 1
