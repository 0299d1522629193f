"""The numbers of exploring, training and steering. Each comment begins with the unit."""

import dataclasses
import math


@dataclasses.dataclass(frozen=True)
class Exploring:
    """The weighted ensemble. A *look* is one splitting and merging, and the steps that follow."""

    # Walkers. About a hundred cells need ten each. Expensive steps or large states get fewer.
    n_walkers: int = 1024
    few_walkers: int = 256
    # Operations in a step, and bytes of all walkers, above which there are few.
    expensive_operations: float = 20_000
    large_bytes: int = 2**22
    # Numbers in an external state, above which they are not features by default. Training would
    # keep GB of them.
    most_numbers: int = 4096
    # Walkers in a cell. With fewer, cells die out between two looks.
    per_cell: int = 10
    # Bands of the level. Half of the walkers go by these, which finds B in many dimensions.
    n_bands: int = 24
    # Walkers for each one that starts afresh at a look.
    per_fresh_walker: int = 16
    # Variance over the squared move of a look. A walker then crosses the chart in about 20 looks.
    slowness: float = 40.0
    # The same, below which an axis is left out. It is 1/2 along an axis without memory.
    least_slowness: float = 1.5
    # Axes of the chart. A grid of more would need more walkers than there are.
    n_axes: int = 4
    # Principal components kept of a large state, and the states from which they are found.
    n_components: int = 32
    n_samples: int = 512
    # Share of the leading walkers that may end in A at a look. A deadline ends more, if looks are
    # too far apart for the walkers to climb before it.
    ending_share: float = 0.05
    # The same share, from which there is a deadline, and the bands of ages that then get their own
    # bands of the level.
    deadline_share: float = 0.02
    n_ages: int = 10
    # Share by which the steps between two looks vary. At a fixed number, a periodic chain would
    # show only some of its states.
    jitter: float = 0.25
    # Steps between two looks, at most.
    longest_interval: int = 10_000
    # Looks behind a chart, and the share by which the looks so far must grow before the next one.
    looks_per_chart: int = 6
    chart_growth: float = 0.1
    # Factor by which the walkers may grow where one step can lose much ground, and the value of
    # -log p from which they do.
    growth: int = 16
    growth_from: float = 12.0
    # The same factor where looks are close only because of a deadline.
    deadline_growth: int = 4
    # In log weight below log p. A cell that holds less cannot matter, and is not filled up.
    depth: float = 5.0
    # In log weight: that floor at first, and how far it sinks at each look until B is found.
    first_floor: float = -4.0
    sinking: float = 0.4
    # Looks before the measurement, at least and at most, and those of the measurement.
    least_looks: int = 96
    most_looks: int = 900
    measured_looks: int = 96
    # Factor. A way that the level hides may be this many times as long as the first one found.
    patience: int = 5
    # In log flux. Within the first of its final value the flux has arrived, and it has settled
    # when it grows by less than the second in a quarter of the looks.
    arrived_flux: float = 3.0
    settled_flux: float = 0.5
    # Blocks of looks, for the flux's error. They must be longer than its memory.
    n_blocks: int = 6
    # Cells of the coarse committor, whose elimination is cubic, and the moves that it is fitted to.
    n_cells: int = 400
    n_moves: int = 500_000
    # Walkers kept of each measured look, as the network's first examples.
    kept_per_look: int = 96
    # Values of the level at which its imbalance is measured.
    n_thresholds: int = 40
    # Power of p. If paths that narrowly miss B would count for more than that in training, the
    # level misleads about them; see `near_misses.py`.
    near_miss_power: float = 0.5
    # Correlation below which the basin has forgotten its past, the most steps that are waited for
    # that, and the principal components that are compared.
    forgotten: float = 0.5
    longest_memory: int = 2**12
    memory_components: int = 12
    # Steps, at least, over which a feature must grow in every walker to be taken for a clock.
    clock_steps: int = 256


@dataclasses.dataclass(frozen=True)
class Training:
    """The network, and the short trials that it learns from."""

    # Units in its layers. It is evaluated at every step, so it is small.
    widths: tuple[int, ...] = (32, 16)
    # Rounds in the first pass of `estimate`, at least and at most.
    least_rounds: int = 4
    most_rounds: int = 8
    # Spread in log q. A round that changes the level by less ends that pass.
    settled: float = 0.15
    # Updates in a round, and states in each. They take about as long as all else in a round.
    n_updates: int = 1200
    batch: int = 128
    # Adam's first rate, and the rounds after which it is half of that.
    learning_rate: float = 1e-2
    halving_rounds: int = 4
    # New states in a round of `estimate`, for each walker of the ensemble.
    states_per_walker: int = 2
    # The same in `learn_level`, for a step in JAX.
    states_by_hand: int = 4096
    # A feature's range over its spread, at most. One that seldom differs would otherwise be huge.
    widest_range: float = 12.0
    # Rounds whose trials are kept.
    rounds_kept: int = 8
    # Looks of the ensemble in a round, from which the trials start.
    n_looks: int = 16
    # Rounds that also imitate the coarse committor, since few of the first trials end in B.
    anchored_rounds: int = 2
    # In log q below log p. Where every trial ends in A, log q would sink without end, so it is
    # learned only this far down. A prediction of p within the margin of that floor has sunk.
    depth: float = 7.0
    sunk_margin: float = 2.0
    # Share of the trials' starts that is spread over the cells, whatever their q.
    evenly: float = 0.7
    # Powers of a walker's flow to B that weigh it within a cell, and within a band of the level.
    # Low ones give the starts of a channel that the level undervalues a fair chance.
    flow_powers: tuple[float, float] = (0.25, 0.5)
    # In log weight. It makes up for the many walkers of a cell, when that is held to the floor.
    cell_margin: float = 3.0
    # Starts for each one that is a far end of the last round's trials. With more features than
    # the second number, every end is far, and none is taken.
    per_outpost: int = 16
    few_features: int = 8
    # Chains of trials from each state, and the steps of each.
    n_lanes: int = 8
    n_steps: int = 128
    # Change in log q that ends a trial. A smaller one would say too little on flat ground.
    reach: float = 1.0
    # Share of the target's gradient that is kept. With none the fit can run away, and with all
    # of it the fit flattens q to lower the target's noise.
    through_target: float = 0.5
    # In log q. A larger residual is capped, so that one trial cannot upset the fit.
    largest_residual: float = 1.5
    # In log q. Splitting above this costs steps, and saves only a few percent of the variance.
    z_max: float = math.log(0.25)
    # In log p: how far the network's p may be from the simulated one, plus this share of -log p.
    # A few runs of a rare event are themselves often off by a factor of 10.
    tolerance: float = 3.0
    tolerance_share: float = 0.1
    # The same, beyond which training has diverged. It is added to -log p.
    diverged: float = 20.0
    # Chains, and exits from each, at which training starts if x0 is in A.
    exit_chains: int = 64
    n_exits: int = 16


@dataclasses.dataclass(frozen=True)
class Shooting:
    """Finding the barrier of a large state with inertia."""

    # Features. With more, the ensemble's chart cannot hold the velocities that count.
    from_features: int = 8
    # Walkers, at most. Each chain of shots takes two.
    n_walkers: int = 1024
    # Looks at plain chains in each of two passes over the basin and at each higher temperature,
    # and how many of them fit in the friction's time.
    basin_looks: int = 512
    heated_looks: int = 512
    looks_in_memory: int = 32
    # Transitions that are wanted from the heated chains, and with which those stop early.
    n_seeds: int = 16
    most_seeds: int = 32
    # Factors of the temperature: before a few chains have crossed, after that, and in all.
    hotter: float = 1.5
    warmer: float = 1.15
    hottest: float = 40.0
    # Accepted shots that are left out, since they still have the shapes of a hot path.
    cooling: int = 25
    # Points along a typical transition, one of which lies between two shots.
    points_per_path: int = 10
    # Shots for each crossing that is wanted, and the length of one in typical transitions, at most.
    most_shots: int = 12
    longest_shot: int = 25
    # For the forecast of the cost: shots for each crossing, and the least steps from one to A.
    typical_shots: float = 3.0
    typical_leg: float = 10.0
    # Crossings that are wanted. With fewer, the classifier overfits.
    n_crossings: int = 10_000
    # In the friction's times. After that, a path from the barrier has the basin's energy again.
    descent: float = 6.0
    # It may have that sooner: when no feature has a mean square above this multiple of its variance
    # in the basin. The paths are then followed for the second multiple of that time. That is
    # looked for only with few crossings, and so few features; among many, the energy can hide.
    settled_excess: float | None = None
    descent_margin: float = 1.1
    # Classes of the time before a crossing.
    n_times: int = 36
    # Passes of an ensemble with one level, its looks in each and in the friction's time, its
    # walkers, and the width of its bands in log q.
    n_climbs: int = 2
    climb_looks: int = 400
    climb_looks_in_memory: int = 5
    climb_walkers: int = 512
    band: float = 0.5
    # Updates in a fit of the classifier.
    classifier_updates: int = 4800
    # Heavy atoms of a molecule that has features of its own. Those of a larger one would need far
    # more crossings, and tens of GB.
    largest_molecule: int = 64
    # Of the features of a site: its atoms at most, and the least share of the largest effect on the
    # level that one must have. That effect is from a shift by this share of the spacing, which is
    # the mean distance to so many neighbours.
    site_atoms: int = 4
    site_share: float = 1 / 3
    site_shift: float = 0.05
    site_neighbours: int = 3

    def scaled(self, effort: float) -> "Shooting":
        """For slow steps: with this share of the crossings, and less of all else to match."""
        if effort >= 1:
            return self
        n_walkers, root = 2 ** max(4, round(math.log2(256 * effort))), math.sqrt(effort)
        n_seeds = max(6, round(self.n_seeds * root))
        return dataclasses.replace(
            self,
            n_walkers=n_walkers,
            basin_looks=max(128, round(self.basin_looks * root)),
            n_seeds=n_seeds,
            most_seeds=n_seeds + n_seeds // 3,
            cooling=max(8, round(self.cooling * root)),
            n_crossings=round(self.n_crossings * effort),
            settled_excess=2.0 if effort < 0.25 else None,
            climb_looks=max(80, round(self.climb_looks * root)),
            climb_walkers=2 * n_walkers,
            classifier_updates=16 * round(self.classifier_updates * max(root, 0.25) / 16),
        )


@dataclasses.dataclass(frozen=True)
class Classifying:
    """The network that tells the basin's states from those on a way up."""

    # Units in each of its two layers.
    width: int = 64
    # States in an update.
    batch: int = 512
    # AdamW's initial learning rate, and its weight decay. With less decay, the classifier overfits.
    learning_rate: float = 3e-3
    weight_decay: float = 1.0
    # The basin's share of a batch, and its common states' share of that.
    basin_share: float = 0.4
    common_share: float = 0.25
    # Bands of the level in which the basin's states are evened out, and the fewest states in one.
    n_bands: int = 32
    least_states: int = 20


@dataclasses.dataclass(frozen=True)
class Steering:
    """The tilt of a step. A path's *worth* is q times its weight, over p.

    Stored studies of a tilt rest on these numbers.
    """

    # In log worth. After q = 1/4, a path is left alone while its worth has grown by more. In a
    # well on the way to B, small errors in the shifts would add up to huge weights.
    growth: float = 1.0
    # Standard deviations by which a step's normals may be shifted.
    largest_shift: float = 4.0
    # Share of the last normals in the guess of the next ones. A large step should be followed by
    # another.
    foresight: float = 0.7
    # Factor of the log weight in the level. Above 1, heavy paths are split sooner.
    weight_in_level: float = 1.2
    # In log weight below log p. Lighter paths hold too little of p to be worth steering.
    negligible: float = 15.0
    # Where steps are coarse: the log worth that a path needs to arrive, how far it may fall short
    # of that, the least chance of a lighter one, and the factor by which an unshifted step spreads
    # its normals' volume.
    gate: float = 4.5
    gate_margin: float = 0.5
    least_survival: float = 1e-3
    volume: float = 4.0
    # Bounds on the logarithm of a rate's factor. A jump that is wrongly slowed happens late and
    # with a large weight, which costs far more than one that is wrongly sped up.
    held_back: float = -3.0
    urged: float = 10.0
    # The least factor on the total rate.
    slowest: float = 0.25
    # The change of q in time is taken over this share of a mean wait, since a whole one can cross
    # a deadline, or over this share of the clock's reading, below which rounding would hide it.
    wait_step: float = 1 / 32
    time_step: float = 1e-3
