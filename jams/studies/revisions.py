"""Repeats some runs of a study of revision 2, to see whether later corrections affect it."""

import heapq
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jams.backends.behaviour import equations_of
from jams.backends.protocol import Backend
from jams.backends.threads import ThreadBackend
from jams.common.progress import Progress
from jams.common.rows import n_rows, rows
from jams.compiler import UNWRAPPED
from jams.engine import Plan
from jams.result import Result
from jams.store.folder import Store
from jams.studies.identity import REVISION, STEP

_PARTS, _RUNS_PER_PART = 8, 16


def redrawn(store: Store, plan: Plan) -> list[str]:
    """The fingerprints that differ in an old study of a jump process.

    `recheck` replaces their comparison.
    """
    is_old = store.manifest.get("revision", 1) < REVISION
    return [STEP] if is_old and plan.chain.has_clock and store.firsts() else []


def recheck(store: Store, backend: Backend, key: PRNGKeyArray) -> None:
    """Refuse to extend a study that one of those faults has affected."""
    if store.manifest["revision"] >= REVISION:
        return
    faults = [*_faults_of_revision_2(backend.plan)]
    with Progress() as line:
        line.say("making some stored runs again")
        touched = faults and not _holds(store, backend, key)
    if touched:
        raise ValueError(
            f"{store.path} cannot be extended: its runs now give different results. They were made "
            f"while {', and while '.join(faults)}, so they may be wrong, or be of another model. "
            "They still load. Make the study again, in another folder."
        )


def _faults_of_revision_2(plan: Plan) -> Iterator[str]:
    chain = plan.chain
    calls = {e.params.get("name", e.primitive.name) for e in equations_of(plan)}
    if "jams_variates" in calls or chain.has_clock:
        yield "draws in float32 had the wrong tails"
    if UNWRAPPED in calls:
        yield "products of integers could wrap round"
    counts = any(x.dtype.kind == "i" for x in jax.tree.leaves(chain.point_like.state))
    if counts and any(e.primitive.name == "div" for e in equations_of(chain.sets)):
        yield "a quotient such as 41 / 41 could fall short of 1"


def _holds(store: Store, backend: Backend, key: PRNGKeyArray) -> bool:
    """Whether the stored runs are reproduced.

    Parts may come from different calls, so they are sampled throughout.
    """
    firsts = store.firsts()
    chosen = {firsts[i * len(firsts) // _PARTS] for i in range(_PARTS)} if firsts else set()
    stored: dict[int, Result] = {}
    largest: list[tuple[float, int, Result]] = []  # A wrong tail shows in these first.
    for first in firsts:
        if (part := store.read(first)) is not None:
            n = min(n_rows(part), _RUNS_PER_PART * _PARTS // len(chosen)) * (first in chosen)
            stored |= {first + i: rows(part, i) for i in range(n)}
            i = int(np.argmax(np.nan_to_num(part.log_p, nan=-np.inf)))
            largest = heapq.nlargest(
                _PARTS,
                [*largest, (float(part.log_p[i]), first + i, rows(part, i))],
                key=lambda x: x[0],
            )
    stored = dict(sorted((stored | {i: run for _, i, run in largest}).items()))
    if not stored:
        return True
    here = ThreadBackend(*backend.request(), n_workers=None)
    layout = here.lay_out(len(stored), len(stored), None)
    return all(
        _same(stored[number], rows(results, i))
        for index, results in here.coordinator(
            key, layout, (range(i, i + 1) for i in stored)
        ).finish()
        for i, number in enumerate(index.tolist())
    )


def _same(old: Result, new: Result) -> bool:
    counts = ("status", "n_iterations", "n_steps")
    values = jax.tree.leaves([(run.log_p, run.observables) for run in (old, new)])
    pairs = zip(values[: len(values) // 2], values[len(values) // 2 :], strict=True)
    return all(getattr(old, name) == getattr(new, name) for name in counts) and all(
        np.allclose(a, b, rtol=1e-4, atol=0, equal_nan=True) for a, b in pairs
    )
