"""What a batch of runs gives back."""

import enum
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jams.common.arguments import as_count


class Status(enum.IntEnum):
    """How a run ended. The first three carry a valid estimate; the others carry NaN."""

    DONE = 0
    EXTINCT = 1
    ITERATION_LIMIT = 2
    PATH_TOO_LONG = 3
    NOT_FINITE = 4
    REJECTION_LIMIT = 5
    CAPACITY_EXCEEDED = 6
    INVALID_RULE = 7
    NEIGHBOR_OVERFLOW = 8
    COARSE_CLOCK = 9
    RATE_ABOVE_BOUND = 10
    INVALID_RATE = 11
    INVALID_COUNT = 12
    ENDLESS_EVENTS = 13

    @property
    def failed(self) -> bool:
        """Whether a run with this status has no estimate."""
        return self > Status.ITERATION_LIMIT

    @property
    def message(self) -> str:
        """What happened, and the remedy if one is needed."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.DONE: "Splitting ended normally.",
    Status.EXTINCT: "No replica was above the level. The run is valid and counts in the mean.",
    Status.ITERATION_LIMIT: (
        "Splitting stopped at max_iterations. The estimate is unbiased but may be far noisier: "
        "check that B can be reached and set z_max, or raise max_iterations."
    ),
    Status.PATH_TOO_LONG: (
        "A path took more than max_path_length steps. "
        "Check that every path ends in A or B, or raise max_path_length."
    ),
    Status.NOT_FINITE: (
        "A state or a level was NaN, or a state overflowed. "
        "Check step and level, and try a smaller time step."
    ),
    Status.REJECTION_LIMIT: (
        "A crossing step was drawn max_redraws times and never crossed. "
        "Raise max_redraws, or turn redraw_crossing off."
    ),
    Status.CAPACITY_EXCEEDED: (
        "The branching rule made more replicas than there are slots. Raise capacity, or split less."
    ),
    Status.INVALID_RULE: (
        "A rule gave a NaN level, a negative number of offspring, or an expected number that is "
        "not positive and finite. Check the rules; a preference must be finite and not negative."
    ),
    Status.NEIGHBOR_OVERFLOW: (
        "The neighbour list given to from_jax_md (as `neighbor`) overflowed. "
        "Allocate it with a larger extra_capacity, or raise its capacity_multiplier."
    ),
    Status.COARSE_CLOCK: (
        "The time of a jump process grew so large that its floats cannot hold the waits between "
        'jumps. Start the clock at 0, or call jax.config.update("jax_enable_x64", True) first.'
    ),
    Status.RATE_ABOVE_BOUND: (
        "The rates given to gillespie added up to more than their bound. Raise bound; for rates "
        "that keep growing, let it return a pair (bound, until)."
    ),
    Status.INVALID_RATE: (
        "A reaction's rate was negative, infinite or NaN. Check its kinetic law; if that is a "
        "forward minus a backward rate, mark the reaction as reversible."
    ),
    Status.INVALID_COUNT: (
        "A count of molecules became negative, fractional or too large. A rate must be 0 when its "
        "reactants are missing, as k*A*(A-1) is for two of A, and events must assign whole numbers."
    ),
    Status.ENDLESS_EVENTS: (
        "Events kept triggering each other at one instant, or one was triggered again before it "
        "had fired. Change their triggers or priorities."
    ),
}


class Record(eqx.Module):
    """What to keep beside the estimates. Each number is a capacity per run.

    Attributes:
        paths: Keep the final replicas' paths, up to this many steps each.
        genealogy: Keep every replica's origin, for up to this many replicas.
        history: Keep the level and the number retired, for up to this many iterations.
    """

    paths: int | None = eqx.field(static=True)
    genealogy: int | None = eqx.field(static=True)
    history: int | None = eqx.field(static=True)

    def __init__(
        self, *, paths: int | None = None, genealogy: int | None = None, history: int | None = None
    ) -> None:
        self.paths = None if paths is None else as_count("paths", paths, most=2**31 - 2)
        self.genealogy = None if genealogy is None else as_count("genealogy", genealogy)
        self.history = None if history is None else as_count("history", history)


class Paths(eqx.Module):
    """The whole paths of each run's final replicas, one per slot.

    Attributes:
        states: The state at times 0, 1, ... After its end a path repeats its last state.
        length: The path's true number of steps, even if it did not fit.
        log_weight: The logarithm of its weight; -inf in an empty slot.
        in_b: Whether it ended in B.
        truncated: Whether some path of the run was longer than the record.
    """

    states: PyTree[Array]
    length: Int[Array, "runs slots"]
    log_weight: Float[Array, "runs slots"]
    in_b: Bool[Array, "runs slots"]
    truncated: Bool[Array, " runs"]


class Genealogy(eqx.Module):
    """Where each replica came from. Replicas are labelled 0, 1, ... in order of birth.

    Attributes:
        parent: The parent's label; -1 for the first `n_rep` and past `n_replicas`.
        time: The time of the first state above the level, where the child branched off.
        level: The level at which it branched; NaN where there is no parent.
        final: The label in each slot at the end, in the order of `Paths`; -1 if empty.
        n_replicas: How many replicas the run made, even if they did not fit.
        truncated: Whether they did not fit.
    """

    parent: Int[Array, "runs replicas"]
    time: Int[Array, "runs replicas"]
    level: Float[Array, "runs replicas"]
    final: Int[Array, "runs slots"]
    n_replicas: Int[Array, " runs"]
    truncated: Bool[Array, " runs"]


class History(eqx.Module):
    """One entry per iteration.

    Attributes:
        level: The level (Z); NaN past the run's last iteration.
        n_retired: How many replicas retired at it (K); 0 past the last iteration.
        truncated: Whether the run had more iterations than the record.
    """

    level: Float[Array, "runs iterations"]
    n_retired: Int[Array, "runs iterations"]
    truncated: Bool[Array, " runs"]


class Families(eqx.Module):
    """Each run's estimate of its own variance, from its genealogy.

    All fields are 0 for a run whose estimate is 0.

    Attributes:
        variance: Multiplied by p², it is an unbiased estimate of the variance of p. It may be
            negative.
        least_variance: The same for an ideal level, which is a lower bound.
        effective: The effective number of families that reached B. A family is all the descendants
            of one initial replica.
        given_b: The variance of each entry of `Result.given_b`.
        observables: Like `variance`, for the observable of a tail curve of few runs.
    """

    variance: Float[Array, " runs"]
    least_variance: Float[Array, " runs"]
    effective: Float[Array, " runs"]
    given_b: dict[str, Float[Array, "runs ..."]]
    observables: dict[str, Float[Array, "runs ..."]]


class Result(eqx.Module):
    """Independent runs, one per row. Pass it to `jams.summarize`.

    Under `vmap` every field gains a leading axis, and `result[i]` is one member.

    Attributes:
        log_p: The logarithm of each run's estimate; -inf for 0, NaN if the run failed.
        p: The estimate itself. In float32 it underflows below 1e-38; `log_p` does not.
        status: A `Status` value.
        n_iterations: The number of splitting steps.
        n_steps: The transitions of real replicas; 0 if the run failed. It is a
            float, so that neither it nor its sum wraps around at 2**31.
        observables: Each observable's estimate over all replicas (the paper's φ̂).
        given_b: Each observable's weighted mean over the replicas that reached
            B; 0 if none did. `p * given_b` is unbiased for E[φ; B before A].
        paths: See `Record`; None unless asked for.
        genealogy: See `Record`; None unless asked for.
        history: See `Record`; None unless asked for.
        families: See `Families`; None for a branching rule that has no formula.
    """

    log_p: Float[Array, " runs"]
    p: Float[Array, " runs"]
    status: Int[Array, " runs"]
    n_iterations: Int[Array, " runs"]
    n_steps: Float[Array, " runs"]
    observables: dict[str, Float[Array, "runs ..."]]
    given_b: dict[str, Float[Array, "runs ..."]]
    paths: Paths | None = None
    genealogy: Genealogy | None = None
    history: History | None = None
    families: Families | None = None

    def __getitem__(self, index: Any) -> "Result":
        """Index the leading axes of every field: those of `vmap`, and then the runs."""
        parts = index if isinstance(index, tuple) else (index,)
        if any(isinstance(part, str) for part in parts):
            raise TypeError(f"A Result is indexed by position; for a field, write result.{index}.")
        shape = np.shape(self.log_p)
        if not any(isinstance(part, jax.core.Tracer) for part in parts):
            np.broadcast_to(False, shape)[index]  # JAX would clip an index that is out of range.
        parts = tuple(np.asarray(part) if isinstance(part, list) else part for part in parts)
        return jax.tree.map(lambda x: x[parts + (slice(None),) * (x.ndim - len(shape))], self)
