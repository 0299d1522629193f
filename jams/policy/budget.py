"""The numbers by which `estimate` spends its time. Each comment begins with the unit.

A run's *variance* is that of its estimate over p². A replica's is that times `n_rep`.
"""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Costs:
    """The costs on a CPU, predicted from a step's operations and not from the clock.

    They were fitted on a Xeon with 64-byte vectors. An error of a factor of 2 changes little.
    """

    # Seconds of one core for a step of the native kernel, and for each of its operations.
    kernel_step: float = 25e-9
    kernel_operation: float = 22e-12
    # The same for the XLA engine.
    xla_step: float = 60e-9
    xla_operation: float = 70e-12
    # Seconds that each engine takes to compile for another level or `n_rep`.
    kernel_compiling: float = 0.7
    xla_compiling: float = 8.0
    # Seconds of an ensemble's work on the host, for a walker at a look.
    walker_look: float = 2e-6
    # Seconds for compiling and fitting in a pass of training, beside its steps.
    training: float = 7.0
    # Operations in a step, and seconds for a run, from which runs should be few.
    expensive_operations: float = 1e5
    expensive_run: float = 0.2


@dataclasses.dataclass(frozen=True)
class Spending:
    """What is tried, and when it is enough."""

    # Seconds. Direct simulation that takes less is done at once, since exploring takes as long.
    direct_seconds: float = 1.5
    # Share of what direct simulation would take, and of the time left, that exploring may take.
    exploring_share: float = 0.4
    # Factor by which that allowance must have grown for an exploration that was given up to be
    # repeated. One lucky path makes direct simulation look far too quick.
    exploring_again: float = 3.0
    # Imbalance (see `learning/surveys.py`) from which a level is poor, and hides a way to B.
    # Pilots of a level that hides one look precise and are wrong.
    poor_imbalance: float = 15.0
    hiding_imbalance: float = 300.0
    # Share of a training's time that a pilot may take to find out whether training is needed.
    deciding_share: float = 0.1
    # Share of a training's time. Training is done if the final runs would take longer than this. It
    # is below 1, since a learned level also gives a lighter tail.
    training_pays: float = 0.9
    # The same for a further pass, which seldom gains as much, and the most passes.
    retraining_pays: float = 3.0
    most_passes: int = 3
    # Multiple of a training's time that must be left before it starts.
    training_reserve: float = 2.0
    # Standard errors by which a pilot must lie below a check to have missed a way to B, and the
    # factor by which its cost then counts.
    too_low_errors: float = 3.0
    too_low_factor: float = 100.0
    # Factor. A learned level whose pilot is so much below the exploration has failed.
    hopeless: float = 100.0
    # Factor of a static problem's moves in its second pilot.
    more_moves: int = 4
    # Inputs that explore a static problem, and the dimension from which they become fewer.
    wide_draws: int = 2**18
    wide_dimension: int = 16
    # Factor by which an external problem's second level must be cheaper to be chosen.
    second_level_gain: float = 2.0
    # Runs in its pilot, at most. Its splitting stops at this multiple of -log p, plus the next
    # number, since a level that leads nowhere would split for very long.
    second_level_runs: int = 16
    second_level_depth: float = 3.0
    second_level_margin: float = 10.0
    # In -log p. It stands in there if the given level has not reached B.
    deepest: float = 30.0


@dataclasses.dataclass(frozen=True)
class Sizing:
    """The sizes of pilots and of the final runs."""

    # Replicas and runs in a first pilot. 48 runs show their variance to within a half or so.
    first: tuple[int, int] = (128, 48)
    # The same for expensive steps, for external and static problems, and for a level from
    # shooting, which is so rough that runs of few replicas would die out.
    first_expensive: tuple[int, int] = (128, 4)
    first_external: tuple[int, int] = (32, 4)
    first_static: tuple[int, int] = (512, 48)
    first_after_shooting: tuple[int, int] = (512, 12)
    # Replicas for each one that retires at an iteration, without a tilt and with one. Retiring
    # many saves bookkeeping, and adds a few percent of variance.
    per_retired: int = 8
    per_retired_tilted: int = 4
    # Replicas, at most: in JAX, in a pilot of an external problem, and in its final runs.
    largest_n_rep: int = 8192
    largest_external_pilot: int = 2048
    largest_external: int = 512
    # Batches of a method's pilot, at most.
    most_batches: int = 9
    # A run's variance above which a pilot takes more replicas, and their factor.
    growing_variance: float = 2.0
    growth: int = 4
    # A replica's variance above which, and Hill's index below which, larger runs are to be
    # expected than a pilot has met. Their variance is then typically twice the pilot's.
    heavy_variance: float = 100.0
    heavy_index: float = 2.0
    # Relative error that a pilot needs at most.
    rough_error: float = 0.3
    # Effective runs that show a variance well enough, without a heavy tail and with one.
    enough_runs: float = 30
    enough_heavy_runs: float = 300
    # Shares of the final runs. A pilot makes at least the first, which shows the tail that those
    # will meet, and goes on up to the second while its variance is in doubt.
    least_share: float = 0.08
    most_share: float = 0.25
    # Multiple of a pilot's time that must be left for it to go on.
    pilot_reserve: float = 12.0
    # Factor on the pilot's variance, which is more often too low than too high. It is the first
    # number, plus the second divided by the square root of the pilot's effective runs, and at most
    # the third. With a heavy tail it is multiplied by the fourth.
    margin: float = 1.2
    margin_of_few: float = 3.5
    largest_margin: float = 2.0
    heavy_margin: float = 1.5
    # Final runs that give an interval from their spread, and the fewest replicas in one.
    many_runs: int = 32
    least_n_rep: int = 16
    # A run's variance at which the final runs are even. Uneven ones become fewer and larger.
    even_variance: float = 0.3
    # Multiple of the compilation time. Runs are merged only if the final runs take longer than
    # this.
    merging_pays: float = 0.3
    # Numbers of expensive runs. With at least the first number, they are left as they are. Fewer
    # are merged into the second number, since their error comes from the genealogy, which needs
    # many replicas.
    trusted_runs: int = 200
    few_runs: int = 12
    # Replicas in a run that records reactive paths, at most, and the least and most such runs.
    largest_recorded: int = 512
    recorded_runs: tuple[int, int] = (8, 128)


@dataclasses.dataclass(frozen=True)
class SlowSteps:
    """Steps so slow that every stage is sized by their measured cost. Seconds are for all cores.

    A *cycle* is a path from x0 or, for a time, from one exit from A to the next.
    """

    # Seconds for a step, from which it is slow. A full exploration then takes minutes.
    seconds_per_step: float = 1e-4
    # Walkers that are timed, and the seconds and the steps of a walk that are enough for that.
    n_walkers: int = 8
    timed_seconds: float = 0.2
    timed_steps: int = 1024
    # Cycles that show their length, and the most seconds for that.
    n_cycles: int = 64
    cycle_seconds: float = 10.0
    # Replicas and runs in a first pilot, and the runs in one of a level from shooting.
    first: tuple[int, int] = (32, 2)
    runs_after_shooting: int = 3
    # Direct simulation needs no second estimate, so it is chosen unless it takes this many times as
    # long as runs with a level.
    direct_preference: float = 3.0
    # Its pilot takes this share of the time within which it would be chosen, or less if the given
    # level's pilot predicts that so many of its paths reach B. The last number is its fewest runs.
    direct_share: float = 0.05
    direct_arrivals: float = 6.0
    direct_runs: int = 4
    # Multiple of the target error that a pilot may have. It then takes a quarter of the steps.
    pilot_error: float = 2.0
    # The largest factor of the pilot's variance that the final runs allow for.
    largest_margin: float = 1.8
    # Probability for one cycle, above which an event is common. The first paths of the runs, which
    # are plain ones, then find every way to B that matters.
    common_chance: float = 0.02
    # Power of 1/p. With inertia and a level that has not been learned, a replica's variance is
    # assumed to be at least that, since a small pilot seldom includes the paths that matter.
    inertia_power: float = 0.5
    # Multiple of -log p, which is the ideal variance. With a level from shooting, a replica's
    # variance is assumed to be at least that. It is about 8 for a hop on a surface, where small
    # pilots often show half as much.
    after_shooting: float = 7.0
    # Multiples of the time for learning, between which the whole call is expected to take. Learning
    # is done if the given level would take longer than the first.
    with_learning: tuple[float, float] = (1.5, 4.0)
    # Multiples of the time that a pilot predicts, between which the rest is expected to take.
    with_pilot: tuple[float, float] = (0.7, 1.6)
    # Cycles for an error of 1, if the event turns out to be common.
    common_cycles: float = 100.0
    # Crossings for one feature, the power of the number of features by which they grow, and the
    # target error at which that holds. A hop on a surface (7 features) gets 280, and alanine
    # dipeptide (138) all 10,000: with half of them, its runs had four times the variance.
    crossings_for_one: float = 27.2
    crossings_power: float = 1.2
    at_error: float = 0.3
    # The least share of the full number of crossings. Learning that takes at most these seconds is
    # not reduced.
    least_effort: float = 0.02
    free_seconds: float = 60.0
    # Steps between two looks of an ensemble, typically.
    typical_interval: int = 8
    # What a chain's exits may cost: these seconds, or this share of a run if that is more.
    exit_seconds: float = 3.0
    exit_share: float = 0.3
    # The fewest exits from each chain, and from all chains for a target error of 1. Their error is
    # then half the target.
    least_exits: int = 4
    exits_for_error: float = 4.0
    # Multiple of the friction's time, for which a chain samples exits at least. It first runs for
    # half as long.
    exit_memories: float = 10.0


@dataclasses.dataclass(frozen=True)
class Tilting:
    """The search for a tilt."""

    # Shares of the ideal shift, in the order in which they are tried.
    strengths: tuple[float, ...] = (1.0, 0.85, 0.5)
    # Share of the paths that go on after they arrive, where they are thinned.
    kept: float = 0.125
    # A replica's variance below which a tilt has no heavy tail that a variant could reduce.
    tight_variance: float = 12.0
    # Factor by which a tilt must be quicker than runs without one. An error in the level gives a
    # few paths large weights, and so a pilot understates a tilt's variance more than any other.
    least_gain: float = 3.0
    # Factor in favour of the variant that splits heavy paths. Where it comes close, the others
    # have a tail that their pilots seldom see.
    splitting_discount: float = 3.0
    # Weight, in logarithms, of a fitted log-normal's variance in the variance that is compared. The
    # measured variance alone depends too much on the largest run.
    steadiness: float = 0.75
    # Multiple of the time to compile that the search takes.
    search_compilations: float = 4.0
    # A replica's variance above which a learned level's pilot may miss its tail, so that a tilt
    # is tried even if that level looks quick.
    doubtful_variance: float = 200.0
    # Under a bad tilt weights grow without end, and so do the runs. Splitting stops at this
    # multiple of -log p, plus the next number, which is no bias.
    depth: float = 1.5
    depth_margin: float = 15.0


@dataclasses.dataclass(frozen=True)
class Verdicts:
    """An answer's interval, and when it gets a warning."""

    # Standard errors to each side of a 95% interval. With 1.96 it would cover only 93 to 95 times
    # in 100, since the runs of a rare event show too little spread more often than too much.
    interval_errors: float = 2.1
    # Factors by which the exploration's p may be too high and too low, beyond this many of its
    # standard errors.
    flux_too_high: float = 2.5
    flux_too_low: float = 50.0
    flux_errors: float = 2.5
    # Standard errors by which a pilot may be too high, and the effective runs that it needs to
    # count as a check.
    check_errors: float = 4.0
    check_runs: float = 8.0
    # Relative error above which the exploration of a static problem is no check.
    wide_error: float = 0.5
    # The error over its target, from which that is a warning.
    missed_target: float = 1.25
    # Effective runs with which the skewed interval allows for a heavy tail, if it reaches no
    # higher than this multiple of the target, or this share of the mean.
    skew_runs: float = 60.0
    skew_reach: float = 3.5
    least_reach: float = 0.1
